//! Keeps an honest signer from forking its own log after a restore from backup.
//!
//! `data/signed` holds its own inode and birth time, and how many entries this node had signed.
//! A copy of the file has another inode, so a restored home knows that it is one. A database that
//! was rolled back alone holds fewer entries than the file says. In both cases signing waits
//! until peers have had the chance to return the lost tail. A snapshot of a whole file system
//! shows neither sign, so signing always waits a moment for the peers that are in reach.

use std::{
    fs::File,
    os::unix::fs::{FileExt, MetadataExt},
    path::PathBuf,
    time::{Duration, Instant, UNIX_EPOCH},
};

use anyhow::{Context, Result};
use attest_protocol::KeyId;

use crate::{base::files, home::Home};

/// How long peers may hold up signing when nothing shows a restore. A liar could do so for ever.
const BRIEF: Duration = Duration::from_secs(5);
/// How long a restored signer waits for configured peers that do not answer.
const LONG: Duration = Duration::from_secs(120);

/// How far our own log has been compared with peers' copies.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Checked {
    /// Every configured peer has been dialled once, and every connected peer compared.
    pub reachable: bool,
    /// Every configured or connected peer has said what it holds.
    pub all: bool,
    /// Some peer that follows our log has been compared.
    pub follower: bool,
    /// A peer claims entries of ours that we have not fetched yet.
    pub owed: bool,
}

pub(super) struct Guard {
    path: PathBuf,
    restored: bool,
    /// The key and how many entries it is known to have signed.
    signed: Option<(KeyId, u64)>,
    started: Instant,
}

/// Marks a home whose key has never signed.
pub(crate) fn mark_new_home(home: &Home) -> Result<()> {
    Guard::open(home).record(KeyId([0; 32]), 0)
}

impl Guard {
    pub(super) fn open(home: &Home) -> Self {
        let path = home.data("signed");
        let text = files::read_text(&path).unwrap_or_default();
        let (mark, signed) = read_mark(&text).unzip();
        let restored =
            mark.is_none() || File::open(&path).and_then(|file| identity(&file)).ok().as_deref() != mark;
        let signed = signed.flatten();
        Self { path, restored, signed, started: Instant::now() }
    }

    /// Why the key may not sign yet, if its log holds `size` entries and signing has waited so long.
    pub(super) fn objection(
        &self,
        key: KeyId,
        size: u64,
        peers: Checked,
        waited: Duration,
    ) -> Option<String> {
        const WAY_OUT: &str = "connect a peer that follows it, or run `attest db resume` if none has more";
        let signed = self.signed.filter(|(signer, _)| *signer == key).map_or(0, |(_, signed)| signed);
        let asked_all = peers.all || (peers.reachable && self.started.elapsed() > LONG);
        if size < signed {
            Some(format!("this node signed {signed} entries and its log holds only {size}; {WAY_OUT}"))
        } else if self.restored && !(peers.follower && asked_all && !peers.owed) {
            Some(format!("this home was restored or moved, so its log may lack its end; {WAY_OUT}"))
        } else if (peers.owed || !peers.reachable) && waited < BRIEF {
            Some("comparing this node's log with its peers' copies".to_owned())
        } else {
            None
        }
    }

    /// Notes that this home is the live one, and that the key has signed `size` entries.
    pub(super) fn record(&mut self, key: KeyId, size: u64) -> Result<()> {
        (self.restored, self.signed) = (false, Some((key, size)));
        // In place and of one length, so that the inode stays and a full disk cannot tear it.
        let write = || {
            let file = File::options().create(true).write(true).truncate(false).open(&self.path)?;
            let line = format!("1 {} {key} {size:020}\n", identity(&file)?);
            file.write_all_at(line.as_bytes(), 0).and_then(|()| file.set_len(line.len() as u64))
        };
        write().with_context(|| format!("cannot write {}", self.path.display()))
    }
}

/// The identity in the file, and the key with its count.
pub(crate) fn read_mark(text: &str) -> Option<(&str, Option<(KeyId, u64)>)> {
    let ["1", mark, key, size] = text.split_whitespace().collect::<Vec<_>>()[..] else { return None };
    Some((mark, key.parse().ok().zip(size.parse().ok())))
}

/// What a copy of a file cannot share with it. Inode numbers alone are used again.
fn identity(file: &File) -> std::io::Result<String> {
    let metadata = file.metadata()?;
    let born = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(format!("{}-{}", metadata.ino(), born.unwrap_or_default().as_nanos()))
}
