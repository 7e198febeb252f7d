//! Stored logs.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
    sync::Arc,
};

use anyhow::{Result, ensure};
use attest_protocol::{
    KeyId, ReadError,
    log::{self, Extension, Fork, Hash, Head, Log, Node, VerifiedPage},
};

use super::{
    Db, State, damaged,
    keys::entry_key,
    read_error,
    run::{self, Cell, GROUP, Packed},
    writes::{Row, Writes},
};

/// One log as it was when it was asked for.
pub(crate) struct StoredLog<'a> {
    db: &'a Db,
    signer: KeyId,
    pub(super) state: Arc<State>,
}

/// The packed groups and the index rows of a page that starts here.
pub(crate) struct Prepared<'a> {
    start: u64,
    groups: HashMap<u64, Packed>,
    rows: Vec<Row<'a>>,
}

impl Db {
    pub(crate) fn log(&self, signer: KeyId) -> StoredLog<'_> {
        StoredLog { db: self, signer, state: self.state(signer).unwrap_or_default() }
    }

    /// The signers of all stored logs, in order.
    pub(crate) fn signers(&self) -> Vec<KeyId> {
        let mut signers: Vec<KeyId> = self.states.read().by_signer.keys().copied().collect();
        signers.sort();
        signers
    }

    /// Does most of the work of appending a long page, which needs no lock. So several logs catch up at once.
    pub(crate) fn prepare(&self, page: &VerifiedPage) -> Option<Prepared<'_>> {
        let (state, range) = (self.state(page.checkpoint().signer())?, page.range());
        if range.start != state.size() || range.end - range.start < GROUP {
            return None;
        }
        let first = range.start.next_multiple_of(GROUP);
        let entries =
            Vec::from_iter(page.entries().skip((first - range.start) as usize).map(|(_, entry)| entry));
        let groups = (first..).step_by(GROUP as usize).zip(entries.chunks_exact(GROUP as usize));
        let groups = groups.map(|(start, group)| Some((start, run::pack_entries(group).ok()?)));
        let (groups, rows) =
            (groups.collect::<Option<_>>()?, self.index_rows(state.slot, page.entries()).ok()?);
        Some(Prepared { start: range.start, groups, rows })
    }

    /// Appends to a log. The caller keeps writers of logs apart.
    pub(crate) fn append(&self, extension: &Extension) -> Result<()> {
        self.append_prepared(extension, None)
    }

    /// The same, with what was prepared for the extension's page.
    pub(crate) fn append_prepared(&self, extension: &Extension, prepared: Option<Prepared>) -> Result<()> {
        let head = extension.head();
        let signer = head.checkpoint().signer();
        let mut writes = self.writes(signer);
        ensure!(writes.state.size() == extension.start(), "the log moved while it was being extended");
        let (groups, rows) = match prepared.filter(|it| it.start == extension.start()) {
            Some(Prepared { groups, rows, .. }) => (groups, rows),
            None => (HashMap::new(), self.index_rows(writes.state.slot, extension.entries())?),
        };
        let entries = Vec::from_iter(extension.entries().map(|(_, entry)| entry));
        writes.put_entries(extension.start(), &entries, groups)?;
        extension.nodes().for_each(|node| writes.put_node(node));
        writes.put_index_rows(rows)?;
        writes.state.head = Some(head);
        writes.save(signer)
    }

    /// Keeps the proof that a signer forked. The caller keeps writers of logs apart.
    pub(crate) fn convict(&self, fork: &Fork) -> Result<()> {
        let mut writes = self.writes(fork.signer());
        writes.state.fork = Some(fork.clone());
        let state = writes.state.clone();
        // A full disk must not keep a cheat's votes alive.
        writes.save(fork.signer()).inspect_err(|_| self.remember(fork.signer(), state))
    }

    /// Keeps retractions and revocations that lie beyond the end of a log that was cut back. They
    /// are in force at once, and the log grows over them.
    pub(super) fn keep_withdrawals(&self, signer: KeyId, entries: &BTreeMap<u64, Vec<u8>>) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        let mut writes = self.writes(signer);
        entries.iter().for_each(|(position, entry)| writes.keep_withdrawal(*position, entry));
        writes.index(entries.iter().map(|(at, entry)| (*at, entry.as_slice())))?;
        writes.save(signer)
    }
}

