//! Saving what is sound of a damaged database.
//!
//! A damaged table cannot be mended in place, because compaction would trip on it for ever. So
//! repair copies all that verifies into a new database, and sync fetches the rest. Retractions and
//! revocations from beyond the damage are kept too, so that no vote comes back meanwhile. The pruned
//! part of a log is copied whole with its markers, or else the whole log is fetched again.

use std::{collections::BTreeMap, fs, path::Path};

use anyhow::{Context, Result};
use attest_protocol::{
    KeyId, decode,
    limits::PAGE_ENTRIES,
    log::{Admission, Log, Node, STORED_LEVEL},
    record::{Entry, Retraction, Revocation},
};

use super::{
    Db, Unavailable, Watch, compact,
    index::{recall_key, recalled},
    logs::StoredLog,
    markers, read_error,
    run::{Cell, GROUP},
    verify::{DatabaseReport, sound_pages},
};
use crate::base::{clock, files};

/// Markers that are copied in one batch.
const MARKERS: usize = 16_384;

impl Db {
    /// The entries from `start` on that take trust away. Where only an index row is left of one, an
    /// entry that takes at least as much stands in.
    fn withdrawals(&self, log: &StoredLog, start: u64) -> BTreeMap<u64, Vec<u8>> {
        let (slot, mut found) = (log.state.slot, BTreeMap::new());
        let reason = || "its entry was damaged".to_owned();
        let rows = |tag| {
            let rows =
                self.recalls.prefix(&recall_key(tag, slot, 0)[..5]).map_while(|row| row.into_inner().ok());
            rows.filter_map(|(key, value)| Some((recalled(&key).ok()?, value)))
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
            if let Ok(Cell::Entry(bytes)) = self.cell(slot, at)
                && let Ok(Entry::Retraction(_) | Entry::Revocation(_)) = Entry::parse(&bytes)
            {
                found.insert(at, bytes);
            }
        }
        found
    }

    fn copy_sound_parts(&self, to: &Self, report: &DatabaseReport, watch: Watch) -> Result<()> {
        for signer in self.signers() {
            let log = self.log(signer);
            let is_sound = report.logs.iter().any(|it| it.signer == signer && it.sound >= log.whole_from());
            if is_sound {
                self.copy_pruned_part(signer, to, watch)?;
            }
            for page in sound_pages(&log).take_while(|_| is_sound) {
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
        self.copy_markers(to)?;
        for (key, value) in self.records.iter().map_while(|row| row.into_inner().ok()) {
            to.records.insert(key, value).map_err(super::write_error)?;
        }
        to.fjall.persist(fjall::PersistMode::SyncAll).map_err(super::write_error)
    }

    fn copy_pruned_part(&self, signer: KeyId, to: &Self, watch: Watch) -> Result<()> {
        let log = self.log(signer);
        for start in (0..log.whole_from()).step_by(GROUP as usize) {
            if start > 0 && start.is_multiple_of(4 * PAGE_ENTRIES as u64) {
                watch(format!("repairing the database: {start} of {} entries of a log", log.size()))?;
            }
            let (end, mut writes, mut cells) =
                (log.whole_from().min(start + GROUP), to.writes(signer), Vec::new());
            let mut held = Vec::new();
            for position in start..end {
                cells.push(match log.entry(position)? {
                    Some(entry) => {
                        let cell = writes.cell_for(position, &entry);
                        held.push((position, entry));
                        cell
                    }
                    None if log.lacks_leaves(position)? => Cell::Gone,
                    None => self.cell(log.state.slot, position)?,
                });
            }
            for level in STORED_LEVEL..64 {
                for index in start >> level..end >> level {
                    let hash = log.node(level, index)?.context("a tree hash is missing")?;
                    writes.put_node(&Node { level, index, hash });
                }
            }
            writes.index(held.iter().map(|(position, entry)| (*position, &entry[..])))?;
            writes.put_group(start, &cells)?;
            let state = &mut writes.state;
            (state.packed, state.pruned, state.thinned) =
                (end / GROUP * GROUP, end, end.min(log.state.thinned));
            state.head = log.head_at(end)?;
            writes.save(signer)?;
        }
        Ok(())
    }

    /// Copies what stands for pruned entries of the new database. Other logs count as lost until they are whole.
    fn copy_markers(&self, to: &Self) -> Result<()> {
        let Some(any) = to.signers().into_iter().find(|signer| to.log(*signer).whole_from() > 0) else {
            return Ok(());
        };
        let mut rows = compact::rows(&self.markers).peekable();
        while rows.peek().is_some() {
            let mut writes = to.writes(any);
            for row in rows.by_ref().take(MARKERS) {
                let (key, value) = row.into_inner().map_err(read_error)?;
                match markers::read_key(&key).context("a marker is unreadable")? {
                    (path, Some(out)) => writes.put_pointer(path, out)?,
                    (out, None) => {
                        let mut marker = self.read_marker(&value)?;
                        marker.0.retain(|it| it.vote.position < to.log(it.vote.signer).size());
                        writes.put_marker(out, &marker)?;
                    }
                }
            }
            writes.save(any)?;
        }
        Ok(())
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
        old.map_or(Ok(()), |old| old.copy_sound_parts(&new, &report, watch))?;
        drop(new);
        let mut names = (clock::now()..).map(|time| folder.with_extension(format!("damaged-{time}")));
        fs::rename(folder, names.find(|name| !name.exists()).unwrap_or_default())
            .and_then(|()| fs::rename(&fresh, folder))
            .with_context(|| format!("cannot replace {}", folder.display()))?;
    }
    Ok(report)
}
