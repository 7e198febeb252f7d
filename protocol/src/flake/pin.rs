//! Which flake, by what it holds and not by where it is.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    DecodeError, limits,
    nix::{Digest, NarHash},
};

/// All or part of what a flake can see of itself. Its lock file is in its tree, so that is covered.
///
/// An evaluation states all of it. A reference often gives only a revision or a hash.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    /// How it is fetched, with the options that change its contents, such as `git+submodules`.
    /// A forge's archive does not prove its revision, so there the repository is named too.
    pub origin: String,
    /// The folder of `flake.nix` in the tree, or nothing for the top.
    pub dir: String,
    /// The revision, in lower-case hex.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rev: Option<String>,
    /// The hash of the tree.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nar_hash: Option<NarHash>,
    /// How many commits lead to the revision.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rev_count: Option<u64>,
    /// Its date, in seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_modified: Option<u64>,
}

impl Pin {
    /// Whether a revision fixes the contents. A folder or a tarball may claim any revision.
    pub fn has_history(&self) -> bool {
        !matches!(self.origin.split('+').next(), Some("path" | "tarball"))
    }

    /// Whether an evaluation of `locked` is an evaluation of this.
    pub fn covers(&self, locked: &Self) -> bool {
        fn fits<T: PartialEq>(asked: &Option<T>, seen: &Option<T>) -> bool {
            asked.is_none() || asked == seen
        }
        let revision = match self.has_history() {
            true => fits(&self.rev, &locked.rev) && fits(&self.rev_count, &locked.rev_count),
            false => (&self.rev, self.rev_count) == (&locked.rev, locked.rev_count),
        };
        (&self.origin, &self.dir) == (&locked.origin, &locked.dir)
            && self.anchors().next().is_some()
            && revision
            && fits(&self.nar_hash, &locked.nar_hash)
            && fits(&self.last_modified, &locked.last_modified)
    }

    /// The keys of an index: by revision, then by hash. An evaluation is filed under each, and a
    /// question looks under its first.
    pub fn anchors(&self) -> impl Iterator<Item = Digest> {
        let by_rev = self.rev.clone().filter(|_| self.has_history());
        let names = by_rev.into_iter().chain(self.nar_hash.map(|hash| hash.to_string()));
        names.map(|name| digest([&self.origin, &self.dir, &name]))
    }

    pub(crate) fn check(&self) -> Result<(), DecodeError> {
        let is_hash = |rev: &String| {
            matches!(rev.len(), 40 | 64) && rev.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        if self.origin.len().max(self.dir.len()) > limits::FLAKE_TEXT_BYTES {
            return Err(DecodeError::new("the flake's origin or folder is too long"));
        }
        if !self.rev.iter().all(is_hash) {
            return Err(DecodeError::new("a revision must be a whole hash of 40 or 64 hex digits"));
        }
        self.anchors().next().map(drop).ok_or(DecodeError::new("the flake has no revision or hash"))
    }
}

/// Reads as `git:REV?dir=sub`.
impl fmt::Display for Pin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let by_rev = self.rev.clone().filter(|_| self.has_history());
        let name = by_rev.or(self.nar_hash.map(|hash| hash.to_string())).unwrap_or_default();
        let dir = if self.dir.is_empty() { "" } else { "?dir=" };
        f.write_str(&crate::text::one_line(&format!("{}:{name}{dir}{}", self.origin, self.dir)))
    }
}

/// A hash of texts, each after its length.
pub(super) fn digest<'a>(texts: impl IntoIterator<Item = &'a String>) -> Digest {
    let mut hasher = blake3::Hasher::new();
    for text in texts {
        hasher.update(&(text.len() as u64).to_be_bytes()).update(text.as_bytes());
    }
    let hash = hasher.finalize();
    Digest(std::array::from_fn(|index| hash.as_bytes()[index]))
}
