//! The envelope of every signed thing but checkpoints: `version ‖ key ‖ signature ‖ CBOR body`.

use std::ops::Deref;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{DecodeError, KeyId, SecretKey, codec, hash::Hash};

const VERSION: u8 = 1;

/// Something that can be signed. Its domain keeps a signature from passing for another kind's.
pub trait Statement: Serialize + DeserializeOwned {
    /// The domain tag, without NUL bytes.
    const DOMAIN: &'static str;
    /// The most bytes in its envelope.
    const BYTES: usize = crate::limits::MESSAGE_BYTES;
}

/// A statement whose signature has been checked. It keeps, and is written as, its original bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Signed<T> {
    bytes: Vec<u8>,
    id: Hash,
    signer: KeyId,
    body: T,
}

impl<T: Statement> Signed<T> {
    /// Signs a statement.
    pub fn new(key: &SecretKey, body: T) -> Self {
        let (signer, encoded) = (key.id(), codec::encode(&body));
        let signature = key.sign(&message::<T>(&signer.0, &encoded));
        let bytes = [&[VERSION][..], &signer.0, &signature, &encoded].concat();
        Self { id: Hash(blake3::hash(&bytes).into()), bytes, signer, body }
    }

    /// Checks and decodes an envelope.
    pub fn open(bytes: &[u8]) -> Result<Self, DecodeError> {
        let refuse = |problem| DecodeError(format!("{} {problem}", T::DOMAIN));
        if bytes.len() > T::BYTES {
            return Err(refuse("is over its limit"));
        }
        let (&version, rest) = bytes.split_first().ok_or_else(|| refuse("is cut short"))?;
        if version != VERSION {
            return Err(refuse("has an unknown version"));
        }
        let (signer, rest) = rest.split_first_chunk().ok_or_else(|| refuse("is cut short"))?;
        let (signature, body) = rest.split_first_chunk().ok_or_else(|| refuse("is cut short"))?;
        if !KeyId(*signer).verifies(&message::<T>(signer, body), signature) {
            return Err(refuse("has a wrong signature"));
        }
        let id = Hash(blake3::hash(bytes).into());
        Ok(Self { bytes: bytes.to_vec(), id, signer: KeyId(*signer), body: codec::decode(body)? })
    }

    /// Who signed it.
    pub fn signer(&self) -> KeyId {
        self.signer
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The hash of the whole envelope.
    pub fn id(&self) -> Hash {
        self.id
    }
}

fn message<T: Statement>(signer: &[u8; 32], body: &[u8]) -> Vec<u8> {
    [T::DOMAIN.as_bytes(), &[0, VERSION], signer, body].concat()
}

impl<T> Deref for Signed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.body
    }
}

impl<T> Serialize for Signed<T> {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&self.bytes)
    }
}

impl<'de, T: Statement> Deserialize<'de> for Signed<T> {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        codec::byte_string(from, |bytes| Self::open(bytes).map_err(|error| error.0))
    }
}
