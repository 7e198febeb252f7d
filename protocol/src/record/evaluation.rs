//! The record of one pure evaluation of a locked flake.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    DecodeError,
    codec::bounded,
    flake::{Attribute, Pin},
    limits,
    nix::StorePath,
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

/// What an attribute is.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// A derivation.
    Package(Box<Package>),
    /// There is no such attribute.
    Missing,
    /// It ends in a `throw` or a failed `assert`.
    Broken,
    /// No derivation. If it is a set, these are its names, sorted.
    Other(#[serde(deserialize_with = "bounded::<_, _, { limits::ATTRIBUTES }>")] Vec<String>),
}

/// A derivation, with all that `nix build` and `nix search` read of its attribute.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Package {
    /// Its `.drv` file.
    pub drv: StorePath,
    /// Its outputs by name, with their paths if those are known before building.
    pub outputs: BTreeMap<String, Option<StorePath>>,
    /// `name`.
    pub name: String,
    /// `meta.description`, cut to the limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// `outputName`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    /// `outputSpecified`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub specified: Option<bool>,
    /// `meta.outputsToInstall`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub install: Option<Vec<String>>,
    /// `meta.priority`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub priority: Option<i64>,
}

impl Outcome {
    /// The derivation, if it is one.
    pub fn package(&self) -> Option<&Package> {
        if let Self::Package(package) = self { Some(package) } else { None }
    }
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

impl Package {
    fn check(&self) -> Result<(), DecodeError> {
        if !self.drv.is_derivation() {
            return Err(DecodeError(format!("{} is not a derivation", self.drv)));
        }
        let install = self.install.as_deref().unwrap_or_default();
        if !(1..=limits::OUTPUTS).contains(&self.outputs.len()) || install.len() > limits::OUTPUTS {
            return Err(DecodeError::new("a package has no outputs, or too many"));
        }
        let mut outputs = self.outputs.keys().chain(install).chain(&self.output);
        let mut texts = [&self.name].into_iter().chain(&self.description);
        if outputs.any(|name| name.len() > limits::NAME_BYTES)
            || texts.any(|text| text.len() > limits::FLAKE_TEXT_BYTES)
        {
            return Err(DecodeError::new("a package's name, description or output name is too long"));
        }
        Ok(())
    }
}
