//! Stored logs.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use anyhow::{Result, ensure};
use attest_protocol::{
    KeyId, ReadError, encode,
    log::{Extension, Fork, Hash, Head, Log, Node},
};
use serde::{Deserialize, Serialize};

use super::{Db, Row, damaged, read_error};

/// What an entry costs on disk beyond its bytes and its index rows.
const ROW_BYTES: u64 = 32;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct State {
    pub slot: u32,
    pub head: Option<Head>,
    pub bytes: u64,
    pub fork: Option<Fork>,
}

/// One log as it was when it was asked for.
pub(crate) struct StoredLog<'a> {
    pub(super) db: &'a Db,
    pub(super) state: Option<Arc<State>>,
}

impl Db {
    pub(crate) fn log(&self, signer: KeyId) -> StoredLog<'_> {
        StoredLog { db: self, state: self.state(signer) }
    }

    /// The signers of all stored logs, in order.
    pub(crate) fn signers(&self) -> Vec<KeyId> {
        let mut signers: Vec<KeyId> = self.states.read().by_signer.keys().copied().collect();
        signers.sort();
        signers
    }

    /// Appends to a log. The caller keeps writers of logs apart.
    pub(crate) fn append(&self, extension: &Extension) -> Result<()> {
        let head = extension.head();
        let signer = head.checkpoint().signer();
        ensure!(self.log(signer).size() == extension.start(), "the log moved while it was being extended");
        let mut state = self.state_to_change(signer);
        let rows = self.index_rows(state.slot, extension.entries())?;
        state.bytes += extension.entries().map(|(_, entry)| entry.len() as u64 + ROW_BYTES).sum::<u64>();
        state.bytes += rows.len() as u64 * ROW_BYTES;
        state.head = Some(head);
        self.save(signer, state, extension.entries(), extension.nodes(), rows)
    }

    /// Keeps the proof that a signer forked. The caller keeps writers of logs apart.
    pub(crate) fn convict(&self, fork: &Fork) -> Result<()> {
        let state = State { fork: Some(fork.clone()), ..self.state_to_change(fork.signer()) };
        let counts = self.counts_with(&[], self.state(fork.signer()).is_none().into())?;
        let saved =
            self.commit_counted(counts, |batch| batch.insert(&self.logs, fork.signer().0, encode(&state)));
        // A full disk must not keep a cheat's votes alive.
        self.remember(fork.signer(), state);
        saved
    }

    /// Keeps retractions and revocations that lie beyond the end of a log that was cut back. They
    /// are in force at once, and the log grows over them.
    pub(super) fn keep_withdrawals(&self, signer: KeyId, entries: &BTreeMap<u64, Vec<u8>>) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        let state = self.state_to_change(signer);
        let entries = || entries.iter().map(|(at, entry)| (*at, entry.as_slice()));
        let rows = self.index_rows(state.slot, entries())?;
        self.save(signer, state, entries(), [], rows)
    }

    /// Writes a log's new state and what it rests on, all or nothing.
    fn save<'a>(
        &self,
        signer: KeyId,
        state: State,
        entries: impl Iterator<Item = (u64, &'a [u8])>,
        nodes: impl IntoIterator<Item = &'a Node>,
        rows: Vec<Row>,
    ) -> Result<()> {
        // A reader that meets an index row must be able to name its slot.
        self.states.write().by_slot.insert(state.slot, signer);
        let counts = self.counts_with(&rows, self.state(signer).is_none().into())?;
        self.commit_counted(counts, |batch| {
            for (position, entry) in entries {
                batch.insert(&self.entries, entry_key(state.slot, position), entry);
            }
            for node in nodes {
                batch.insert(&self.nodes, node_key(state.slot, node.level, node.index), node.hash.0);
            }
            rows.into_iter().for_each(|(keyspace, key, value)| batch.insert(keyspace, key, value));
            batch.insert(&self.logs, signer.0, encode(&state));
        })?;
        self.remember(signer, state);
        Ok(())
    }

    pub(super) fn state(&self, signer: KeyId) -> Option<Arc<State>> {
        self.states.read().by_signer.get(&signer).cloned()
    }

    fn state_to_change(&self, signer: KeyId) -> State {
        self.state(signer).map(Arc::unwrap_or_clone).unwrap_or_else(|| {
            let slot = self.states.read().by_slot.keys().max().map_or(0, |last| last + 1);
            State { slot, head: None, bytes: 0, fork: None }
        })
    }
}

impl StoredLog<'_> {
    /// How many entries are held.
    pub(crate) fn size(&self) -> u64 {
        self.head().map_or(0, Head::size)
    }

    /// About how much disk it takes.
    pub(crate) fn bytes(&self) -> u64 {
        self.state.as_ref().map_or(0, |state| state.bytes)
    }

    /// The proof that its signer forked, if there is one.
    pub(crate) fn fork(&self) -> Option<&Fork> {
        self.state.as_ref()?.fork.as_ref()
    }
}

impl Log for StoredLog<'_> {
    fn head(&self) -> Option<&Head> {
        self.state.as_ref()?.head.as_ref()
    }

    fn entries(&self, range: Range<u64>, mut bytes: usize) -> Result<Vec<Vec<u8>>, ReadError> {
        let Some(state) = self.state.as_ref().filter(|_| !range.is_empty()) else { return Ok(Vec::new()) };
        let keys = entry_key(state.slot, range.start)..entry_key(state.slot, range.end);
        let mut entries = Vec::new();
        for (position, row) in range.zip(self.db.entries.range(keys)) {
            let (key, entry) = row.into_inner().map_err(read_error)?;
            if *key != entry_key(state.slot, position) {
                return Err(damaged("an entry is missing"));
            }
            let Some(left) = bytes.checked_sub(entry.len()) else { break };
            bytes = left;
            entries.push(entry.to_vec());
        }
        Ok(entries)
    }

    fn node(&self, level: u8, index: u64) -> Result<Option<Hash>, ReadError> {
        let Some(state) = &self.state else { return Ok(None) };
        let found = self.db.nodes.get(node_key(state.slot, level, index)).map_err(read_error)?;
        found.map(|hash| (*hash).try_into().map(Hash).map_err(|_| damaged("a tree hash"))).transpose()
    }
}

pub(super) fn entry_key(slot: u32, position: u64) -> [u8; 12] {
    let mut key = [0; 12];
    key[..4].copy_from_slice(&slot.to_be_bytes());
    key[4..].copy_from_slice(&position.to_be_bytes());
    key
}

fn node_key(slot: u32, level: u8, index: u64) -> Vec<u8> {
    [&slot.to_be_bytes()[..], &[level], &index.to_be_bytes()].concat()
}
