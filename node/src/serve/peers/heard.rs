//! Which peers have said what they hold. Signing waits for that, and after a start or a wake so do verdicts.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use attest_protocol::{KeyId, sync::Tip};
use libp2p::PeerId;

use crate::{
    logs::{Checked, Logs},
    network::Peers,
};

/// The wake since which every host of published logs has been read or has failed, if there is one.
pub(crate) type HostsHeard = tokio::sync::watch::Sender<Option<u64>>;

#[derive(Default)]
pub(super) struct Heard {
    /// The number of the last wake.
    wake: u64,
    /// The peers that have been asked for their tips since they connected and since that wake.
    compared: BTreeSet<PeerId>,
    /// Those of them that gave their tips.
    answered: BTreeSet<PeerId>,
    /// The most that each connected peer has claimed of each of our own logs.
    copies: HashMap<PeerId, BTreeMap<KeyId, u64>>,
}

impl Heard {
    pub(super) fn wake(&self) -> u64 {
        self.wake
    }

    pub(super) fn woke(&mut self, wake: u64) {
        *self = Self { wake, ..Self::default() };
    }

    pub(super) fn forget(&mut self, peer: PeerId) {
        self.compared.remove(&peer);
        self.answered.remove(&peer);
        self.copies.remove(&peer);
    }

    /// Notes the end of a comparison that began after that wake.
    pub(super) fn compared(&mut self, peer: PeerId, wake: u64, has_answered: bool) {
        if wake == self.wake {
            self.compared.insert(peer);
            self.answered.extend(has_answered.then_some(peer));
        }
    }

    /// Notes a peer's tip of one of our own logs.
    pub(super) fn copy(&mut self, peer: PeerId, tip: &Tip) {
        let most = self.copies.entry(peer).or_default().entry(tip.signer).or_default();
        *most = tip.size.max(*most);
    }

    /// Whether each configured peer has failed to connect, or has given its tips and all that they claim.
    pub(super) fn has_all_news(&self, peers: &Peers, claimants: &BTreeSet<PeerId>) -> bool {
        let is_heard = |peer: PeerId| self.answered.contains(&peer) && !claimants.contains(&peer);
        peers.wake == self.wake
            && peers.configured.iter().all(|known| match known.peer {
                Some(peer) if peers.connected.contains_key(&peer) => {
                    is_heard(peer) || known.problem.is_some() && self.compared.contains(&peer)
                }
                _ => known.problem.is_some(),
            })
    }

    /// How far the log of our key has been compared with its copies.
    pub(super) fn checked(&mut self, peers: &Peers, own: KeyId, logs: &Logs) -> Checked {
        self.copies.retain(|peer, _| peers.connected.contains_key(peer));
        self.compared.retain(|peer| peers.connected.contains_key(peer));
        self.answered.retain(|peer| peers.connected.contains_key(peer));
        let compared = |peer: Option<PeerId>| peer.is_some_and(|peer| self.compared.contains(&peer));
        let tried = peers.configured.iter().all(|known| compared(known.peer) || known.problem.is_some());
        let copies = || self.copies.values().flatten();
        Checked {
            reachable: tried && peers.connected.keys().all(|peer| self.compared.contains(peer)),
            follower: copies().any(|(signer, _)| *signer == own),
            // A claim stands even if fetching it failed once: signing over it could not be undone.
            owed: copies().any(|(signer, size)| *size > logs.db().log(*signer).size()),
        }
    }
}
