//! What a binary cache says of a path.

use nix_derivation::{NixHash, StoreDir};
use nix_narinfo::{Compression, NixSignature};

use super::{ContentAddress, NarHash, PathInfo, StorePath};
use crate::{DecodeError, PublicKey, SecretKey};

/// A narinfo file.
#[derive(Debug, Clone)]
pub struct NarInfo(nix_narinfo::NarInfo);

impl NarInfo {
    /// Describes an uncompressed NAR at `url`, signed with a cache key.
    pub fn signed(
        info: &PathInfo,
        deriver: Option<&StorePath>,
        url: &str,
        key: &SecretKey,
    ) -> Result<Self, DecodeError> {
        Self::sign(|| Self::builder(info, deriver, url), key)
    }

    /// The same for a file of `size` bytes that zstd has made of the NAR.
    pub fn signed_zstd(info: &PathInfo, url: &str, size: u64, key: &SecretKey) -> Result<Self, DecodeError> {
        let plain = || Self::builder(info, None, url);
        Self::sign(|| plain().compression(Compression::Zstd).file_hash(None).file_size(Some(size)), key)
    }

    fn sign(builder: impl Fn() -> nix_narinfo::NarInfoBuilder, key: &SecretKey) -> Result<Self, DecodeError> {
        let fingerprint = builder().build().map_err(DecodeError::new)?.fingerprint(&StoreDir::default());
        let signature = NixSignature::from_bytes(key.public().name(), &key.sign(fingerprint.as_bytes()));
        builder().signature(signature.map_err(DecodeError::new)?).build().map(Self).map_err(DecodeError::new)
    }

    /// The same without a signature.
    pub fn unsigned(info: &PathInfo, url: &str) -> Result<Self, DecodeError> {
        Self::builder(info, None, url).build().map(Self).map_err(DecodeError::new)
    }

    fn builder(info: &PathInfo, deriver: Option<&StorePath>, url: &str) -> nix_narinfo::NarInfoBuilder {
        let hash = NixHash::Sha256(info.nar_hash.0);
        nix_narinfo::NarInfo::builder(info.path.0.clone(), url, hash.clone(), info.nar_size)
            .compression(Compression::None)
            .file_hash(Some(hash.clone()))
            .file_size(Some(info.nar_size))
            .references(info.references.iter().map(|path| path.0.clone()))
            .deriver(deriver.map(|path| path.0.clone()))
            .content_address(info.ca.clone().map(|ca| ca.0))
    }

    /// Reads a narinfo file. Its signatures are not checked.
    pub fn parse(bytes: &[u8]) -> Result<Self, DecodeError> {
        nix_narinfo::NarInfo::parse_in(&StoreDir::default(), bytes).map(Self).map_err(DecodeError::new)
    }

    /// The file's bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.to_canonical_bytes()
    }

    /// What it says of its path.
    pub fn info(&self) -> Result<PathInfo, DecodeError> {
        let NixHash::Sha256(hash) = self.0.nar_hash() else {
            return Err(DecodeError::new("its NarHash is not SHA-256"));
        };
        Ok(PathInfo {
            path: StorePath(self.0.store_path().clone()),
            nar_hash: NarHash(*hash),
            nar_size: self.0.nar_size(),
            references: self.0.references().iter().cloned().map(StorePath).collect(),
            ca: self.0.content_address().cloned().map(ContentAddress),
        })
    }

    /// Where the NAR is, relative to the cache.
    pub fn url(&self) -> &str {
        self.0.url()
    }

    /// How the NAR is compressed, in Nix's words.
    pub fn compression(&self) -> &str {
        self.0.compression().as_str()
    }

    /// The derivation that it names. No signature covers that.
    pub fn deriver(&self) -> Option<StorePath> {
        self.0.deriver().cloned().map(StorePath).filter(StorePath::is_derivation)
    }

    /// Its signatures, each as `name:base64`. They are not checked.
    pub fn signatures(&self) -> Vec<String> {
        self.0.signatures().iter().map(|signature| signature.to_nix_string()).collect()
    }

    /// Whether Nix would find it signed by `key`.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        let key = nix_narinfo::TrustedPublicKey::parse(&key.to_string());
        key.is_ok_and(|key| self.0.has_valid_signature(&StoreDir::default(), &[key]))
    }
}
