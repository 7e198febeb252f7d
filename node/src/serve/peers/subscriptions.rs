//! What the peers' feeds have told this node, and which peer pushes each log. `feed` says how that works.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use attest_protocol::{KeyId, sync::Tip, wire::DetailedTip};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::logs::Logs;

/// How long a later time that a tip tells of may take to come. A time comes down the tree in seconds a step.
const TIME_WITHIN: Duration = Duration::from_secs(30);

/// What this node's subscriptions share.
#[derive(Clone, Default)]
pub(super) struct Feeds {
    open: Arc<Mutex<HashMap<PeerId, Feed>>>,
    /// By log, the peer that is to push it.
    pushers: watch::Sender<BTreeMap<KeyId, PeerId>>,
}

/// A peer's tips, each with a time that it has told of and since when that is awaited.
type Feed = BTreeMap<KeyId, (DetailedTip, Option<(u64, Instant)>)>;

impl Feeds {
    pub(super) fn opened(&self, peer: PeerId) {
        self.open.lock().insert(peer, Feed::new());
    }

    pub(super) fn closed(&self, peer: PeerId) {
        self.open.lock().remove(&peer);
        self.relieve(peer, |_| true);
    }

    pub(super) fn has(&self, peer: PeerId) -> bool {
        self.open.lock().contains_key(&peer)
    }

    /// A peer's tips, unless it has no feed, or has a checkpoint or a time that only a comparison would bring.
    pub(super) fn tips(&self, peer: PeerId, logs: &Logs) -> Option<Vec<Tip>> {
        let ours = Vec::from_iter(logs.followed().into_iter().filter_map(|signer| logs.asking_tip(signer)));
        let (mut open, mut tips) = (self.open.lock(), Vec::new());
        let feed = open.get_mut(&peer)?;
        for ours in ours {
            let Some((theirs, awaited)) = feed.get_mut(&ours.tip().signer) else { continue };
            let later = (theirs.time() > ours.time()).then(|| (theirs.time(), Instant::now()));
            *awaited = awaited.filter(|(time, _)| *time > ours.time()).or(later);
            let lacks_time = awaited.is_some_and(|(_, since)| since.elapsed() > TIME_WITHIN);
            if !ours.tip().convicted && (lacks_time || theirs.known() > ours.known()) {
                return None;
            }
            tips.push(theirs.tip());
        }
        Some(tips)
    }

    /// Notes that a fetch from a peer brought entries before any push did.
    pub(super) fn was_first(&self, signer: KeyId, peer: PeerId) {
        let open = self.open.lock();
        if open.contains_key(&peer) {
            self.pushers.send_if_modified(|pushers| pushers.insert(signer, peer) != Some(peer));
        }
    }

    pub(super) fn pusher_changes(&self) -> watch::Receiver<BTreeMap<KeyId, PeerId>> {
        self.pushers.subscribe()
    }

    pub(super) fn pusher(&self, signer: KeyId) -> Option<PeerId> {
        self.pushers.borrow().get(&signer).copied()
    }

    /// Takes from a peer those of the logs that it pushes for which `is_over` holds.
    pub(super) fn relieve(&self, peer: PeerId, is_over: impl Fn(&KeyId) -> bool) {
        self.pushers.send_if_modified(|pushers| {
            let before = pushers.len();
            pushers.retain(|signer, pusher| *pusher != peer || !is_over(signer));
            pushers.len() < before
        });
    }

    pub(super) fn change(&self, peer: PeerId, change: impl FnOnce(&mut Feed)) {
        self.open.lock().get_mut(&peer).map(change);
    }
}
