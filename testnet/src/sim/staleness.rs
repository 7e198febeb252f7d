//! The promise that no vote counts once a checkpoint that the node has seen takes it away.
//!
//! It knows what every signer signed, and which checkpoints each node verified and when.

use std::collections::{BTreeMap, BTreeSet};

use attest_protocol::{
    KeyId,
    log::{Checkpoint, Hash},
    record::Entry,
    trust::Vote,
};

/// Milliseconds for which a vote may go on counting.
pub(super) const GRACE: u64 = 5000;

#[derive(Default)]
pub(super) struct Staleness {
    /// By signer and position.
    withdrawals: BTreeMap<KeyId, BTreeMap<u64, Entry>>,
    /// The histories of a liar that each of its roots is in.
    sides: BTreeMap<(KeyId, Hash), BTreeSet<usize>>,
    /// By node and signer, the size and root of each checkpoint, with when it was first seen.
    seen: BTreeMap<(usize, KeyId), BTreeMap<(u64, Hash), u64>>,
}

impl Staleness {
    /// Notes an entry of a signer with one history.
    pub(super) fn signed(&mut self, signer: KeyId, position: u64, entry: &[u8]) {
        if let Ok(entry @ (Entry::Retraction(_) | Entry::Revocation(_))) = Entry::parse(entry) {
            self.withdrawals.entry(signer).or_default().insert(position, entry);
        }
    }

    pub(super) fn lied(&mut self, side: usize, checkpoint: &Checkpoint) {
        self.sides.entry((checkpoint.signer(), checkpoint.root())).or_default().insert(side);
    }

    /// Returns whether the checkpoint is new to the node.
    pub(super) fn saw(&mut self, node: usize, checkpoint: &Checkpoint, now: u64) -> bool {
        let seen = self.seen.entry((node, checkpoint.signer())).or_default();
        *seen.entry((checkpoint.size(), checkpoint.root())).or_insert(now) == now
    }

    pub(super) fn restored(&mut self, node: usize) {
        self.seen.retain(|(other, _), _| *other != node);
    }

    /// Whether a node has known for longer than the grace of what takes a vote away.
    pub(super) fn is_void(&self, node: usize, vote: &Vote, now: u64) -> bool {
        let seen = self.seen.get(&(node, vote.signer())).into_iter().flatten();
        let seen =
            Vec::from_iter(seen.filter(|(_, at)| **at + GRACE <= now).map(|(checkpoint, _)| *checkpoint));
        let only_in = |side| {
            seen.iter().any(|(_, root)| {
                self.sides.get(&(vote.signer(), *root)).is_some_and(|it| it.iter().eq([&side]))
            })
        };
        let size = seen.last().map_or(0, |(size, _)| *size);
        let mut covered = self.withdrawals.get(&vote.signer()).into_iter().flat_map(|all| all.range(..size));
        (only_in(0) && only_in(1))
            || covered.any(|(_, entry)| match entry {
                Entry::Retraction(retraction) => retraction.position == vote.position(),
                Entry::Revocation(revocation) => revocation.keep <= vote.position(),
                _ => false,
            })
    }
}
