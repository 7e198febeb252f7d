//! The hash that names entries, requests and contents.

use crate::codec::identifier;

identifier!(
    /// A BLAKE3 hash.
    Hash, 32, hex::encode, hex::decode
);
