//! All that a vote says of one store path.

use serde::{Deserialize, Serialize};

use crate::{
    DecodeError,
    codec::{self, bounded},
    hash::Hash,
    limits,
    nix::{Digest, NarHash, PathInfo, StorePath},
};

/// `$out → $cas`. The two share their name, so it is stored once.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mapping {
    path: StorePath,
    cas: Digest,
}

impl Mapping {
    /// Maps `path` to the path with its name and this hash part.
    pub fn new(path: StorePath, cas: Digest) -> Self {
        Self { path, cas }
    }

    /// `$out`.
    pub fn path(&self) -> &StorePath {
        &self.path
    }

    /// `$cas`.
    pub fn cas(&self) -> StorePath {
        self.path.with_digest(self.cas)
    }

    /// The hash part of `$cas`.
    pub fn cas_digest(&self) -> Digest {
        self.cas
    }
}

impl Serialize for Mapping {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&[&self.path.digest().0, &self.cas.0, self.path.name().as_bytes()].concat())
    }
}

impl<'de> Deserialize<'de> for Mapping {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        codec::byte_string(from, |bytes| {
            let (digest, rest) = bytes.split_at(bytes.len().min(20));
            let (cas, name) = rest.split_first_chunk().ok_or("a mapping is cut short")?;
            Ok(Self::new(StorePath::from_bytes(digest, name)?, Digest(*cas)))
        })
    }
}

/// A path's contents, in its own form and in its content-addressed one. Votes agree on an output when
/// its own form is equal, and on its `$cas` when all of this is.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Contents {
    /// `$out` and `$cas`.
    pub path: Mapping,
    /// The hash of the NAR of `$out`.
    pub nar_hash: NarHash,
    /// The length of both NARs: rewriting keeps every length.
    pub nar_size: u64,
    /// The references in both forms, sorted by `$out`, perhaps including the path itself.
    #[serde(deserialize_with = "bounded::<_, _, { limits::REFERENCES }>")]
    pub references: Vec<Mapping>,
    /// The hash of the NAR of `$cas`.
    pub cas_nar_hash: NarHash,
    /// BLAKE3 of the NAR with the hash part of every reference, and its own, set to NULs.
    pub blanked_hash: Hash,
}

impl Contents {
    /// `$out`.
    pub fn out(&self) -> &StorePath {
        self.path.path()
    }

    /// The references other than the path itself.
    pub fn dependencies(&self) -> impl Iterator<Item = &Mapping> {
        self.references.iter().filter(|reference| reference.path() != self.out())
    }

    /// What Nix registers for `$out`, but for a content address.
    pub fn info(&self) -> PathInfo {
        PathInfo {
            path: self.out().clone(),
            nar_hash: self.nar_hash,
            nar_size: self.nar_size,
            references: self.references.iter().map(|reference| reference.path().clone()).collect(),
            ca: None,
        }
    }

    /// Whether its own form is that of `info`.
    pub fn has_bytes(&self, info: &PathInfo) -> bool {
        (self.out(), self.nar_hash, self.nar_size) == (&info.path, info.nar_hash, info.nar_size)
            && self.references.iter().map(Mapping::path).eq(&info.references)
    }

    pub(crate) fn check(&self) -> Result<(), DecodeError> {
        if self.nar_size == 0 {
            return Err(DecodeError(format!("{} has a NAR of no bytes", self.out())));
        }
        if !self.references.is_sorted_by(|a, b| a.path() < b.path()) {
            return Err(DecodeError(format!("the references of {} are not sorted", self.out())));
        }
        Ok(())
    }
}
