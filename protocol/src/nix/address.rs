//! Paths that prove themselves: sources, `.drv` files and fixed outputs.

use std::{
    fmt,
    io::{self, Read},
    str::FromStr,
};

use nix_derivation::{CAHash, NixHash, NixHasher, store_path::build_ca_path};
use serde::{Deserialize, Serialize};

use super::{NarHash, StorePath, nar};
use crate::DecodeError;

/// A content address, as on a narinfo's `CA:` line.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ContentAddress(pub(crate) CAHash);

/// How far a path's description alone bears out its content address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AddressCheck {
    /// The address does not give this path, or not this NAR hash.
    Wrong,
    /// The address gives this path, and is of the NAR hash itself.
    Proven,
    /// The address gives this path; whether the NAR fits it takes [`ContentAddress::matches`].
    NeedsBytes,
}

impl ContentAddress {
    /// The address of a source with this NAR hash.
    pub fn of_source(nar_hash: NarHash) -> Self {
        Self(CAHash::Nar(NixHash::Sha256(nar_hash.0)))
    }

    /// The addresses that a single file may have with SHA-256: as text, and as a flat download.
    pub fn of_file(contents: impl Read) -> io::Result<[Self; 2]> {
        let hash = hash_all(NixHasher::new(nix_derivation::HashAlgorithm::Sha256), contents)?;
        let text = hash.digest_as_bytes().try_into().map_err(io::Error::other)?;
        Ok([Self(CAHash::Text(text)), Self(CAHash::Flat(hash))])
    }

    /// The path that this address gives, for a path that does not refer to itself.
    pub fn path(&self, name: &str, references: &[StorePath]) -> Option<StorePath> {
        build_ca_path(name, &self.0, references.iter().map(|path| &path.0), false).ok().map(StorePath)
    }

    /// Whether a NAR holds the contents that this address names.
    pub fn matches(&self, nar: impl Read) -> io::Result<bool> {
        let wanted = self.0.hash();
        let hasher = NixHasher::new(wanted.algorithm());
        if matches!(self.0, CAHash::Nar(_)) {
            return Ok(hash_all(hasher, nar)? == wanted);
        }
        let mut reader = nar::Reader::new(nar);
        let plain_file = matches!(reader.next_event()?, Some(nar::Event::File { executable: false, .. }));
        Ok(plain_file && hash_all(hasher, &mut reader)? == wanted && reader.next_event()?.is_none())
    }
}

fn hash_all(mut hasher: NixHasher, mut source: impl Read) -> io::Result<NixHash> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match source.read(&mut buffer)? {
            0 => return Ok(hasher.finalize()),
            count => hasher.update(&buffer[..count]),
        }
    }
}

impl FromStr for ContentAddress {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        CAHash::parse(text).map(Self).map_err(|_| DecodeError::new("not a valid content address"))
    }
}

impl fmt::Display for ContentAddress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.to_nix_string())
    }
}

impl TryFrom<String> for ContentAddress {
    type Error = DecodeError;

    fn try_from(text: String) -> Result<Self, DecodeError> {
        text.parse()
    }
}

impl From<ContentAddress> for String {
    fn from(address: ContentAddress) -> Self {
        address.to_string()
    }
}
