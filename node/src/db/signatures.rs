//! The signatures of binary caches that this node has checked, and the paths that they bear on.
//! A cache can be asked again, so none of it is synced.

use anyhow::Result;
use attest_protocol::{
    KeyId, ReadError, encode,
    nix::{Digest, StorePath},
    trust::CacheSignature,
};
use serde::{Deserialize, Serialize};

use super::{Db, records::Record};

/// By the path's hash part and the cache's key.
#[derive(Serialize, Deserialize)]
pub(crate) struct Remembered {
    pub signature: CacheSignature,
    /// When the cache was last asked, in seconds since 1970.
    pub asked: u64,
}

/// A path for which some build gave other bytes than some cache signed, by its hash part. Only these
/// can be contradicted, under any policy.
#[derive(Serialize, Deserialize)]
pub(crate) struct Differing(pub StorePath);

/// An attested path whose signatures have changed since the survey judged it, by its hash part.
#[derive(Serialize, Deserialize)]
pub(crate) struct Unsurveyed(pub StorePath);

/// A cache's key that turned out to be an attest node's, by that key. It stays while the policy names it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Barred(pub KeyId);

impl Record for Barred {
    const TABLE: u8 = b'b';
    const SYNCED: bool = true;
}

impl Record for Remembered {
    const TABLE: u8 = b's';
    const SYNCED: bool = false;
}

impl Record for Differing {
    const TABLE: u8 = b'x';
    const SYNCED: bool = false;
}

impl Record for Unsurveyed {
    const TABLE: u8 = b'u';
    const SYNCED: bool = false;
}

impl Remembered {
    pub(crate) fn key(&self) -> Vec<u8> {
        [&self.signature.info().path.digest().0[..], &self.signature.key().0].concat()
    }

    /// What it counts for against the budget.
    pub(crate) fn bytes(&self) -> u64 {
        (encode(self).len() + self.key().len()) as u64
    }
}

impl Db {
    pub(crate) fn remembered(&self, out: Digest) -> Result<Vec<Remembered>, ReadError> {
        self.list(&out.0).collect()
    }

    pub(crate) fn note_differing(&self, path: &StorePath) -> Result<()> {
        match self.get::<Differing>(&path.digest().0)? {
            Some(Differing(known)) if known == *path => Ok(()),
            _ => self.put(&path.digest().0, &Differing(path.clone())),
        }
    }
}
