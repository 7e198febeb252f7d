//! `data/signed`: how many entries this node has signed, and whether this home is a copy.
//!
//! The file holds its own inode and birth time. A copy has another inode, so a restored home knows
//! that it is one.

use std::{
    fs::File,
    os::unix::fs::{FileExt, MetadataExt},
    path::PathBuf,
    time::UNIX_EPOCH,
};

use anyhow::{Context, Result};
use attest_protocol::KeyId;

use super::Home;
use crate::base::files;

pub(crate) struct SignMark {
    path: PathBuf,
    restored: bool,
    /// The key and how many entries it is known to have signed.
    signed: Option<(KeyId, u64)>,
}

impl SignMark {
    pub(crate) fn open(home: &Home) -> Self {
        let path = home.data("signed");
        let text = files::read_text(&path).unwrap_or_default();
        let (mark, signed) = read_mark(&text).unzip();
        let restored =
            mark.is_none() || File::open(&path).and_then(|file| identity(&file)).ok().as_deref() != mark;
        let signed = signed.flatten();
        Self { path, restored, signed }
    }

    /// Marks a home whose key has never signed.
    pub(super) fn of_new_home(home: &Home) -> Result<()> {
        Self::open(home).record(KeyId([0; 32]), 0)
    }

    pub(crate) fn is_restored(&self) -> bool {
        self.restored
    }

    /// How many entries a key is known to have signed.
    pub(crate) fn signed_by(&self, key: KeyId) -> u64 {
        self.signed.filter(|(signer, _)| *signer == key).map_or(0, |(_, signed)| signed)
    }

    /// Notes that this home is the live one, and that the key has signed `size` entries.
    pub(crate) fn record(&mut self, key: KeyId, size: u64) -> Result<()> {
        (self.restored, self.signed) = (false, Some((key, size)));
        self.write()
    }

    /// Notes that this home is a copy, though the file is the one that it wrote.
    pub(crate) fn doubt(&mut self) -> Result<()> {
        self.restored = true;
        self.write()
    }

    /// In place and of one length, so that the inode stays and a full disk cannot tear it.
    fn write(&self) -> Result<()> {
        let (key, size) = self.signed.unwrap_or((KeyId([0; 32]), 0));
        let write = || {
            let file = File::options().create(true).write(true).truncate(false).open(&self.path)?;
            let identity = if self.restored { "copy".to_owned() } else { identity(&file)? };
            let line = format!("1 {identity} {key} {size:020}\n");
            file.write_all_at(line.as_bytes(), 0).and_then(|()| file.set_len(line.len() as u64))
        };
        write().with_context(|| format!("cannot write {}", self.path.display()))
    }
}

/// The identity in the file, and the key with its count.
pub(super) fn read_mark(text: &str) -> Option<(&str, Option<(KeyId, u64)>)> {
    let ["1", mark, key, size] = text.split_whitespace().collect::<Vec<_>>()[..] else { return None };
    Some((mark, key.parse().ok().zip(size.parse().ok())))
}

/// What a copy of a file cannot share with it. Inode numbers alone are used again.
fn identity(file: &File) -> std::io::Result<String> {
    let metadata = file.metadata()?;
    let born = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(format!("{}-{}", metadata.ino(), born.unwrap_or_default().as_nanos()))
}
