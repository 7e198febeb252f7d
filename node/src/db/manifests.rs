//! Checking fjall's lists of tables before it reads them. It writes a checksum of each and never
//! compares that, and on some damage to one it aborts the process.
//!
//! A keyspace's file `current` holds the number N of its list `vN`, the XXH3-128 of that list, and a 0.

use std::{fs, path::Path};

use attest_protocol::ReadError;
use xxhash_rust::xxh3::xxh3_128;

use super::damaged;

/// What cannot be read here is left for fjall to report.
pub(super) fn check(folder: &Path) -> Result<(), ReadError> {
    let mut keyspaces = fs::read_dir(folder.join("keyspaces")).into_iter().flatten().flatten();
    match keyspaces.any(|keyspace| is_sound(&keyspace.path()) == Some(false)) {
        true => Err(damaged("a list of tables fails its checksum")),
        false => Ok(()),
    }
}

fn is_sound(keyspace: &Path) -> Option<bool> {
    let current = fs::read(keyspace.join("current")).ok()?;
    let (number, rest) = current.split_first_chunk()?;
    let (written, [0]) = rest.split_first_chunk::<16>()? else { return None };
    let list = fs::read(keyspace.join(format!("v{}", u64::from_le_bytes(*number)))).ok()?;
    // If half of it is right, the damage is to the checksum itself, which costs nothing.
    let equal = xxh3_128(&list).to_le_bytes().into_iter().zip(*written).filter(|(a, b)| a == b);
    Some(equal.count() >= 8)
}
