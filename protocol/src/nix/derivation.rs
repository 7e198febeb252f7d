//! `.drv` files, read as bytes: their JSON form has changed too often to rely on.

use std::collections::BTreeMap;

use nix_derivation::Output;
use serde_json::Value;

use super::{ContentAddress, StorePath};
use crate::DecodeError;

/// A parsed derivation.
#[derive(Debug, Clone)]
pub struct Derivation {
    path: StorePath,
    pub(super) inner: nix_derivation::Derivation,
    pub(super) bytes: Vec<u8>,
}

impl Derivation {
    /// Parses the file at `path`, and checks that these are the bytes that give that path.
    pub fn parse(path: &StorePath, bytes: &[u8]) -> Result<Self, DecodeError> {
        let refuse = |problem: &dyn std::fmt::Display| {
            DecodeError(format!("{path} is not a valid derivation: {problem}"))
        };
        let name =
            path.name().strip_suffix(".drv").ok_or_else(|| refuse(&"its name does not end in .drv"))?;
        // The parser wants arguments to be UTF-8 and Nix does not. We never use their text.
        let inner = nix_derivation::Derivation::from_aterm_bytes(bytes, name)
            .or_else(|_| {
                nix_derivation::Derivation::from_aterm_bytes(String::from_utf8_lossy(bytes).as_bytes(), name)
            })
            .map_err(|error| refuse(&error))?;
        let derivation = Self { path: path.clone(), inner, bytes: bytes.to_vec() };
        let [text, _] = ContentAddress::of_file(bytes).map_err(|error| refuse(&error))?;
        if text.path(path.name(), &derivation.references()).as_ref() != Some(path) {
            return Err(refuse(&"its bytes do not hash to its path"));
        }
        Ok(derivation)
    }

    /// The path of the `.drv` file.
    pub fn path(&self) -> &StorePath {
        &self.path
    }

    /// The file's bytes.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The platform that it builds on.
    pub fn system(&self) -> &str {
        self.inner.system()
    }

    /// Each output's name and path. The path is `None` if it is only known after building.
    pub fn outputs(&self) -> impl Iterator<Item = (&str, Option<StorePath>)> {
        self.inner.outputs().iter().map(|(name, output)| {
            (name.as_str(), output.path(self.inner.name(), name).ok().flatten().map(StorePath))
        })
    }

    /// The address that its output must have, if it is a fixed-output derivation.
    pub fn fixed_address(&self) -> Option<ContentAddress> {
        self.inner.outputs().values().find_map(Output::fixed_content_address).cloned().map(ContentAddress)
    }

    /// The derivations that it needs, each with the names of the outputs that it uses.
    pub fn input_derivations(&self) -> impl Iterator<Item = (StorePath, Vec<&str>)> {
        self.inner.input_derivations().iter().map(|(path, input)| {
            (StorePath(path.clone()), input.outputs().iter().map(String::as_str).collect())
        })
    }

    /// The paths that it needs and no derivation makes.
    pub fn sources(&self) -> impl Iterator<Item = StorePath> {
        self.inner.input_sources().iter().cloned().map(StorePath)
    }

    /// What the `.drv` file itself refers to: its input derivations and sources.
    pub fn references(&self) -> Vec<StorePath> {
        self.input_derivations().map(|(path, _)| path).chain(self.sources()).collect()
    }

    /// The attribute with which it asks to leave the sandbox, if any. Structured attributes that
    /// we cannot read might hide such a request, so they count as one.
    pub fn sandbox_escape(&self) -> Option<&'static str> {
        // The parser's own look-up panics on keys that serde_json reserves for itself.
        let json = self.inner.structured_attrs().map_or(&b"{}"[..], |attrs| attrs.raw_json());
        let Ok(json) = serde_json::from_slice(json) else { return Some("__json") };
        let asks = ["__noChroot", "__impure", "__sandboxProfile"];
        if let Some(attribute) = asks.into_iter().find(|attribute| !self.words(attribute, &json).is_empty()) {
            return Some(attribute);
        }
        if self.inner.outputs().values().any(|output| matches!(output, Output::Impure { .. })) {
            return Some("__impure");
        }
        let features = self.words("requiredSystemFeatures", &json);
        features.iter().any(|feature| feature == "recursive-nix").then_some("recursive-nix")
    }

    /// The features that a machine must have to build it.
    pub fn required_features(&self) -> Vec<String> {
        let json =
            self.inner.structured_attrs().and_then(|attrs| serde_json::from_slice(attrs.raw_json()).ok());
        self.words("requiredSystemFeatures", &json.unwrap_or_default())
    }

    /// An attribute's words, from both the environment and `__json`. False and empty give none.
    fn words(&self, attribute: &str, json: &BTreeMap<String, Value>) -> Vec<String> {
        let plain =
            self.inner.environment().get(attribute).map(|bytes| String::from_utf8_lossy(bytes).into());
        let structured = match json.get(attribute) {
            None | Some(Value::Null | Value::Bool(false)) => None,
            Some(Value::Array(items)) => {
                Some(items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" "))
            }
            Some(Value::String(string)) => Some(string.clone()),
            Some(other) => Some(other.to_string()),
        };
        plain.iter().chain(&structured).flat_map(|text| text.split_whitespace()).map(str::to_owned).collect()
    }
}
