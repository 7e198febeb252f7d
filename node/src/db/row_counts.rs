//! Noticing rows that are gone. fjall has checksums on its tables and none on the lists of them, so it
//! can drop a table without an error, and a retraction with it. Logs and indexes only grow, so each
//! batch says in `meta/rows` how many rows there are at least.

use anyhow::Result;
use attest_protocol::{
    ReadError, decode, encode,
    log::{Head, STORED_LEVEL},
};
use fjall::{Keyspace, OwnedWriteBatch};
use serde::{Deserialize, Serialize};

use super::{Db, Row, damaged, read_error};

const KEY: &str = "rows";

/// The rows of entries and tree hashes follow from the logs' sizes.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct RowCounts {
    logs: u64,
    names: u64,
    recalls: u64,
    evaluations: u64,
}

impl Db {
    /// What is missing of the rows that were written.
    pub(super) fn losses(&self) -> Result<Vec<String>, ReadError> {
        let counts = self.saved_row_counts()?.unwrap_or_default();
        *self.row_counts.lock() = counts;
        let states = self.states.read();
        let sizes = || states.by_signer.values().filter_map(|state| state.head.as_ref()).map(Head::size);
        let nodes = sizes().flat_map(|size| (STORED_LEVEL..64).map(move |level| size >> level));
        let expected = [
            (&self.logs, counts.logs),
            (&self.entries, sizes().sum()),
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
        };
        self.commit_counted(counts, |_| {})
    }

    /// The counts once these index rows, and this many more logs, have been written.
    pub(super) fn counts_with(&self, rows: &[Row], new_logs: u64) -> Result<RowCounts, ReadError> {
        let mut counts = *self.row_counts.lock();
        counts.logs += new_logs;
        for (table, key, _) in rows {
            // Only withdrawals are written twice, when a log grows over those that a repair kept.
            match &**table.name() {
                "names" => counts.names += 1,
                "recalls" => counts.recalls += u64::from(!table.contains_key(key).map_err(read_error)?),
                _ => counts.evaluations += 1,
            }
        }
        Ok(counts)
    }

    /// The counts of a database whose indexes are empty.
    pub(super) fn counts_unindexed(&self) -> RowCounts {
        RowCounts { logs: self.states.read().by_signer.len() as u64, ..RowCounts::default() }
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