impl Writes<'_> {
    /// Its row is not counted, since the log will grow over it.
    pub(super) fn keep_withdrawal(&mut self, position: u64, entry: &[u8]) {
        self.entries.insert(entry_key(self.state.slot, position).into(), Some(entry.into()));
    }

    pub(super) fn put_node(&mut self, node: &Node) {
        self.charge(size_of::<Hash>());
        let key = node_key(self.state.slot, node.level, node.index);
        self.rows.push((&self.db.nodes, key.into(), Some(node.hash.0.into())));
    }

    pub(super) fn remove_node(&mut self, level: u8, index: u64) {
        self.refund(size_of::<Hash>());
        self.rows.push((&self.db.nodes, node_key(self.state.slot, level, index).into(), None));
    }
}

impl StoredLog<'_> {
    /// How many entries have been checked. Some of those before [`Self::whole_from`] are no longer held.
    pub(crate) fn size(&self) -> u64 {
        self.state.size()
    }

    /// The position from which every entry is held.
    pub(crate) fn whole_from(&self) -> u64 {
        self.state.pruned
    }

    /// The position from which every pruned entry has left its leaf of the tree.
    pub(crate) fn leaves_from(&self) -> u64 {
        self.state.thinned
    }

    /// About how much disk it takes.
    pub(crate) fn bytes(&self) -> u64 {
        self.state.bytes
    }

    /// The proof that its signer forked, if there is one.
    pub(crate) fn fork(&self) -> Option<&Fork> {
        self.state.fork.as_ref()
    }

    /// An entry, unless it has been pruned or lies past the end.
    pub(crate) fn entry(&self, position: u64) -> Result<Option<Vec<u8>>, ReadError> {
        Ok(if let Cell::Entry(entry) = self.cell(position)? { Some(entry) } else { None })
    }

    fn cell(&self, position: u64) -> Result<Cell, ReadError> {
        if position >= self.size() {
            return Ok(Cell::Gone);
        }
        let cell = self.db.cell(self.state.slot, position)?;
        // The log may have been pruned or cut since it was asked for.
        let is_due = |from: fn(&State) -> u64| {
            let now = self.db.state(self.signer).unwrap_or_default();
            (from(&now)..now.size()).contains(&position)
        };
        match cell {
            Cell::Gone if is_due(|now| now.thinned) => Err(damaged("an entry is missing")),
            Cell::Leaf(_) if is_due(|now| now.pruned) => Err(damaged("an entry is missing")),
            cell => Ok(cell),
        }
    }
}

impl Log for StoredLog<'_> {
    fn head(&self) -> Option<&Head> {
        self.state.head.as_ref()
    }

    /// It also stops before an entry that was pruned.
    fn entries(&self, range: Range<u64>, mut bytes: usize) -> Result<Vec<Vec<u8>>, ReadError> {
        let mut entries = Vec::new();
        for position in range {
            let Some(entry) = self.entry(position)?.filter(|entry| entry.len() <= bytes) else { break };
            bytes -= entry.len();
            entries.push(entry);
        }
        Ok(entries)
    }

    fn leaves(&self, range: Range<u64>) -> Result<Vec<Hash>, ReadError> {
        let leaf = |position| match self.cell(position) {
            Ok(Cell::Entry(entry)) => Some(Ok(log::leaf(&entry))),
            Ok(Cell::Leaf(hash)) => Some(Ok(hash)),
            other => other.err().map(Err),
        };
        range.map_while(leaf).collect()
    }

    fn lacks_leaves(&self, position: u64) -> Result<bool, ReadError> {
        Ok(position < self.state.thinned && self.cell(position)? == Cell::Gone)
    }

    fn node(&self, level: u8, index: u64) -> Result<Option<Hash>, ReadError> {
        let Some(_) = self.head() else { return Ok(None) };
        let found = self.db.nodes.get(node_key(self.state.slot, level, index)).map_err(read_error)?;
        found.map(|hash| (*hash).try_into().map(Hash).map_err(|_| damaged("a tree hash"))).transpose()
    }
}

fn node_key(slot: u32, level: u8, index: u64) -> Vec<u8> {
    [&slot.to_be_bytes()[..], &[level], &index.to_be_bytes()].concat()
}
