//! One change to a log: its rows, and what they do to the counts of rows and to the log's size on disk.

use std::collections::BTreeMap;

use anyhow::Result;
use attest_protocol::{KeyId, encode};
use fjall::{Keyspace, Slice};

use super::{Db, State, keys::position_in, row_counts::RowCounts};

/// What a row of `entries`, `runs` or `nodes` costs on disk beyond its value.
const ROW_BYTES: u64 = 32;

pub(super) type Row<'a> = (&'a Keyspace, Slice, Slice);

/// The caller keeps writers of logs apart from when it is made until it is saved.
pub(super) struct Writes<'a> {
    pub db: &'a Db,
    pub state: State,
    pub counts: RowCounts,
    /// Each of these keys comes once. They are written in this order, and last.
    pub rows: Vec<(&'a Keyspace, Slice, Option<Slice>)>,
    /// Rows of `entries` and of `runs`. The last change to a key stands.
    pub entries: BTreeMap<Slice, Option<Slice>>,
    pub runs: BTreeMap<Slice, Option<Slice>>,
}

impl Db {
    pub(super) fn writes(&self, signer: KeyId) -> Writes<'_> {
        let (mut counts, known) = (*self.row_counts.lock(), self.state(signer));
        counts.logs += u64::from(known.is_none());
        let state = known.map(std::sync::Arc::unwrap_or_clone).unwrap_or_else(|| {
            let slot = self.states.read().by_slot.keys().max().map_or(0, |last| last + 1);
            State { slot, ..State::default() }
        });
        Writes { db: self, state, counts, rows: Vec::new(), entries: BTreeMap::new(), runs: BTreeMap::new() }
    }
}

impl Writes<'_> {
    /// Accounts for a new row with a value of this length.
    pub(super) fn charge(&mut self, length: usize) {
        self.state.bytes += length as u64 + ROW_BYTES;
    }

    pub(super) fn refund(&mut self, length: usize) {
        self.state.bytes = self.state.bytes.saturating_sub(length as u64 + ROW_BYTES);
    }

    /// Writes the log's new state and what it rests on, all or nothing.
    pub(super) fn save(self, signer: KeyId) -> Result<()> {
        let Self { db, state, counts, rows, entries, runs } = self;
        let before = db.state(signer).unwrap_or_default();
        // A reader that meets an index row must be able to name its slot, and one that misses an entry to tell why.
        db.states.write().by_slot.insert(state.slot, signer);
        if state.pruned > before.pruned || state.size() < before.size() {
            db.remember(signer, state.clone());
        }
        let rewrites = runs.keys().any(|key| position_in(key) < before.pruned.max(before.packed));
        let entries = entries.into_iter().map(|(key, value)| (&db.entries, key, value));
        let runs = runs.into_iter().map(|(key, value)| (&db.runs, key, value));
        db.commit_counted(counts, |batch| {
            for (table, key, value) in entries.chain(runs).chain(rows) {
                match value {
                    Some(value) => batch.insert(table, key, value),
                    None => batch.remove(table, key),
                }
            }
            batch.insert(&db.logs, signer.0, encode(&state));
        })?;
        if rewrites {
            db.unpacked.forget();
        }
        if state.size() < before.size() {
            db.parsed.forget();
        }
        db.remember(signer, state);
        Ok(())
    }
}
