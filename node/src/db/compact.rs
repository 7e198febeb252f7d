//! Giving the space of removed rows back to the file system. fjall would do so only as new rows push old ones down.

use std::{
    ops::Bound,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use fjall::Keyspace;

use super::{Db, write_error};

/// fjall deletes a journal once each table holds a row as new as its last write there. Compaction drops
/// removals, so this row stays in their place. No prefix that is looked up matches its key.
const NEWEST: &[u8] = &[0xff];
/// A flush that has failed never ends.
const FLUSHES_WITHIN: Duration = Duration::from_secs(60);

impl Db {
    /// Rewrites the tables of the logs. Readers and writers go on meanwhile.
    pub(crate) fn compact(&self) -> Result<()> {
        let tables = [&self.entries, &self.runs, &self.names, &self.nodes, &self.markers, &self.evaluations];
        tables.into_iter().try_for_each(|table| self.compact_table(table))
    }

    pub(super) fn compact_table(&self, table: &Keyspace) -> Result<()> {
        table.insert(NEWEST, []).map_err(write_error)?;
        flush(table)?;
        // Of values that lie apart from their keys, one pass learns which are dead, and the next lets them go.
        for _ in 0..=u8::from(table.is_kv_separated()) {
            self.release_old_versions()?;
            table.major_compact().context("cannot compact the database")?;
        }
        self.release_old_versions()
    }

    /// fjall finds out which rows and files no reader needs whenever it flushes any table.
    fn release_old_versions(&self) -> Result<()> {
        self.meta.insert("flushed", []).map_err(write_error)?;
        flush(&self.meta)
    }
}

/// All rows of a table that may have been compacted.
pub(super) fn rows(table: &Keyspace) -> impl Iterator<Item = fjall::Guard> + use<> {
    table.range(..NEWEST).chain(table.range::<&[u8], _>((Bound::Excluded(NEWEST), Bound::Unbounded)))
}

fn flush(table: &Keyspace) -> Result<()> {
    let start = Instant::now();
    table.rotate_memtable().map_err(write_error)?;
    while table.sealed_memtable_count() > 0 && start.elapsed() < FLUSHES_WITHIN {
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}
