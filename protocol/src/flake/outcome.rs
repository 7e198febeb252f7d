//! What an attribute of a flake turns out to be.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{DecodeError, codec::bounded, limits, nix::StorePath};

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

impl Package {
    pub(crate) fn check(&self) -> Result<(), DecodeError> {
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
