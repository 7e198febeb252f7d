//! Holding a place at each relay in `network.relays`, so that peers can reach a node behind NAT.

use std::time::{Duration, Instant};

use libp2p::{PeerId, Swarm, core::transport::ListenerId, multiaddr::Protocol};

use super::swarm::Behaviour;
use crate::home::{Address, Config};

/// The wait after a relay refused or dropped a place.
const RETRY: Duration = Duration::from_secs(5);

pub(super) struct Relays(Vec<Place>);

struct Place {
    relay: Address,
    listener: Option<ListenerId>,
    not_before: Instant,
    refused: bool,
}

impl Relays {
    pub(super) fn new(config: &Config) -> Self {
        let place = |relay| Place { relay, listener: None, not_before: Instant::now(), refused: false };
        Self(config.network.relays.iter().map(|relay| place(relay.0.clone())).collect())
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = Address> {
        self.0.iter().map(|place| place.relay.clone())
    }

    /// Asks each relay for a place, once the dialer has connected it.
    pub(super) fn reserve(&mut self, swarm: &mut Swarm<Behaviour>) {
        for place in self.0.iter_mut().filter(|place| place.listener.is_none()) {
            let connected = place.relay.peer().is_some_and(|peer| swarm.is_connected(&peer));
            if connected && place.not_before <= Instant::now() {
                place.not_before = Instant::now() + RETRY;
                place.listener = swarm.listen_on(place.relay.0.clone().with(Protocol::P2pCircuit)).ok();
            }
        }
    }

    pub(super) fn granted(&mut self, relay: PeerId) {
        for place in self.0.iter_mut().filter(|place| place.relay.peer() == Some(relay)) {
            tracing::info!("peers can reach this node through {}", place.relay);
            place.refused = false;
        }
    }

    /// Returns whether the listener that closed was a place at a relay.
    pub(super) fn closed(&mut self, listener: ListenerId, failed: bool) -> bool {
        let Some(place) = self.0.iter_mut().find(|place| place.listener == Some(listener)) else {
            return false;
        };
        place.listener = None;
        if failed && !std::mem::replace(&mut place.refused, true) {
            tracing::warn!("{} does not relay for this node; it needs `network.serve_relay`", place.relay);
        }
        true
    }
}
