//! Checking the database, and saving what is sound of a damaged one.
//!
//! A damaged table cannot be mended in place, because compaction would trip on it for ever. So
//! repair copies all that verifies into a new database, and sync fetches the rest. Retractions and
//! revocations from beyond the damage are kept too, so that no vote comes back meanwhile.

use std::{collections::BTreeMap, fs, path::Path};

use anyhow::{Context, Result};
use attest_protocol::{
    KeyId, decode,
    limits::PAGE_ENTRIES,
    log::{Admission, Log, VerifiedPage},
    record::{Entry, Retraction, Revocation},
};
use serde::{Deserialize, Serialize};

use super::{
    Db, Unavailable, Watch, damage,
    index::{place, recall_key},
    logs::{StoredLog, entry_key},
};
use crate::base::{clock, files};

/// What checking a database found.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DatabaseReport {
    /// Every stored log.
    pub logs: Vec<LogReport>,
    /// Damage to anything else.
    pub problems: Vec<String>,
}

/// What checking one log found.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LogReport {
    /// Whose log.
    pub signer: KeyId,
    /// How many entries it should hold.
    pub size: u64,
    /// How many of its first entries lead to its checkpoint.
    pub sound: u64,
}

impl DatabaseReport {
    /// Notes that a log should hold at least so many entries.
    pub(crate) fn expect(&mut self, signer: KeyId, size: u64) {
        match self.logs.iter_mut().find(|log| log.signer == signer) {
            Some(log) => log.size = size.max(log.size),
            None => self.logs.extend((size > 0).then_some(LogReport { signer, size, sound: 0 })),
        }
    }

    /// Whether anything needs repair.
    pub fn is_damaged(&self) -> bool {
        !self.problems.is_empty() || self.logs.iter().any(|log| log.sound < log.size)
    }
}

impl Db {
    /// Checks every log against its checkpoint and its index rows, and reads all other rows.
    pub(crate) fn verify(&self) -> DatabaseReport {
        let mut report = DatabaseReport::default();
        for signer in self.signers() {
            let (log, mut indexed) = (self.log(signer), true);
            let slot = log.state.as_ref().map_or(0, |state| state.slot);
            let mut sound = 0;
            for page in sound_pages(&log) {
                sound = page.range().end;
                indexed &= self.index_rows(slot, page.entries()).is_ok_and(|rows| {
                    rows.iter().all(|(index, key, _)| index.contains_key(key).unwrap_or(false))
                });
            }
            report.problems.extend((!indexed).then(|| format!("the index of {signer} lacks rows")));
            report.logs.push(LogReport { signer, size: log.size(), sound });
        }
        let indexes = [&self.names, &self.recalls, &self.evaluations, &self.derived];
        for keyspace in [&self.meta, &self.logs, &self.nodes, &self.records].into_iter().chain(indexes) {
            // A scan reads no filters. The largest table has none.
            let is_found = |key| keyspace.name() == self.names.name() || keyspace.contains_key(key).is_ok();
            if keyspace.iter().any(|row| !row.key().is_ok_and(is_found)) {
                report.problems.push(format!("the table `{}` is unreadable", keyspace.name()));
            }
        }
        if !report.is_damaged() && damage::is_certain() {
            report.problems.push("a block of a table fails its checksum".to_owned());
        }
        report
    }

