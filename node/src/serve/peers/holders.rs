//! Which part of each followed log each peer says that it can serve.

use std::{collections::BTreeMap, num::NonZeroUsize, ops::Range, sync::Arc};

use attest_protocol::{KeyId, wire::DetailedTip};
use libp2p::PeerId;
use lru::LruCache;
use parking_lot::Mutex;

use crate::logs::Logs;

/// Peers for which that is remembered. One that leaves is forgotten.
const PEERS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1023);

type Held = BTreeMap<KeyId, Range<u64>>;

#[derive(Clone)]
pub(super) struct Holders(Arc<Mutex<LruCache<PeerId, Held>>>);

impl Holders {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(LruCache::sparse(PEERS))))
    }

    pub(super) fn note(&self, peer: PeerId, tips: &[DetailedTip], logs: &Logs) {
        let followed = tips.iter().filter(|tip| logs.follows(tip.tip().signer));
        let held = Vec::from_iter(followed.map(|tip| (tip.tip().signer, tip.whole_from()..tip.tip().size)));
        self.0.lock().get_or_insert_mut(peer, Held::new).extend(held);
    }

    pub(super) fn forget(&self, peer: PeerId) {
        self.0.lock().pop(&peer);
    }

    /// The position from which a peer holds every entry of a log.
    pub(super) fn whole_from(&self, peer: PeerId, signer: KeyId) -> u64 {
        self.0.lock().peek(&peer).and_then(|held| held.get(&signer)).map_or(0, |held| held.start)
    }

    /// The peers that hold all of these entries.
    pub(super) fn of(&self, signer: KeyId, wanted: &Range<u64>) -> Vec<PeerId> {
        let holds = |held: &Held| {
            held.get(&signer).is_some_and(|it| it.start <= wanted.start && wanted.end <= it.end)
        };
        self.0.lock().iter().filter(|(_, held)| holds(held)).map(|(peer, _)| *peer).collect()
    }
}
