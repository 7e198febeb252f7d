//! Checking the database. A pruned entry has left its leaf of the tree, or its whole run has left a node, so
//! what is held of a pruned log still leads to its checkpoint.

use attest_protocol::{
    KeyId, ReadError,
    limits::PAGE_ENTRIES,
    log::{self, Log, STORED_LEVEL, VerifiedPage},
};
use serde::{Deserialize, Serialize};

use super::{
    Db, INDEX, compact, damage,
    index::recalled,
    keys::{Name, place},
    logs::StoredLog,
    markers, read_error,
    run::{Cell, RUN},
};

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
    /// Checks every log against its checkpoint and its index rows, and reads all other rows. The caller
    /// holds up pruning.
    pub(crate) fn verify(&self) -> DatabaseReport {
        self.unpacked.forget();
        // The indexes of another layout are made again at the next start.
        let is_indexed = self.meta.get("index").is_ok_and(|layout| layout.as_deref() == Some(&[INDEX]));
        let (mut report, has_markers) = (DatabaseReport::default(), self.markers_are_sound());
        for signer in self.signers() {
            let (log, mut indexed) = (self.log(signer), true);
            let mut check_rows = |entries: &mut dyn Iterator<Item = (u64, &[u8])>| {
                indexed &= !is_indexed
                    || self.index_rows(log.state.slot, entries).is_ok_and(|rows| {
                        rows.iter().all(|(index, key, _)| index.contains_key(key).unwrap_or(false))
                    });
            };
            let mut sound = 0;
            let each = |position, entry: &[u8]| check_rows(&mut [(position, entry)].into_iter());
            if log.whole_from() == 0 || (has_markers && check_pruned_part(&log, each).unwrap_or(false)) {
                sound = log.whole_from();
                for page in sound_pages(&log) {
                    sound = page.range().end;
                    check_rows(&mut page.entries());
                }
            }
            report.problems.extend((!indexed).then(|| format!("the index of {signer} lacks rows")));
            report.logs.push(LogReport { signer, size: log.size(), sound });
        }
        for signer in self.lacking_indexed_entries(is_indexed) {
            report.logs.iter_mut().filter(|log| log.signer == signer).for_each(|log| log.sound = 0);
        }
        let indexes = [&self.names, &self.recalls, &self.evaluations, &self.derived];
        for keyspace in [&self.meta, &self.logs, &self.nodes, &self.records].into_iter().chain(indexes) {
            // A scan reads no filters. The largest table has none.
            let is_found = |key| keyspace.name() == self.names.name() || keyspace.contains_key(key).is_ok();
            if keyspace.iter().any(|row| !row.key().is_ok_and(is_found)) {
                report.problems.push(format!("the table `{}` is unreadable", keyspace.name()));
            }
        }
        report
            .problems
            .extend((!has_markers).then(|| "the markers of pruned votes are not whole".to_owned()));
        if !report.is_damaged() && damage::is_certain() {
            report.problems.push("a block of a table fails its checksum".to_owned());
        }
        report
    }

    fn markers_are_sound(&self) -> bool {
        let (due, mut count) = (self.row_counts.lock().markers, 0);
        let is_sound = |(key, value): fjall::KvPair| match markers::read_key(&key) {
            Some((_, None)) => self.read_marker(&value).is_ok(),
            pointer => pointer.is_some(),
        };
        let mut rows = compact::rows(&self.markers).inspect(|_| count += 1);
        rows.all(|row| row.into_inner().map_err(read_error).is_ok_and(is_sound)) && count >= due
    }

    /// The logs that have lost a run where whole runs may have been pruned. Only the indexes can tell.
    fn lacking_indexed_entries(&self, is_indexed: bool) -> Vec<KeyId> {
        let mut thinned =
            Vec::from_iter(self.signers().into_iter().map(|signer| (signer, self.log(signer).state)));
        thinned.retain(|(_, state)| state.thinned > 0 && is_indexed);
        if thinned.is_empty() {
            return Vec::new();
        }
        let named =
            [(&self.names, Name::PREFIX), (&self.evaluations, 40)].into_iter().flat_map(|(index, prefix)| {
                compact::rows(index).map_while(move |row| place(&row.key().ok()?, prefix).ok())
            });
        let withdrawals = self.recalls.iter().map_while(|row| {
            let (key, value) = row.into_inner().ok()?;
            let slot = u32::from_be_bytes(*key.get(1..)?.first_chunk()?);
            Some((slot, recalled(if value.is_empty() { &key } else { &value }).ok()?))
        });
        let mut lacking = Vec::new();
        for (slot, position) in named.chain(withdrawals) {
            let log = thinned.iter().position(|(_, state)| state.slot == slot && position < state.thinned);
            if let Some(index) = log.filter(|_| !matches!(self.cell(slot, position), Ok(Cell::Entry(_)))) {
                lacking.push(thinned.swap_remove(index).0);
            }
        }
        lacking
    }
}

/// Whether all that is left before [`StoredLog::whole_from`] leads to the checkpoint. It visits the entries.
fn check_pruned_part(log: &StoredLog, mut visit: impl FnMut(u64, &[u8])) -> Result<bool, ReadError> {
    let end = log.whole_from();
    for start in (0..end).step_by(RUN as usize) {
        let run = start..end.min(start + RUN);
        if log.lacks_leaves(start)? {
            continue;
        }
        if run.end == start + RUN
            && log::root_over(&log.leaves(run.clone())?) != log.node(STORED_LEVEL, start / RUN)?
        {
            return Ok(false);
        }
        for position in run {
            log.entry(position)?.iter().for_each(|entry| visit(position, entry));
        }
    }
    for (level, index) in
        (STORED_LEVEL + 1..64).flat_map(|level| (0..end >> level).map(move |it| (level, it)))
    {
        let halves = log.node(level - 1, 2 * index)?.zip(log.node(level - 1, 2 * index + 1)?);
        let root = halves.and_then(|(left, right)| log::root_over(&[left, right]));
        if root.is_none() || root != log.node(level, index)? {
            return Ok(false);
        }
    }
    // The head's own hashes would hide those of the stored nodes and of the last leaves.
    let head = log.head_at(end)?.and_then(|head| head.root());
    let peaks = (STORED_LEVEL..64).rev().filter(|level| end >> level & 1 == 1);
    let mut hashes = peaks.map(|level| log.node(level, (end >> level) - 1)).collect::<Result<Vec<_>, _>>()?;
    hashes.extend(log::root_over(&log.leaves(end / RUN * RUN..end)?).map(Some));
    let root = hashes.into_iter().rev().reduce(|right, left| log::root_over(&[left?, right?]));
    Ok(head.is_some() && root == Some(head))
}

/// A log's pages from where it is whole, up to the first entry that is damaged.
pub(super) fn sound_pages(log: &StoredLog) -> impl Iterator<Item = VerifiedPage> {
    let mut start = log.whole_from();
    std::iter::from_fn(move || {
        let counts = (0..=PAGE_ENTRIES.ilog2()).rev().map(|bits| 1 << bits);
        let read = |count| log.page(start, count).ok()??.verify().ok();
        let page = counts.take_while(|_| start < log.size()).find_map(read)?;
        start = page.range().end;
        Some(page)
    })
}
