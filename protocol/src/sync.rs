//! Catching up, as a state machine: events and the time go in, actions come out.
//!
//! Peers swap [`Tip`]s when they connect, on a timer, and when one has learnt something that
//! gossip did not carry. A tip is only a claim. Where it differs from ours we fetch a page, which
//! proves itself; a claim that yields nothing is forgotten. One page of a log is in flight at a
//! time, and the peers that claim more take turns, so a slow or lying one only delays.

mod extent;
mod freshness;
mod guard;
mod page_size;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

pub use self::{
    extent::Extent,
    freshness::{Doubt, Freshness},
    guard::{Guard, Objection},
    page_size::PageSize,
};
use crate::{KeyId, log::Hash};

/// Milliseconds between comparisons with one peer. Gossip normally gets there first.
const COMPARE_EVERY: u64 = 10_000;
/// Pages in flight at once, each of which may take 4 MiB.
const FETCHES: usize = 8;

/// How much of one log a node says it holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tip {
    /// Whose log.
    pub signer: KeyId,
    /// How many entries.
    pub size: u64,
    /// The root over them, unless there are none or it is not known.
    pub root: Option<Hash>,
    /// Whether the node holds proof that the signer forked.
    pub convicted: bool,
}

/// The node's own logs, as far as syncing needs them.
pub trait Holdings {
    /// Our tip of a log, if we follow it.
    fn tip(&self, signer: KeyId) -> Option<Tip>;
    /// Our root over the first `size` entries of a log, if we hold that many.
    fn root_at(&self, signer: KeyId, size: u64) -> Option<Hash>;
    /// Whether we would store more of this log.
    fn has_room(&self, signer: KeyId) -> bool;

    /// Whether a log without room should still be fetched from, to get a checkpoint that shows it to be longer.
    fn wants_checkpoint(&self, _signer: KeyId) -> bool {
        false
    }
}

/// Something that happened, with peers of type `P`.
#[derive(Debug, Clone)]
pub enum Event<P> {
    /// A peer connected.
    Connected(P),
    /// A peer left.
    Disconnected(P),
    /// A peer stated tips: in its ask, in its reply, or by gossiping a page beyond our end.
    Tips(P, Vec<Tip>),
    /// An [`Action::Compare`] has ended, well or not.
    Compared(P),
    /// An [`Action::Fetch`] has ended. Each must end, by a time-out if need be.
    Fetched {
        /// Whose log.
        signer: KeyId,
        /// Whether the peer gave a valid answer that had what it claimed.
        delivered: bool,
    },
    /// The set of followed logs changed, or a log was cut back for repair.
    Changed,
    /// Time has passed.
    Tick,
}

/// Something for the driver to do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action<P> {
    /// Send this peer our tips, and report its reply.
    Compare(P),
    /// Ask this peer for a page, and admit it.
    Fetch {
        /// Whom to ask.
        peer: P,
        /// Whose log.
        signer: KeyId,
        /// The first position.
        start: u64,
    },
}

#[derive(Debug)]
struct Peer {
    compare_at: u64,
    comparing: bool,
}

/// The sync state of one node.
#[derive(Debug)]
pub struct Syncer<P> {
    peers: BTreeMap<P, Peer>,
    /// By log, the claims that are worth a fetch.
    claims: BTreeMap<KeyId, BTreeMap<P, Tip>>,
    fetching: BTreeMap<KeyId, P>,
    /// By log, when its last fetch began and from whom, so that logs and peers take turns.
    last: BTreeMap<KeyId, (u64, P)>,
    /// Logs that grew by fetching, which peers have not been told.
    untold: BTreeSet<KeyId>,
    turn: u64,
}

impl<P> Default for Syncer<P> {
    fn default() -> Self {
        let (peers, claims, fetching, last, untold) = Default::default();
        Self { peers, claims, fetching, last, untold, turn: 0 }
    }
}

