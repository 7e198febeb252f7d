//! Any bytes as the name of a file of the binary cache, or as a file from another cache.

#![expect(clippy::unwrap_used, reason = "a panic is how a target reports a find")]

use std::io::Read;

use attest_protocol::{
    SecretKey,
    nix::{Digest, NarHash, NarInfo, PathInfo, StorePath},
};
use axum::http::Request;
use sha2::{Digest as _, Sha256};

use super::{BinaryCache, nar::digest_in, realisations::hash_and_output};

use crate::{
    fuzz::Target,
    upstream::{compression, netrc, read_cache_info},
    verdicts::signatures_in,
};

pub(crate) const TARGET: Target = Target { name: "cache", seeds, run };

/// What the seeds unpack to.
const CONTENTS: &[u8] = b"a NAR, a NAR, a NAR, a NAR";
const XZ: &str = "fd377a585a000004e6d6b446020021010c0000008f98419ce00019000e5d00308805c412b71067553fa0e800\
    00000000d1c721ad6162431000012a1a79808fb21fb6f37d010000000004595a";
const BZIP2: &str = "425a683131415926535974ce84e200000b17004004200110002000200030c0049347a8858c43810db3c5dc91\
    4e14241d33a13880";

fn run(data: &[u8]) -> bool {
    let text = String::from_utf8_lossy(data);
    let asked = Request::get(&*text).body(()).ok().and_then(|request| BinaryCache::asked(&request));
    assert!(asked.is_none_or(|digest| text.contains(&format!("/{digest}.narinfo"))));
    let (info, key) = signed();
    // The formats that another program unpacks are its business.
    let names = ["none", "xz", "bzip2", "zstd", "br", "gzip", "deflate", "lz4", "lzma"];
    let is_foreign = [&b"\x1f\x9d"[..], b"\x89LZO"].iter().any(|magic| data.starts_with(magic));
    let unpacked = names.map(|name| {
        let (mut written, unpacked) =
            (Vec::new(), (!is_foreign).then(|| compression::decode(name, Box::new(data))));
        let read = unpacked.and_then(Result::ok).map(|bytes| bytes.take(4096).read_to_end(&mut written));
        read.is_some_and(|read| read.is_ok()) && written == CONTENTS
    });
    let vote =
        NarInfo::parse(data).ok().and_then(|it| signatures_in(&it, info.path.digest(), &[key.public()]).ok());
    assert!(vote.iter().flatten().all(|signature| signature.info().same_bytes(&info)), "a forgery");
    unpacked.contains(&true)
        | vote.is_some()
        | read_cache_info(data).is_ok()
        | netrc::login(&text, "h", false).is_some()
        | asked.is_some()
        | digest_in(&text).is_some()
        | hash_and_output(&text).is_some()
}

/// The only thing that the cache's key has signed.
fn signed() -> (PathInfo, SecretKey) {
    let info = PathInfo {
        path: StorePath::new(Digest([0; 20]), "p").unwrap(),
        nar_hash: NarHash(Sha256::digest(CONTENTS).into()),
        nar_size: CONTENTS.len() as u64,
        references: Vec::new(),
        ca: None,
    };
    (info, SecretKey::from_seed("cache-1", [1; 32]).unwrap())
}

fn seeds() -> Vec<Vec<u8>> {
    let (digest, hash) = (Digest([1; 20]), NarHash([1; 32]));
    let names = [format!("/{digest}.narinfo?a"), format!("{digest}-0.nar"), format!("{hash}!out.doi")];
    let packed = [XZ, BZIP2].map(|text| hex::decode(text).unwrap());
    let zstd = zstd::encode_all(CONTENTS, 19).unwrap();
    let ((info, key), cache_info) = (signed(), b"StoreDir: /nix/store\nPriority: 40\n".to_vec());
    let narinfo = NarInfo::signed(&info, None, "nar/p.nar", &key).unwrap().to_bytes();
    names
        .map(String::into_bytes)
        .into_iter()
        .chain(packed)
        .chain([zstd, CONTENTS.into(), narinfo, cache_info, br#"machine h login u password "p\"q""#.to_vec()])
        .collect()
}
