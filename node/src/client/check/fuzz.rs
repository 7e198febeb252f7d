//! Any bytes as what a check remembers of a derivation.

use attest_protocol::{
    encode,
    nix::{Digest, NarHash, StorePath},
};

use super::memory::{Difference, Record};

/// Returns whether the bytes were a record.
pub(crate) fn run(data: &[u8]) -> bool {
    Record::parse(data).inspect(|record| assert!(Record::parse(&encode(record)).is_some())).is_some()
}

pub(crate) fn seeds() -> [Vec<u8>; 1] {
    let mut record = Record::new();
    let path = StorePath::new(Digest([0; 20]), "p").ok();
    let difference = |path| Difference { path, installed: NarHash([1; 32]), first: Vec::new(), total: 1 };
    record.differences.extend(path.map(difference));
    [encode(&record)]
}
