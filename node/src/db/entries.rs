//! Where an entry's bytes lie. Each whole group of a log is packed into `runs`. The entries after the last
//! group, and large ones, have a row each in `entries`.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `entries` | slot, position | the original bytes |
//! | `runs` | slot, the run's first position | see `run` |
//! | `runs` | slot, the group's first position, `d` | its dictionary, unless that is empty |

use std::{
    collections::HashMap,
    num::NonZeroUsize,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use anyhow::Result;
use attest_protocol::ReadError;
use fjall::{Readable, Slice, Snapshot};
use lru::LruCache;
use parking_lot::Mutex;
use zstd::zstd_safe::DCtx;

use super::{
    Db, damaged,
    keys::{entry_key, position_in},
    read_error,
    run::{self, Cell, GROUP, Packed, RUN, Run},
    writes::Writes,
};

/// Runs that stay unpacked, which is 3 MB of usual ones. A closure's votes lie close together.
const UNPACKED: NonZeroUsize = NonZeroUsize::MIN.saturating_add(127);
/// Idle decoders that are kept, of 100 kB each.
const DECODERS: usize = 8;

type Aged = (u64, Arc<Run>);

/// The runs that were read last.
pub(super) struct Unpacked {
    /// Rises when runs have been rewritten.
    age: AtomicU64,
    runs: Mutex<LruCache<[u8; 12], Aged>>,
    decoders: Mutex<Vec<DCtx<'static>>>,
}

impl Unpacked {
    pub(super) fn new() -> Self {
        Self { age: AtomicU64::new(0), runs: Mutex::new(LruCache::new(UNPACKED)), decoders: Mutex::default() }
    }

    pub(super) fn forget(&self) {
        self.age.fetch_add(1, Ordering::SeqCst);
    }

    fn unpack(&self, frame: &[u8], dictionary: Option<&Slice>) -> Result<Run, ReadError> {
        let idle = self.decoders.lock().pop();
        let mut zstd =
            idle.or_else(DCtx::try_create).ok_or_else(|| ReadError("memory has run out".into()))?;
        let run = Run::unpack(frame, dictionary.map_or(&[], |it| it), &mut zstd);
        let mut decoders = self.decoders.lock();
        if decoders.len() < DECODERS {
            decoders.push(zstd);
        }
        run.ok_or_else(|| damaged("a run of entries is unreadable"))
    }
}

impl Db {
    /// What is stored for a position. It is never [`Cell::Apart`].
    pub(super) fn cell(&self, slot: u32, position: u64) -> Result<Cell, ReadError> {
        let (key, age) = (entry_key(slot, position / RUN * RUN), self.unpacked.age.load(Ordering::SeqCst));
        let known = self.unpacked.runs.lock().get(&key).filter(|it| it.0 == age).map(|it| it.1.clone());
        // Any other cell may be changing at this moment.
        if let Some(entry @ Cell::Entry(_)) = known.map(|run| run.cell(position)) {
            return Ok(entry);
        }
        let now = self.fjall.snapshot();
        let mut cell = Cell::Gone;
        if let Some(frame) = now.get(&self.runs, key).map_err(read_error)? {
            let run = self.unpacked.unpack(&frame, self.dictionary(&now, slot, position)?.as_ref())?;
            cell = run.cell(position);
            let _evicted = self.unpacked.runs.lock().push(key, (age, run.into()));
        }
        if matches!(cell, Cell::Entry(_) | Cell::Leaf(_)) {
            return Ok(cell);
        }
        match now.get(&self.entries, entry_key(slot, position)).map_err(read_error)? {
            Some(entry) => Ok(Cell::Entry(entry.to_vec())),
            None if cell == Cell::Apart => Err(damaged("an entry is missing")),
            None => Ok(Cell::Gone),
        }
    }

    fn dictionary(&self, now: &Snapshot, slot: u32, position: u64) -> Result<Option<Slice>, ReadError> {
        now.get(&self.runs, dictionary_key(slot, position / GROUP * GROUP)).map_err(read_error)
    }

    /// The first position of the first group from `start` on that has a run.
    pub(super) fn next_group(&self, slot: u32, start: u64) -> Result<Option<u64>, ReadError> {
        let first = self.runs.range(entry_key(slot, start)..entry_key(slot, u64::MAX)).next();
        first.map(|row| Ok(position_in(&row.key().map_err(read_error)?) / GROUP * GROUP)).transpose()
    }
}

impl Writes<'_> {
    /// The cells from a group's first position up to `end`. Their rows go, but for those of large entries.
    pub(super) fn take_group(&mut self, start: u64, end: u64) -> Result<Vec<Cell>, ReadError> {
        let (db, slot, mut cells) = (self.db, self.state.slot, Vec::new());
        let dictionary = db.dictionary(&db.fjall.snapshot(), slot, start)?;
        dictionary.iter().for_each(|old| self.remove_run(&dictionary_key(slot, start), old.len()));
        for first in (start..end).step_by(RUN as usize) {
            let frame = db.runs.get(entry_key(slot, first)).map_err(read_error)?;
            frame.iter().for_each(|old| self.remove_run(&entry_key(slot, first), old.len()));
            let run = frame.map(|frame| db.unpacked.unpack(&frame, dictionary.as_ref())).transpose()?;
            for position in first..end.min(first + RUN) {
                let cell = run.as_ref().map_or(Cell::Gone, |run| run.cell(position));
                let is_own_row = cell == Cell::Gone && position >= self.state.packed;
                cells.push(if is_own_row { self.take_row(position)? } else { cell });
            }
        }
        Ok(cells)
    }

    fn take_row(&mut self, position: u64) -> Result<Cell, ReadError> {
        let entry = self.db.entries.get(entry_key(self.state.slot, position)).map_err(read_error)?;
        let entry = entry.ok_or_else(|| damaged("an entry is missing"))?;
        if entry.len() > run::ENTRY_BYTES {
            return Ok(Cell::Apart);
        }
        self.remove_row(position, entry.len());
        Ok(Cell::Entry(entry.to_vec()))
    }

    /// Packs the cells from a group's first position on.
    pub(super) fn put_group(&mut self, start: u64, cells: &[Cell]) -> Result<()> {
        self.put_packed(start, run::pack(cells)?);
        Ok(())
    }

    fn put_packed(&mut self, start: u64, (dictionary, frames): Packed) {
        let slot = self.state.slot;
        let keys = (start..).step_by(RUN as usize).map(|first| Slice::from(entry_key(slot, first)));
        let frames = keys.zip(frames).filter_map(|(key, frame)| Some((key, frame?)));
        let dictionary = (!dictionary.is_empty()).then(|| (dictionary_key(slot, start).into(), dictionary));
        for (key, value) in frames.chain(dictionary) {
            self.counts.runs += 1;
            self.charge(value.len());
            self.runs.insert(key, Some(value.into()));
        }
    }

    /// The cell for an entry that has none yet. A large one gets its row.
    pub(super) fn cell_for(&mut self, position: u64, entry: &[u8]) -> Cell {
        if entry.len() <= run::ENTRY_BYTES {
            return Cell::Entry(entry.to_vec());
        }
        self.put_row(position, entry);
        Cell::Apart
    }

    pub(super) fn put_row(&mut self, position: u64, entry: &[u8]) {
        self.counts.entries += 1;
        self.charge(entry.len());
        self.entries.insert(entry_key(self.state.slot, position).into(), Some(entry.into()));
    }

    pub(super) fn remove_row(&mut self, position: u64, length: usize) {
        self.counts.entries = self.counts.entries.saturating_sub(1);
        self.refund(length);
        self.entries.insert(entry_key(self.state.slot, position).into(), None);
    }

    fn remove_run(&mut self, key: &[u8], length: usize) {
        self.counts.runs = self.counts.runs.saturating_sub(1);
        self.refund(length);
        self.runs.insert(key.into(), None);
    }

    /// Stores entries that follow the first `size` of the log, and packs each group that they complete.
    /// `packed` has some of those already, by their first positions.
    pub(super) fn put_entries(
        &mut self,
        size: u64,
        entries: &[&[u8]],
        mut packed: HashMap<u64, Packed>,
    ) -> Result<()> {
        let (end, mut entries) = (size + entries.len() as u64, (size..).zip(entries));
        while self.state.packed + GROUP <= end {
            let start = self.state.packed;
            if let Some(packed) = packed.remove(&start) {
                let apart =
                    entries.by_ref().take(GROUP as usize).filter(|(_, it)| it.len() > run::ENTRY_BYTES);
                apart.for_each(|(position, entry)| self.put_row(position, entry));
                self.put_packed(start, packed);
            } else {
                let mut cells = match start < size {
                    true => self.take_group(start, size.min(start + GROUP))?,
                    false => Vec::new(),
                };
                for (position, entry) in entries.by_ref().take(GROUP as usize - cells.len()) {
                    cells.push(self.cell_for(position, entry));
                }
                self.put_group(start, &cells)?;
            }
            self.state.packed += GROUP;
        }
        entries.for_each(|(position, entry)| self.put_row(position, entry));
        Ok(())
    }
}

fn dictionary_key(slot: u32, start: u64) -> [u8; 13] {
    let key = entry_key(slot, start);
    std::array::from_fn(|at| key.get(at).copied().unwrap_or(b'd'))
}
