//! Ending a stranger's turn. One page of a log is in flight at a time, and a transfer may be very slow,
//! so a stranger that trickles could keep a log set aside for an hour. It gives way if another peer has
//! the log too. Its time doubles whenever that happens, so that a slow link still gets a page through.

use std::{collections::HashMap, time::Instant};

use attest_protocol::KeyId;
use libp2p::PeerId;
use tokio::sync::oneshot;

use crate::{base::limits::PATIENCE, network::Peers};

/// With this many doublings, the largest page fits the slowest transfer.
const DOUBLINGS: u32 = 8;

#[derive(Default)]
pub(super) struct Turns {
    running: HashMap<KeyId, Turn>,
    /// By log and peer, the turns that were ended since a page of that log last came.
    ended: HashMap<(KeyId, PeerId), u32>,
}

struct Turn {
    peer: PeerId,
    began: Instant,
    _end: oneshot::Sender<()>,
}

impl Turns {
    /// Notes a fetch. The result is ready once that should be given up.
    pub(super) fn begin(&mut self, signer: KeyId, peer: PeerId) -> oneshot::Receiver<()> {
        let (end, ended) = oneshot::channel();
        self.running.insert(signer, Turn { peer, began: Instant::now(), _end: end });
        ended
    }

    pub(super) fn fetched(&mut self, signer: KeyId, delivered: bool) {
        self.running.remove(&signer);
        if delivered {
            self.ended.retain(|(log, _), _| *log != signer);
        }
    }

    /// Ends the turns that are over. `claims` are the logs to fetch, each with a peer that has it.
    pub(super) fn tend(&mut self, peers: &Peers, claims: impl Iterator<Item = (KeyId, PeerId)>) {
        self.ended.retain(|(_, peer), _| peers.connected.contains_key(peer));
        for (signer, other) in claims {
            let Some(Turn { peer, began, .. }) = self.running.get(&signer) else { continue };
            let card = peers.get(peer).and_then(|peer| peer.card.as_ref());
            let is_stranger = !peers.is_configured(*peer) && card.is_none_or(|card| card.signer() != signer);
            let key = (signer, *peer);
            let ended = self.ended.get(&key).copied().unwrap_or(0);
            if is_stranger && other != *peer && began.elapsed() > PATIENCE * (1 << ended) {
                self.running.remove(&signer);
                self.ended.insert(key, DOUBLINGS.min(ended + 1));
            }
        }
    }
}
