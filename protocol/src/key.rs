//! Ed25519 keys, written as Nix writes them: `name:base64`.

use std::{fmt, str::FromStr};

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use crate::{codec::identifier, limits};

identifier!(
    /// The bytes of a public key. They alone identify a signer: a name is only a label.
    KeyId, 32, |bytes| BASE64.encode(bytes), |text| BASE64.decode(text)
);

impl KeyId {
    /// Strict verification only: looser rules accept signatures that other nodes would refuse.
    pub(crate) fn verifies(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        let signature = Signature::from_bytes(signature);
        VerifyingKey::from_bytes(&self.0).is_ok_and(|key| key.verify_strict(message, &signature).is_ok())
    }
}

/// Why text is not a key. No message repeats the text, which may be a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message describes its variant")]
pub enum KeyError {
    #[error("a key is written as name:base64")]
    Shape,
    #[error("a name is 1 to {} ASCII letters, digits or . _ - + @", limits::NAME_BYTES)]
    Name,
    #[error("the part after the colon is not base64")]
    Base64,
    #[error("the key has {found} bytes where {expected} are needed")]
    Length { found: usize, expected: usize },
    #[error("this is a secret key, which must not be shared")]
    Secret,
    #[error("the bytes are not a usable Ed25519 key")]
    Unusable,
}

/// A named public key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey {
    name: String,
    id: KeyId,
}

impl PublicKey {
    /// The label before the colon.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The key itself.
    pub fn id(&self) -> KeyId {
        self.id
    }
}

impl FromStr for PublicKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let (name, bytes) = split(text)?;
        let id = match <[u8; 32]>::try_from(bytes.as_slice()) {
            Ok(id) => id,
            Err(_) if bytes.len() == 64 => return Err(KeyError::Secret),
            Err(_) => return Err(KeyError::Length { found: bytes.len(), expected: 32 }),
        };
        // Every generated key is in the prime-order subgroup, so this catches 15 of 16 typos.
        match VerifyingKey::from_bytes(&id) {
            Ok(key) if !key.is_weak() && key.to_edwards().is_torsion_free() => {
                Ok(Self { name, id: KeyId(id) })
            }
            _ => Err(KeyError::Unusable),
        }
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.name, self.id)
    }
}

impl TryFrom<String> for PublicKey {
    type Error = KeyError;

    fn try_from(text: String) -> Result<Self, KeyError> {
        text.parse()
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        key.to_string()
    }
}

/// A named secret key. It has no `Display` or `Debug`, so it cannot reach a log by accident.
#[derive(Clone)]
pub struct SecretKey {
    name: String,
    key: SigningKey,
}

impl SecretKey {
    /// Makes a key from 32 random bytes.
    pub fn from_seed(name: &str, seed: [u8; 32]) -> Result<Self, KeyError> {
        check_name(name)?;
        Ok(Self { name: name.to_owned(), key: SigningKey::from_bytes(&seed) })
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        PublicKey { name: self.name.clone(), id: self.id() }
    }

    /// The bytes of the public half.
    pub fn id(&self) -> KeyId {
        KeyId(self.key.verifying_key().to_bytes())
    }

    /// The random bytes that the key was made from.
    pub fn seed(&self) -> [u8; 32] {
        self.key.to_bytes()
    }

    /// The key in the format of Nix's secret key files.
    pub fn reveal(&self) -> String {
        format!("{}:{}", self.name, BASE64.encode(self.key.to_keypair_bytes()))
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.key.sign(message).to_bytes()
    }
}

impl FromStr for SecretKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let (name, bytes) = split(text)?;
        let pair = <&[u8; 64]>::try_from(bytes.as_slice())
            .map_err(|_| KeyError::Length { found: bytes.len(), expected: 64 })?;
        let key = SigningKey::from_keypair_bytes(pair).map_err(|_| KeyError::Unusable)?;
        Ok(Self { name, key })
    }
}

fn split(text: &str) -> Result<(String, Vec<u8>), KeyError> {
    let (name, base64) = text.split_once(':').ok_or(KeyError::Shape)?;
    check_name(name.trim())?;
    let bytes = BASE64.decode(base64.trim()).map_err(|_| KeyError::Base64)?;
    Ok((name.trim().to_owned(), bytes))
}

fn check_name(name: &str) -> Result<(), KeyError> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-+@".contains(&byte);
    let valid = (1..=limits::NAME_BYTES).contains(&name.len()) && name.bytes().all(allowed);
    valid.then_some(()).ok_or(KeyError::Name)
}
