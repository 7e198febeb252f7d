//! Binary caches as voters. A narinfo's signature covers just what an output is accepted on: its
//! path, NAR hash, size and references. It says nothing of a build or of its inputs.

use std::fmt;

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use serde::{Deserialize, Serialize};

use crate::{
    KeyId, PublicKey, limits,
    nix::{AddressCheck, PathInfo, StorePath},
};

/// One key of a binary cache that the policy names.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheVoter {
    /// Where it is asked, without a final slash.
    pub url: String,
    /// The key that signs its narinfo files.
    pub key: PublicKey,
    /// Whom it votes for.
    pub operator: String,
    /// As in Nix, the cache with the lowest number comes first.
    pub priority: u32,
    /// Whether its key repeats another voter's word, so that it never counts.
    pub barred: bool,
}

impl CacheVoter {
    /// The operator of a cache for which the policy names none. Caches copy from each other.
    pub const SHARED_OPERATOR: &str = "caches";
    /// How the name of an attest node's cache key ends.
    pub const NODE_SUFFIX: &str = "-attest-cache";
}

/// A cache's signature on one path.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheSignature {
    key: KeyId,
    info: PathInfo,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    deriver: Option<StorePath>,
    #[serde(with = "serde_bytes")]
    signature: [u8; 64],
}

/// Why a description of a path is no vote of some key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message describes its variant")]
pub enum SignatureError {
    #[error("it has no signature under the name of the trusted key")]
    Missing,
    #[error("its signature does not verify with the trusted key")]
    Bad,
}

impl CacheSignature {
    /// The valid signature of `key` among `signatures`, which are written as `name:base64`.
    pub fn find(
        info: &PathInfo,
        deriver: Option<&StorePath>,
        signatures: &[String],
        key: &PublicKey,
    ) -> Result<Self, SignatureError> {
        let mut named = signatures.iter().filter_map(|it| it.strip_prefix(key.name())?.strip_prefix(':'));
        let first = named.next().ok_or(SignatureError::Missing)?;
        // No signature covers the address, so it stays only if it gives the path.
        let ca = info.ca.clone().filter(|ca| ca.check(info) != AddressCheck::Wrong);
        let verified = |base64: &str| {
            let signature = BASE64.decode(base64).ok()?.try_into().ok()?;
            let info = PathInfo { ca: ca.clone(), ..info.clone() };
            Some(Self { key: key.id(), info, deriver: deriver.cloned(), signature }).filter(Self::is_valid)
        };
        // Each try costs a check, and a real cache has one signature under a name.
        [first].into_iter().chain(named.take(7)).find_map(verified).ok_or(SignatureError::Bad)
    }

    /// Who signed it.
    pub fn key(&self) -> KeyId {
        self.key
    }

    /// What it says of its path.
    pub fn info(&self) -> &PathInfo {
        &self.info
    }

    /// The derivation that the cache names. The signature does not cover it.
    pub fn deriver(&self) -> Option<&StorePath> {
        self.deriver.as_ref()
    }

    pub(super) fn is_valid(&self) -> bool {
        let PathInfo { nar_size, references, .. } = &self.info;
        *nar_size > 0
            && references.len() <= limits::REFERENCES
            && references.is_sorted_by(|a, b| a < b)
            && self.key.verifies(self.info.fingerprint().as_bytes(), &self.signature)
    }
}

/// What the counted builds of a path say of the bytes that a cache signed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Confirmation {
    /// There is no build.
    Unconfirmed,
    /// A build gave those bytes.
    Reproduced,
    /// The only build gave other bytes.
    Differing,
    /// Several builds gave other bytes, and no two of them agree.
    Unreproducible,
    /// No build gave those bytes, and two builds agree on others.
    Contradicted,
}

impl fmt::Display for Confirmation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Unconfirmed => "unconfirmed",
            Self::Reproduced => "reproduced",
            Self::Differing => "differing",
            Self::Unreproducible => "unreproducible",
            Self::Contradicted => "contradicted",
        })
    }
}
