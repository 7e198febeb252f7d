//! Writing and signing narinfos, byte for byte as [`NarInfo`](attest_protocol::nix::NarInfo) does.
//!
//! Each path that Nix installs costs one, so each name is spelled once, and AWS-LC signs, in half the time of
//! the protocol's library. Ed25519 has no randomness, so both give the same signature.

use anyhow::{Result, anyhow};
use attest_protocol::{
    SecretKey,
    nix::{PathInfo, STORE_DIR, StorePath},
};
use aws_lc_rs::signature::Ed25519KeyPair;
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};

use crate::upstream::nar_name;

pub(super) struct Signer {
    name: String,
    key: Ed25519KeyPair,
}

impl Signer {
    pub(super) fn new(key: &SecretKey) -> Result<Self> {
        let pair = Ed25519KeyPair::from_seed_and_public_key(&key.seed(), &key.id().0)
            .map_err(|error| anyhow!("cannot use the cache key: {error}"))?;
        Ok(Self { name: key.public().name().to_owned(), key: pair })
    }

    /// The narinfo of an uncompressed NAR on this node. There is none for a NAR of no bytes.
    pub(super) fn narinfo(
        &self,
        info: &PathInfo,
        deriver: Option<&StorePath>,
        signed: bool,
    ) -> Option<String> {
        let size = Some(info.nar_size).filter(|size| *size > 0)?.to_string();
        let (name, hash) = (info.path.base_name(), info.nar_hash.to_string());
        let mut references = Vec::from_iter(info.references.iter().map(StorePath::base_name));
        references.sort();
        references.dedup();

        let mut text = String::with_capacity(768 + references.iter().map(|it| it.len() + 1).sum::<usize>());
        text.extend(["StorePath: ", STORE_DIR, "/", &name, "\nURL: nar/", &nar_name(info)]);
        text.extend(["\nCompression: none\nFileHash: ", &hash, "\nFileSize: ", &size]);
        text.extend([
            "\nNarHash: ",
            &hash,
            "\nNarSize: ",
            &size,
            "\nReferences: ",
            &references.join(" "),
            "\n",
        ]);
        if let Some(deriver) = deriver {
            text.extend(["Deriver: ", &deriver.base_name(), "\n"]);
        }
        if signed {
            let mut fingerprint = String::with_capacity(text.len());
            fingerprint.extend(["1;", STORE_DIR, "/", &name, ";", &hash, ";", &size, ";"]);
            for (index, name) in references.iter().enumerate() {
                fingerprint.extend([if index == 0 { "" } else { "," }, STORE_DIR, "/", name]);
            }
            text.extend(["Sig: ", &self.name, ":"]);
            BASE64.encode_string(self.key.try_sign(fingerprint.as_bytes()).ok()?, &mut text);
            text.push('\n');
        }
        if let Some(ca) = &info.ca {
            text.extend(["CA: ", &ca.to_string(), "\n"]);
        }
        Some(text)
    }
}

#[cfg(test)]
mod tests {
    use attest_protocol::nix::{ContentAddress, Digest, NarHash, NarInfo};

    use super::*;

    #[test]
    fn a_narinfo_has_the_bytes_that_the_protocol_gives_it() {
        let key = SecretKey::from_seed("cache-1", [7; 32]).unwrap();
        let (signer, nar_hash) = (Signer::new(&key).unwrap(), NarHash([9; 32]));
        let path = |byte, name| StorePath::new(Digest([byte; 20]), name).unwrap();
        let [text, flat] = ContentAddress::of_file(&b"a file"[..]).unwrap();
        let (out, drv) = (path(1, "hello-2.12"), path(2, "hello-2.12.drv"));
        let unsorted = [path(200, "z"), out.clone(), path(3, "a"), path(200, "z"), path(77, "b?=+")];
        for ca in [None, Some(ContentAddress::of_source(nar_hash)), Some(text), Some(flat)] {
            for (count, nar_size) in [(0, 8), (1, u64::MAX), (5, 120), (2, 0)] {
                let references = unsorted[..count].to_vec();
                let info = PathInfo { path: out.clone(), nar_hash, nar_size, references, ca: ca.clone() };
                let url = format!("nar/{}", nar_name(&info));
                let ours = |deriver, signed| signer.narinfo(&info, deriver, signed);
                let text = |it: NarInfo| String::from_utf8(it.to_bytes()).unwrap();
                assert_eq!(ours(None, false), NarInfo::unsigned(&info, &url).ok().map(text));
                for deriver in [None, Some(&drv)] {
                    assert_eq!(
                        ours(deriver, true),
                        NarInfo::signed(&info, deriver, &url, &key).ok().map(text)
                    );
                }
            }
        }
    }
}
