//! Noticing rows that are gone. fjall has checksums on its tables and none on the lists of them, so it
//! can drop a table without an error, and a retraction with it. So each batch says in `meta/rows` how many
//! rows there are at least.

use std::sync::atomic::Ordering;

use anyhow::Result;
use attest_protocol::{ReadError, decode, encode, log::STORED_LEVEL};
use fjall::{Keyspace, OwnedWriteBatch, Slice};
use serde::{Deserialize, Serialize};

use super::{Db, damaged, read_error};

const KEY: &str = "rows";

/// The rows of tree hashes follow from the logs' sizes. In format 1, so do those of entries.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct RowCounts {
    pub logs: u64,
    pub entries: u64,
    pub runs: u64,
    pub markers: u64,
    pub marker_bytes: u64,
    pub prunings: u64,
    names: u64,
    recalls: u64,
    evaluations: u64,
}

impl RowCounts {
    /// Counts a row of an index.
    pub(super) fn add(&mut self, (index, key, _): &(&Keyspace, Slice, Slice)) -> Result<(), ReadError> {
        // Only withdrawals are written twice, when a log grows over those that were kept.
        let is_new = &**index.name() != "recalls" || !index.contains_key(key).map_err(read_error)?;
        *self.of(index) += u64::from(is_new);
        Ok(())
    }

    pub(super) fn remove(&mut self, (index, ..): &(&Keyspace, Slice, Slice)) {
        *self.of(index) = self.of(index).saturating_sub(1);
    }

    fn of(&mut self, index: &Keyspace) -> &mut u64 {
        match &**index.name() {
            "names" => &mut self.names,
            "recalls" => &mut self.recalls,
            _ => &mut self.evaluations,
        }
    }
}

impl Db {
    /// What is missing of the rows that were written.
    pub(super) fn losses(&self) -> Result<Vec<String>, ReadError> {
        let counts = self.saved_row_counts()?.unwrap_or_default();
        *self.row_counts.lock() = counts;
        self.has_markers.store(counts.markers > 0, Ordering::SeqCst);
        let states = self.states.read();
        let sizes = || states.by_signer.values().map(|state| state.size());
        let nodes = sizes().flat_map(|size| (STORED_LEVEL..64).map(move |level| size >> level));
        let expected = [
            (&self.logs, counts.logs),
            (&self.entries, if self.format == 1 { sizes().sum() } else { counts.entries }),
            (&self.runs, counts.runs),
            (&self.markers, counts.markers),
            (&self.nodes, nodes.sum()),
            (&self.names, counts.names),
            (&self.recalls, counts.recalls),
            (&self.evaluations, counts.evaluations),
        ];
        // The estimate counts a row once for each time that it was written, so it is never too low.
        let short = expected.into_iter().filter(|(table, rows)| (table.approximate_len() as u64) < *rows);
        let short = short.map(|(table, _)| format!("the table `{}` lacks rows", table.name()));
        // The journal's checksums leave out its batch numbers, and fjall panics once it runs out of those.
        let others = [
            (self.lacked_keyspace, "a table is missing"),
            (self.fjall.seqno() >> 48 > 0, "the journal is misnumbered"),
        ];
        Ok(short.chain(others.into_iter().filter(|(is, _)| *is).map(|(_, what)| what.to_owned())).collect())
    }

    /// Gives counts to a database of a release that kept none.
    pub(super) fn count_rows_once(&self) -> Result<()> {
        if self.saved_row_counts()?.is_some() {
            return Ok(());
        }
        let rows = |table: &Keyspace| table.len().map(|rows| rows as u64).map_err(read_error);
        let counts = RowCounts {
            logs: rows(&self.logs)?,
            names: rows(&self.names)?,
            recalls: rows(&self.recalls)?,
            evaluations: rows(&self.evaluations)?,
            ..RowCounts::default()
        };
        self.commit_counted(counts, |_| {})
    }

    /// The counts of a database whose indexes are empty.
    pub(super) fn counts_unindexed(&self) -> RowCounts {
        RowCounts { names: 0, recalls: 0, evaluations: 0, ..*self.row_counts.lock() }
    }

    /// Writes a batch with the counts that hold after it. The caller keeps writers of logs apart.
    pub(super) fn commit_counted(
        &self,
        counts: RowCounts,
        fill: impl FnOnce(&mut OwnedWriteBatch),
    ) -> Result<()> {
        self.commit(|batch| {
            fill(batch);
            batch.insert(&self.meta, KEY, encode(&counts));
        })?;
        *self.row_counts.lock() = counts;
        Ok(())
    }

    fn saved_row_counts(&self) -> Result<Option<RowCounts>, ReadError> {
        let saved = self.meta.get(KEY).map_err(read_error)?;
        saved.map(|bytes| decode(&bytes).map_err(|_| damaged("the counts of rows"))).transpose()
    }
}
