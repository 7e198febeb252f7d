//! Attested outputs as an ordinary binary cache, beside their log.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, Seek, Write},
    path::Path,
};

use anyhow::{Context, Result};
use attest_protocol::{
    PublicKey, SecretKey,
    nix::{NarInfo, PathInfo, STORE_DIR, StorePath},
    record::Attestation,
    trust::CacheVoter,
};

use crate::{
    bucket::{Bucket, Caching},
    nars,
    nix::{Nix, tree},
    upstream::NARINFO_BYTES,
};

/// Paths that are remembered as present. With one more, all are asked for again.
const KNOWN: usize = 1 << 17;

pub(crate) struct BinaryCache<'a> {
    bucket: &'a Bucket,
    nix: &'a Nix,
    /// Gives a result that the store has no place for.
    kept: &'a dyn Fn(&PathInfo) -> Option<File>,
    scratch: &'a Path,
    key: SecretKey,
    known: HashSet<StorePath>,
    pub added: u64,
    pub missing: u64,
}

impl<'a> BinaryCache<'a> {
    /// Its key follows from the signing key. It cannot be the node's cache key, which the local Nix takes for
    /// the word of a quorum, and its name marks it as one that never votes.
    pub(crate) fn open(
        bucket: &'a Bucket,
        signing: &SecretKey,
        nix: &'a Nix,
        kept: &'a dyn Fn(&PathInfo) -> Option<File>,
        scratch: &'a Path,
    ) -> Result<Self> {
        let name = format!("{:.64}-published{}", signing.public().name(), CacheVoter::NODE_SUFFIX);
        let key =
            SecretKey::from_seed(&name, blake3::derive_key("attest published cache 1", &signing.seed()))?;
        let info = format!("StoreDir: {STORE_DIR}\nWantMassQuery: 1\nPriority: 50\n");
        bucket.create("nix-cache-info", info.as_bytes(), Caching::AnHour)?;
        Ok(Self { bucket, nix, kept, scratch, key, known: HashSet::new(), added: 0, missing: 0 })
    }

    pub(crate) fn key(&self) -> PublicKey {
        self.key.public()
    }

    /// Adds a build's outputs, after all that they refer to. Of two versions of a path, the first stays.
    pub(crate) fn add(&mut self, build: &Attestation) -> Result<()> {
        let mut outputs = Vec::new();
        for info in build.outputs.iter().map(|output| output.info()) {
            outputs.extend((!self.has(&info.path)?).then_some(info));
        }
        let mut below = Vec::from_iter(outputs.iter().flat_map(PathInfo::dependencies).cloned());
        below.retain(|path| !self.known.contains(path));
        for info in self.nix.closure(&self.nix.present(below)?)? {
            if !outputs.iter().any(|output| output.path == info.path)
                && !self.has(&info.path)?
                && !self.bucket.has(&retracted(&info))?
            {
                self.put(&info)?;
            }
        }
        for info in &outputs {
            self.missing += u64::from(!self.put(info)?);
        }
        Ok(())
    }

    /// For after a withdrawal.
    pub(super) fn forget(&mut self) {
        self.known.clear();
    }

    fn has(&mut self, path: &StorePath) -> Result<bool> {
        let is_there = self.known.contains(path) || self.bucket.has(&narinfo(path))?;
        if is_there {
            self.note_present(path);
        }
        Ok(is_there)
    }

    fn note_present(&mut self, path: &StorePath) {
        if self.known.len() == KNOWN {
            self.known.clear();
        }
        self.known.insert(path.clone());
    }

    /// Returns whether this machine has those bytes.
    fn put(&mut self, info: &PathInfo) -> Result<bool> {
        let (real, kept) = (self.nix.real(&info.path), (self.kept)(info));
        let write = |sink: &mut dyn Write| match &kept {
            Some(file) => io::copy(&mut &*file, sink).map(drop),
            None => tree::dump(&real, sink),
        };
        let mut packed = zstd::Encoder::new(tempfile::tempfile_in(self.scratch)?, 0)?;
        match nars::checked(info, &mut packed, write) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) => {
                return Ok(false);
            }
            written => written.with_context(|| format!("cannot pack {}", info.path))?,
        }
        let mut file = packed.finish()?;
        let size = file.stream_position().and_then(|size| file.rewind().map(|()| size))?;
        // zstd's bytes may differ by its version, and a file that caches keep for ever may not.
        let mut hash = blake3::Hasher::new();
        hash.update_reader(&file).and_then(|_| file.rewind())?;
        let url = format!("nar/{}.nar.zst", hash.finalize());
        self.bucket.upload(&url, file)?;
        let text = NarInfo::signed_zstd(info, &url, size, &self.key)?.to_bytes();
        self.added += u64::from(self.bucket.create(&narinfo(&info.path), &text, Caching::AnHour)?);
        // Or each later build that refers to it would have Nix list its whole closure.
        self.note_present(&info.path);
        Ok(true)
    }
}

/// Stops offering a build's outputs to those who take the cache's word for them. A mark keeps each from coming back as
/// something that a later output refers to.
pub(super) fn withdraw(bucket: &Bucket, build: &Attestation) -> Result<()> {
    for info in build.outputs.iter().map(|output| output.contents.info()) {
        bucket.create(&retracted(&info), b"", Caching::ForEver)?;
        let file = bucket.get(&narinfo(&info.path), NARINFO_BYTES)?;
        if file
            .and_then(|file| NarInfo::parse(&file.bytes).ok()?.info().ok())
            .is_some_and(|there| there.same_bytes(&info))
        {
            bucket.remove(&narinfo(&info.path))?;
        }
    }
    Ok(())
}

fn retracted(info: &PathInfo) -> String {
    format!("retracted/{}-{}", info.path.digest(), hex::encode(info.nar_hash.0))
}

fn narinfo(path: &StorePath) -> String {
    format!("{}.narinfo", path.digest())
}
