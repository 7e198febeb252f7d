//! What a binary cache says of a floating output: which path it turned out to have.

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use nix_derivation::DrvOutput;
use nix_narinfo::{NixSignature, UnkeyedRealisation};
use serde_json::json;

use super::{NarHash, StorePath};
use crate::{DecodeError, SecretKey};

/// The two forms of a `.doi` file.
#[derive(Debug, Clone, Copy)]
pub struct Realisation<'a>(pub &'a StorePath);

impl Realisation<'_> {
    /// The form of Nix up to 2.34, signed over the same JSON without its signatures.
    pub fn by_hash(self, hash: NarHash, output: &str, key: &SecretKey) -> Vec<u8> {
        let id = format!("sha256:{}!{output}", hex::encode(hash.0));
        let mut file = json!({ "dependentRealisations": {}, "id": id, "outPath": self.0.base_name() });
        let signature = BASE64.encode(key.sign(file.to_string().as_bytes()));
        file["signatures"] = json!([format!("{}:{signature}", key.public().name())]);
        file.to_string().into_bytes()
    }

    /// The form of Nix from 2.35, for an output of a resolved derivation.
    pub fn by_derivation(
        self,
        drv: &StorePath,
        output: &str,
        key: &SecretKey,
    ) -> Result<Vec<u8>, DecodeError> {
        let mut file = UnkeyedRealisation::new(self.0.0.clone());
        let signature = key.sign(file.fingerprint(&DrvOutput::new(drv.0.clone(), output)).as_bytes());
        let signature =
            NixSignature::from_bytes(key.public().name(), &signature).map_err(DecodeError::new)?;
        file.insert_signature(signature).map_err(DecodeError::new)?;
        Ok(file.to_canonical_bytes())
    }
}
