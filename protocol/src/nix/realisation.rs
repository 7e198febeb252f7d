//! What a binary cache says of a floating output: which path it turned out to have.

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use serde_json::json;

use super::{NarHash, StorePath};
use crate::SecretKey;

/// The two forms of a `.doi` file.
#[derive(Debug, Clone, Copy)]
pub struct Realisation<'a>(pub &'a StorePath);

impl Realisation<'_> {
    /// The form of Nix up to 2.34, signed over the same JSON without its signatures.
    pub fn by_hash(self, hash: NarHash, output: &str, key: &SecretKey) -> String {
        let id = format!("sha256:{}!{output}", hex::encode(hash.0));
        let mut file = json!({ "dependentRealisations": {}, "id": id, "outPath": self.0.base_name() });
        let signature = BASE64.encode(key.sign(file.to_string().as_bytes()));
        file["signatures"] = json!([format!("{}:{signature}", key.public().name())]);
        file.to_string()
    }

    /// The form of Nix from 2.35. No release checks its signatures, so it has none: the path's
    /// narinfo is what Nix checks.
    pub fn by_derivation(self) -> String {
        json!({ "outPath": self.0.base_name(), "signatures": [] }).to_string()
    }
}
