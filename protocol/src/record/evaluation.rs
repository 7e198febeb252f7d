//! The record of one pure evaluation of a locked flake.

use serde::{Deserialize, Serialize};

use crate::{
    DecodeError,
    flake::{Attribute, Pin, outcome::Outcome},
    limits,
};

/// "I fetched this flake, evaluated this attribute, and it gave this."
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evaluation {
    /// All that the flake could see of itself.
    pub flake: Pin,
    /// What was evaluated.
    pub attribute: Attribute,
    /// What it gave. Votes agree when this is equal.
    pub outcome: Outcome,
    /// What `nix --version` said.
    pub nix: String,
    /// Seconds since 1970, by the signer's own word.
    pub time: u64,
}

impl Evaluation {
    pub(super) fn check(&self) -> Result<(), DecodeError> {
        self.flake.check()?;
        self.attribute.check()?;
        if self.flake.nar_hash.is_none() || (self.flake.has_history() && self.flake.rev.is_none()) {
            return Err(DecodeError::new("the flake is not locked"));
        }
        if self.nix.len() > limits::NAME_BYTES {
            return Err(DecodeError::new("the Nix version is too long"));
        }
        match &self.outcome {
            Outcome::Package(package) => package.check(),
            Outcome::Other(names) if !names.is_sorted_by(|a, b| a < b) => {
                Err(DecodeError::new("a set's names are repeated or not sorted"))
            }
            _ => Ok(()),
        }
    }
}
