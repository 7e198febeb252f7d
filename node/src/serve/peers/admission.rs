//! Which peers get a place. In a private network only members do. A full node makes room for a peer that
//! it knows, and for a stranger at the cost of an idle one. Whoever is turned away is told why.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::PeerId;

use crate::{
    base::{Metrics, limits},
    home::Settings,
    logs::Logs,
    network::{Network, Peer, Peers},
};

/// A stranger that has exchanged only cards and tips for this long gives way to another.
const IDLE: Duration = Duration::from_secs(30);
const FULL: &str =
    "the node is full, and all its peers are busy or known to it; it takes a newcomer once one is idle";
const PRIVATE: &str = "the node is in a private network, and this key is not among its `network.members`";

pub(crate) struct Admission {
    pub network: Network,
    pub logs: Arc<Logs>,
    pub settings: Arc<Settings>,
    pub metrics: Arc<Metrics>,
    /// As it was at the start, since gossip and discovery were set up by it.
    pub is_private: bool,
}

impl Admission {
    /// Gives a new peer a place if there is one for anybody.
    pub(super) fn admit_anyone(&self, peer: PeerId) -> bool {
        let admit = |peers: &mut Peers| (self.rivals(peers, peer).is_none()).then(|| seat(peers, peer));
        !self.is_private && self.network.change_places(admit).flatten().is_some()
    }

    /// Closes the connection of the stranger that has waited longest for a place, if too many wait.
    pub(super) async fn bound_arrivals(&self) {
        let surplus = {
            let peers = self.network.peers();
            let peers = peers.borrow();
            let strangers = peers.arriving.iter().filter(|(id, _)| !peers.is_configured(**id));
            let oldest = strangers.clone().max_by_key(|(_, peer)| peer.link.idle_for());
            oldest.filter(|_| strangers.count() > limits::ARRIVALS).map(|(id, _)| *id)
        };
        if let Some(peer) = surplus {
            self.network.change_places(|peers| peers.arriving.remove(&peer));
            self.network.close(peer).await;
        }
    }

    /// Gives a place to a peer that has had its chance to say who it is, or says why not.
    pub(super) async fn admit(&self, peer: PeerId) -> Result<(), &'static str> {
        self.expect_member(peer)?;
        let known = self.known_peers();
        let evicted = self.network.change_places(|peers| {
            let Some(rivals) = self.rivals(peers, peer) else {
                seat(peers, peer);
                return Ok(None);
            };
            let strangers = rivals.into_iter().filter(|(id, _)| !known.contains(id));
            let idlest = strangers.max_by_key(|(_, idle)| *idle);
            let Some((evicted, _)) = idlest.filter(|(_, idle)| known.contains(&peer) || *idle >= IDLE) else {
                peers.full_at = Some(Instant::now());
                return Err(FULL);
            };
            unseat(peers, evicted);
            seat(peers, peer);
            Ok(Some(evicted))
        });
        if let Some(evicted) = evicted.unwrap_or(Err(FULL)).inspect_err(|_| self.count("full"))? {
            tracing::info!("the node is full, so the stranger {evicted} gives way to {peer}");
            self.count("evicted");
            self.network.close(evicted).await;
        }
        Ok(())
    }

    /// Fails if the network is private, and the peer is not or no longer a member.
    pub(super) fn expect_member(&self, peer: PeerId) -> Result<(), &'static str> {
        if !self.is_private {
            return Ok(());
        }
        let key = self.network.peers().borrow().get(&peer).and_then(|it| Some(it.card.as_ref()?.signer()));
        key.is_some_and(|key| self.settings.config().is_member(key)).then_some(()).ok_or(PRIVATE)
    }

    /// Closes a peer's connection, once it has had the time to hear why.
    pub(super) async fn turn_away(&self, peer: PeerId, reason: &'static str) {
        tracing::debug!("turning {peer} away: {reason}");
        self.network.change_places(|peers| unseat(peers, peer));
        let ours = match reason {
            PRIVATE => "its key is not in `network.members`",
            _ => "this node is at `limits.connections`",
        };
        if reason == PRIVATE {
            self.count("private");
        }
        self.network.set_refusal(peer, Some(ours.to_owned())).await;
        // A relay carries only encrypted bytes, so it need not be a member.
        if !self.settings.config().network.relays.iter().any(|relay| relay.0.peer() == Some(peer)) {
            tokio::time::sleep(Duration::from_secs(2)).await;
            self.network.close(peer).await;
        }
    }

    /// The peers that hold the places which this one could have, each with how long it has been idle.
    /// `None` if one of those places is free.
    fn rivals(&self, peers: &Peers, peer: PeerId) -> Option<Vec<(PeerId, Duration)>> {
        let is_inbound = peers.arriving.get(&peer)?.is_inbound;
        let rivals = peers.connected.iter().filter(|(_, other)| other.is_inbound == is_inbound);
        let rivals = Vec::from_iter(rivals.map(|(id, other)| (*id, other.link.idle_for())));
        (rivals.len() >= self.settings.config().limits.connections as usize).then_some(rivals)
    }

    /// The peers that the settings name, by their address or by their key.
    fn known_peers(&self) -> Vec<PeerId> {
        let (config, peers) = (self.settings.config(), self.network.peers().borrow().clone());
        let is_named = |key| self.logs.follows(key) || config.allowed(key).is_some() || config.is_member(key);
        let is_known = |(id, peer): &(&PeerId, &Peer)| {
            peers.is_configured(**id) || peer.card.as_ref().is_some_and(|card| is_named(card.signer()))
        };
        peers.connected.iter().chain(&peers.arriving).filter(is_known).map(|(id, _)| *id).collect()
    }

    fn count(&self, reason: &str) {
        self.metrics.turned_away.with_label_values(&[reason]).inc();
    }
}

fn seat(peers: &mut Peers, peer: PeerId) {
    peers.connected.extend(peers.arriving.remove_entry(&peer));
}

fn unseat(peers: &mut Peers, peer: PeerId) {
    peers.arriving.extend(peers.connected.remove_entry(&peer));
}
