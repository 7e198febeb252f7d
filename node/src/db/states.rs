//! What the database knows of each log as a whole, which it keeps in memory too.

use std::{collections::HashMap, sync::Arc};

use attest_protocol::{
    KeyId, ReadError,
    log::{Fork, Head},
};
use serde::{Deserialize, Serialize};

use super::{Db, damaged};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct State {
    pub slot: u32,
    pub head: Option<Head>,
    /// About how much disk the log takes.
    pub bytes: u64,
    pub fork: Option<Fork>,
    /// The whole groups before this position are packed.
    #[serde(default)]
    pub packed: u64,
    /// Entries before this position may have been pruned.
    #[serde(default)]
    pub pruned: u64,
    /// Before this position, a run whose entries were all pruned has left no leaves.
    #[serde(default)]
    pub thinned: u64,
}

/// The `logs` keyspace.
#[derive(Default)]
pub(super) struct States {
    pub by_signer: HashMap<KeyId, Arc<State>>,
    pub by_slot: HashMap<u32, KeyId>,
}

impl State {
    pub(super) fn size(&self) -> u64 {
        self.head.as_ref().map_or(0, Head::size)
    }
}

impl Db {
    pub(super) fn state(&self, signer: KeyId) -> Option<Arc<State>> {
        self.states.read().by_signer.get(&signer).cloned()
    }

    pub(super) fn remember(&self, signer: KeyId, state: State) {
        let mut states = self.states.write();
        states.by_slot.insert(state.slot, signer);
        states.by_signer.insert(signer, Arc::new(state));
    }

    /// The signer that has this number here.
    pub(crate) fn signer_in(&self, slot: u32) -> Result<KeyId, ReadError> {
        self.states.read().by_slot.get(&slot).copied().ok_or_else(|| damaged("a log is missing"))
    }

    /// A signer's number here. It changes only in a repair.
    pub(crate) fn slot(&self, signer: KeyId) -> Option<u32> {
        let states = self.states.read();
        let first_append = || states.by_slot.iter().find(|(_, key)| **key == signer).map(|(slot, _)| *slot);
        states.by_signer.get(&signer).map(|state| state.slot).or_else(first_append)
    }
}