    /// The entries from `start` on that take trust away. Where only an index row is left of one, an
    /// entry that takes at least as much stands in.
    fn withdrawals(&self, log: &StoredLog, start: u64) -> BTreeMap<u64, Vec<u8>> {
        let (slot, mut found) = (log.state.as_ref().map_or(0, |state| state.slot), BTreeMap::new());
        let reason = || "its entry was damaged".to_owned();
        let rows = |tag| {
            let rows =
                self.recalls.prefix(&recall_key(tag, slot, 0)[..5]).map_while(|row| row.into_inner().ok());
            rows.filter_map(|(key, value)| Some((place(&key).ok()?.1, value)))
        };
        let retractions = rows(b'r').filter_map(|(position, at)| {
            let at = u64::from_be_bytes((*at).try_into().ok()?);
            Some((at, Entry::Retraction(Retraction { position, reason: reason() })))
        });
        let revocations = rows(b'v').map(|(at, _)| {
            (at, Entry::Revocation(Revocation { keep: 0, reason: reason(), successor: None }))
        });
        let lost = retractions.chain(revocations).filter(|(at, _)| *at >= start);
        found.extend(lost.filter_map(|(at, entry)| Some((at, entry.to_bytes().ok()?))));
        for at in (start..log.size()).chain(found.range(log.size()..).map(|(at, _)| *at).collect::<Vec<_>>())
        {
            if let Ok(Some(bytes)) = self.entries.get(entry_key(slot, at))
                && let Ok(Entry::Retraction(_) | Entry::Revocation(_)) = Entry::parse(&bytes)
            {
                found.insert(at, bytes.to_vec());
            }
        }
        found
    }

    fn copy_sound_parts(&self, to: &Self, watch: Watch) -> Result<()> {
        for signer in self.signers() {
            let log = self.log(signer);
            for page in sound_pages(&log) {
                if page.range().start > 4 * PAGE_ENTRIES as u64 {
                    watch(format!(
                        "repairing the database: {} of {} entries of a log",
                        page.range().start,
                        log.size()
                    ))?;
                }
                if let Admission::Extends(extension) = to.log(signer).admit(page)? {
                    to.append(&extension)?;
                }
            }
            to.keep_withdrawals(signer, &self.withdrawals(&log, to.log(signer).size()))?;
            log.fork().map_or(Ok(()), |fork| to.convict(fork))?;
        }
        for (key, value) in self.records.iter().map_while(|row| row.into_inner().ok()) {
            to.records.insert(key, value).map_err(super::write_error)?;
        }
        to.fjall.persist(fjall::PersistMode::SyncAll).map_err(super::write_error)
    }
}

/// Checks a closed database, which should hold so many entries of these logs. A damaged one is kept
/// under another name, and replaced by what is sound of it.
pub(crate) fn repair(folder: &Path, held: &[(KeyId, u64)], watch: Watch) -> Result<DatabaseReport> {
    let mut problems = Vec::new();
    let old = match Db::open_unread(folder) {
        Ok(old) => Some(old),
        Err(error) if error.is::<Unavailable>() => return Err(error),
        Err(_) => None,
    };
    let mut report = DatabaseReport::default();
    if let Some(old) = &old {
        for (key, value) in old.logs.iter().map_while(|row| row.into_inner().ok()) {
            match (*key).try_into().ok().zip(decode(&value).ok()) {
                Some((signer, state)) => old.remember(KeyId(signer), state),
                None => problems.push("a log's head is unreadable".to_owned()),
            }
        }
        problems
            .extend(old.losses().unwrap_or_else(|_| vec!["the counts of rows are unreadable".to_owned()]));
        report = old.verify();
    } else {
        problems.push("the database does not open".to_owned());
    }
    report.problems.append(&mut problems);
    held.iter().for_each(|(signer, size)| report.expect(*signer, *size));
    if report.is_damaged() {
        let fresh = folder.with_extension("new");
        files::remove_tree(&fresh)?;
        let new = Db::open(&fresh, watch)?;
        old.map_or(Ok(()), |old| old.copy_sound_parts(&new, watch))?;
        drop(new);
        let mut names = (clock::now()..).map(|time| folder.with_extension(format!("damaged-{time}")));
        fs::rename(folder, names.find(|name| !name.exists()).unwrap_or_default())
            .and_then(|()| fs::rename(&fresh, folder))
            .with_context(|| format!("cannot replace {}", folder.display()))?;
    }
    Ok(report)
}

/// A log's pages, up to the first entry that is damaged.
fn sound_pages(log: &StoredLog) -> impl Iterator<Item = VerifiedPage> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let counts = (0..=PAGE_ENTRIES.ilog2()).rev().map(|bits| 1 << bits);
        let read = |count| log.page(start, count).ok()??.verify().ok();
        let page = counts.take_while(|_| start < log.size()).find_map(read)?;
        start = page.range().end;
        Some(page)
    })
}
