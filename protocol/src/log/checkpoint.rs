//! A signer's word on the whole of its log: `version ‖ key ‖ size ‖ root ‖ signature`.

use serde::{Deserialize, Serialize};

use super::Hash;
use crate::{KeyId, SecretKey, codec, limits};

const DOMAIN: &[u8] = b"attest checkpoint\0";
const VERSION: u8 = 1;

/// "My log's first `size` entries have this root." Holding one does not mean it was checked:
/// that is part of verifying its page.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Checkpoint {
    signer: KeyId,
    size: u64,
    root: Hash,
    signature: [u8; 64],
}

impl Checkpoint {
    pub(super) fn sign(key: &SecretKey, size: u64, root: Hash) -> Self {
        let mut checkpoint = Self { signer: key.id(), size, root, signature: [0; 64] };
        checkpoint.signature = key.sign(&[DOMAIN, &checkpoint.body()].concat());
        checkpoint
    }

    /// Whose log it is.
    pub fn signer(&self) -> KeyId {
        self.signer
    }

    /// How many entries it covers.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The root of the tree over them.
    pub fn root(&self) -> Hash {
        self.root
    }

    pub(crate) fn is_signed(&self) -> bool {
        self.signer.verifies(&[DOMAIN, &self.body()].concat(), &self.signature)
    }

    fn body(&self) -> Vec<u8> {
        [&[VERSION][..], &self.signer.0, &self.size.to_be_bytes(), &self.root.0].concat()
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let (signer, rest) = bytes.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let (size, rest) = rest.split_first_chunk()?;
        let (root, signature) = rest.split_first_chunk()?;
        let size = Some(u64::from_be_bytes(*size)).filter(|size| (1..=limits::LOG_ENTRIES).contains(size))?;
        Some(Self { signer: KeyId(*signer), size, root: Hash(*root), signature: signature.try_into().ok()? })
    }
}

impl Serialize for Checkpoint {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&[&self.body()[..], &self.signature].concat())
    }
}

impl<'de> Deserialize<'de> for Checkpoint {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        codec::byte_string(from, |bytes| {
            Self::parse(bytes).ok_or_else(|| "not a version 1 checkpoint".into())
        })
    }
}
