//! An honest node's signing, which waits for as long as the protocol's guard objects.

use std::collections::{BTreeSet, VecDeque};

use attest_protocol::{
    KeyId,
    sync::{Guard, Objection, Tip},
};

use super::{disk::Disk, scenario::Signing};

pub(super) struct Signer {
    keys: BTreeSet<KeyId>,
    /// Milliseconds that it waits after a restore.
    wait: u64,
    guard: Guard,
    followers: BTreeSet<usize>,
    /// Work that is not signed yet. After a crash or a restore it is done again.
    pub waiting: VecDeque<Signing>,
}

impl Signer {
    pub(super) fn new(keys: BTreeSet<KeyId>, wait: u64) -> Self {
        Self { keys, wait, guard: Guard::new(false), followers: BTreeSet::new(), waiting: VecDeque::new() }
    }

    pub(super) fn keys(&self) -> &BTreeSet<KeyId> {
        &self.keys
    }

    pub(super) fn restart(&mut self, disk: &Disk) {
        (self.guard, self.followers) = (Guard::new(disk.is_restored), BTreeSet::new());
    }

    pub(super) fn hear(&mut self, peer: usize, tips: &[Tip]) {
        for tip in tips.iter().filter(|tip| self.keys.contains(&tip.signer)) {
            self.guard.claim(tip.signer, tip.size);
            self.followers.insert(peer);
        }
    }

    pub(super) fn lose(&mut self, peer: usize) {
        self.followers.remove(&peer);
    }

    /// The next thing to sign, if that is safe now.
    pub(super) fn next(&mut self, now: u64, disk: &mut Disk) -> Option<Signing> {
        self.guard.tick(now, !self.followers.is_empty());
        let key = self.waiting.front()?.key.id();
        // Liars boast of every log. Once only their word is in the way, the operator runs `db resume`.
        let objection = self.guard.objection(key, &disk.extent(key), self.wait);
        if !matches!(objection, None | Some(Objection::Claimed(_))) {
            return None;
        }
        self.guard.release();
        disk.is_restored = false;
        self.waiting.pop_front()
    }
}