impl<P: Ord + Copy> Syncer<P> {
    /// Takes an event at `now`, in milliseconds from any fixed moment.
    pub fn handle(&mut self, event: Event<P>, now: u64, ours: &impl Holdings) -> Vec<Action<P>> {
        match event {
            Event::Connected(peer) => {
                self.peers.insert(peer, Peer { compare_at: now, comparing: false });
            }
            Event::Disconnected(peer) => {
                self.peers.remove(&peer);
                for claims in self.claims.values_mut() {
                    claims.remove(&peer);
                }
            }
            Event::Tips(peer, tips) if self.peers.contains_key(&peer) => {
                // Weighing a tip may read the disk, so a peer gets one for each log.
                let tips: BTreeMap<KeyId, Tip> = tips.into_iter().map(|tip| (tip.signer, tip)).collect();
                for tip in tips.into_values().filter(|tip| wanted_from(tip, ours).is_some()) {
                    self.claims.entry(tip.signer).or_default().insert(peer, tip);
                }
            }
            Event::Compared(peer) => {
                self.peers.entry(peer).and_modify(|state| state.comparing = false);
            }
            Event::Fetched { signer, delivered } => {
                let peer = self.fetching.remove(&signer);
                if delivered {
                    self.untold.insert(signer);
                }
                // Only a promise of more entries outlives its fetch. Any other has had its chance,
                // and valid pages that we already hold would keep it alive for ever.
                let held = ours.tip(signer).map_or(0, |tip| tip.size);
                if let Some(claims) = self.claims.get_mut(&signer) {
                    claims.retain(|from, tip| Some(*from) != peer || (delivered && tip.size > held));
                }
            }
            Event::Changed => self.compare_all(now),
            Event::Tips(..) | Event::Tick => {}
        }
        let mut actions = self.fetches(ours);
        let untold = self.untold.len();
        self.untold.retain(|signer| self.claims.contains_key(signer));
        if self.untold.len() < untold {
            self.compare_all(now);
        }
        for (peer, state) in &mut self.peers {
            if !state.comparing && state.compare_at <= now {
                *state = Peer { compare_at: now + COMPARE_EVERY, comparing: true };
                actions.push(Action::Compare(*peer));
            }
        }
        actions
    }

    /// The largest size that a peer claims for a log and we have yet to fetch.
    pub fn claimed(&self, signer: KeyId) -> Option<u64> {
        self.claims.get(&signer)?.values().map(|tip| tip.size).max()
    }

    /// Whether `peer` claims something of a log that we have yet to fetch.
    pub fn awaits(&self, signer: KeyId, peer: P) -> bool {
        self.claims.get(&signer).is_some_and(|claims| claims.contains_key(&peer))
    }

    /// The logs that have yet to be fetched from, each with a peer that claims something of it.
    pub fn claims(&self) -> impl Iterator<Item = (KeyId, P)> {
        self.claims.iter().flat_map(|(signer, claims)| claims.keys().map(|peer| (*signer, *peer)))
    }

    fn compare_all(&mut self, now: u64) {
        self.peers.values_mut().for_each(|state| state.compare_at = now);
    }

    fn fetches(&mut self, ours: &impl Holdings) -> Vec<Action<P>> {
        self.last.retain(|signer, _| ours.tip(*signer).is_some());
        self.claims.retain(|signer, claims| {
            if !self.fetching.contains_key(signer) {
                claims.retain(|_, tip| wanted_from(tip, ours).is_some());
            }
            !claims.is_empty()
        });
        let mut idle: Vec<KeyId> =
            self.claims.keys().filter(|signer| !self.fetching.contains_key(signer)).copied().collect();
        idle.sort_by_key(|signer| self.last.get(signer).map(|(turn, _)| *turn));
        idle.truncate(FETCHES.saturating_sub(self.fetching.len()));
        idle.into_iter().filter_map(|signer| self.fetch(signer, ours)).collect()
    }

    fn fetch(&mut self, signer: KeyId, ours: &impl Holdings) -> Option<Action<P>> {
        let claims = self.claims.get(&signer)?;
        let previous = self.last.get(&signer).map(|(_, peer)| *peer);
        let (&peer, tip) =
            claims.iter().find(|(peer, _)| Some(**peer) > previous).or(claims.first_key_value())?;
        let start = wanted_from(tip, ours)?;
        self.turn += 1;
        self.last.insert(signer, (self.turn, peer));
        self.fetching.insert(signer, peer);
        Some(Action::Fetch { peer, signer, start })
    }
}

/// Where to fetch from, if a peer's tip promises more entries, a conviction or a contradiction.
fn wanted_from(theirs: &Tip, ours: &impl Holdings) -> Option<u64> {
    let tip = ours.tip(theirs.signer).filter(|tip| !tip.convicted)?;
    let is_wanted = || ours.has_room(tip.signer) || ours.wants_checkpoint(tip.signer);
    if theirs.convicted || (theirs.size > tip.size && is_wanted()) {
        return Some(tip.size);
    }
    let claimed = theirs.root?;
    let root = if theirs.size == tip.size { tip.root } else { ours.root_at(tip.signer, theirs.size) };
    (root? != claimed).then_some(theirs.size)
}
