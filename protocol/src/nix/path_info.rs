//! What Nix knows of a store path, and how far a content address proves it.

use nix_derivation::{CAHash, NixHash};
use serde::{Deserialize, Serialize};

use super::{AddressCheck, ContentAddress, NarHash, StorePath};
use crate::{codec::bounded, limits};

/// A store path with the facts that Nix registers for it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathInfo {
    /// The path.
    pub path: StorePath,
    /// The hash of its NAR.
    pub nar_hash: NarHash,
    /// The length of its NAR.
    pub nar_size: u64,
    /// The paths that it refers to, perhaps including itself, sorted.
    #[serde(deserialize_with = "bounded::<_, _, { limits::REFERENCES }>")]
    pub references: Vec<StorePath>,
    /// Its content address, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca: Option<ContentAddress>,
}

impl PathInfo {
    /// The references other than the path itself.
    pub fn dependencies(&self) -> impl Iterator<Item = &StorePath> {
        self.references.iter().filter(|reference| **reference != self.path)
    }

    /// Whether both say the same in all that Nix signs, which leaves out the content address.
    pub fn same_bytes(&self, other: &Self) -> bool {
        (&self.path, self.nar_hash, self.nar_size, &self.references)
            == (&other.path, other.nar_hash, other.nar_size, &other.references)
    }

    /// The text that a binary cache signs.
    pub(crate) fn fingerprint(&self) -> String {
        let references = Vec::from_iter(self.references.iter().map(ToString::to_string)).join(",");
        format!("1;{};{};{};{references}", self.path, self.nar_hash, self.nar_size)
    }
}

impl ContentAddress {
    /// Checks this address against a description. Self-referring paths never pass, because Nix
    /// versions disagree on their addresses.
    pub fn check(&self, info: &PathInfo) -> AddressCheck {
        match &self.0 {
            _ if self.path(info.path.name(), &info.references).as_ref() != Some(&info.path) => {
                AddressCheck::Wrong
            }
            CAHash::Nar(NixHash::Sha256(hash)) if *hash == info.nar_hash.0 => AddressCheck::Proven,
            CAHash::Nar(NixHash::Sha256(_)) | CAHash::Git(_) => AddressCheck::Wrong,
            _ => AddressCheck::NeedsBytes,
        }
    }
}
