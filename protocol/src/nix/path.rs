//! Store paths and NAR hashes.

use std::{fmt, str::FromStr};

use nix_derivation::{NixHash, nixbase32};
use serde::{Deserialize, Serialize};

use crate::codec::{self, identifier};

/// The one store directory that attest knows. It is part of every store path's hash.
pub const STORE_DIR: &str = "/nix/store";

identifier!(
    /// The hash part of a store path.
    Digest, 20, nixbase32::encode, |text: &str| nixbase32::decode(text.as_bytes())
);

identifier!(
    /// The SHA-256 of a NAR. It is written as in a narinfo, and read in any of Nix's spellings.
    NarHash, 32, |bytes| format!("sha256:{}", nixbase32::encode(bytes)), read_sha256
);

fn read_sha256(text: &str) -> Result<Vec<u8>, ()> {
    let labelled = if text.starts_with("sha256") { text.to_owned() } else { format!("sha256:{text}") };
    match NixHash::parse(&labelled) {
        Ok(NixHash::Sha256(bytes)) => Ok(bytes.to_vec()),
        _ => Err(()),
    }
}

/// Text is not a store path.
#[derive(Debug, Clone, thiserror::Error)]
#[error("`{0}` is not a store path, which looks like {STORE_DIR}/<32-character hash>-<name>")]
pub struct PathError(String);

/// A path directly under `/nix/store`. Paths sort as their text does.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StorePath(pub(crate) nix_derivation::StorePath);

impl StorePath {
    /// Joins a hash part and a name.
    pub fn new(digest: Digest, name: &str) -> Result<Self, PathError> {
        nix_derivation::StorePath::from_parts(digest.0, name)
            .map(Self)
            .map_err(|_| PathError(crate::text::one_line(name)))
    }

    /// The hash part.
    pub fn digest(&self) -> Digest {
        Digest(*self.0.digest())
    }

    /// What follows the hash part and its dash.
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// The path without the store directory.
    pub fn base_name(&self) -> String {
        self.0.to_basename()
    }

    /// Whether this is a `.drv` file.
    pub fn is_derivation(&self) -> bool {
        self.0.is_derivation()
    }

    /// The same name under another hash part.
    #[must_use]
    pub fn with_digest(&self, digest: Digest) -> Self {
        // Only the name can be refused, and it has been accepted once.
        Self::new(digest, self.name()).unwrap_or_else(|_| self.clone())
    }

    pub(crate) fn from_bytes(digest: &[u8], name: &[u8]) -> Result<Self, String> {
        let digest = digest.try_into().map_err(|_| "a store path is cut short")?;
        let name = str::from_utf8(name).map_err(|_| "a store path's name is not text")?;
        Self::new(Digest(digest), name).map_err(|error| error.to_string())
    }
}

impl FromStr for StorePath {
    type Err = PathError;

    fn from_str(text: &str) -> Result<Self, PathError> {
        text.parse().map(Self).map_err(|_| PathError(crate::text::one_line(text)))
    }
}

impl fmt::Display for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for StorePath {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() {
            to.collect_str(self)
        } else {
            to.serialize_bytes(&[self.0.digest(), self.name().as_bytes()].concat())
        }
    }
}

impl<'de> Deserialize<'de> for StorePath {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        codec::text_or_bytes(
            from,
            |text| text.parse().map_err(|error: PathError| error.to_string()),
            |bytes| {
                let (digest, name) = bytes.split_at(bytes.len().min(20));
                Self::from_bytes(digest, name)
            },
        )
    }
}
