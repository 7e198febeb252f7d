//! Telling a dead connection from a slow one. A ping that fails only prompts the question.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use libp2p::{PeerId, core::ConnectedPoint, multiaddr::Protocol, ping, swarm::ConnectionId};

use super::links::Link;

/// A peer tries a ping at least every 15 s, so one that has sent no byte for this long is gone.
const SILENCE: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Liveness(HashMap<ConnectionId, Connection>);

struct Connection {
    peer: PeerId,
    /// QUIC notices silence by itself, from its packets.
    is_quic: bool,
    answered: Option<Instant>,
}

impl Liveness {
    pub(super) fn opened(&mut self, id: ConnectionId, peer: PeerId, endpoint: &ConnectedPoint) {
        let is_quic =
            !endpoint.is_relayed() && endpoint.get_remote_address().iter().any(|it| it == Protocol::QuicV1);
        self.0.insert(id, Connection { peer, is_quic, answered: None });
    }

    pub(super) fn closed(&mut self, id: ConnectionId) {
        self.0.remove(&id);
    }

    pub(super) fn all(&self) -> impl Iterator<Item = ConnectionId> {
        self.0.keys().copied()
    }

    /// Takes the outcome of a ping. Returns whether its connection is dead.
    pub(super) fn pinged(&mut self, ping: &ping::Event, link: &Link) -> bool {
        let Some(connection) = self.0.get_mut(&ping.connection) else { return false };
        connection.answered = ping.result.is_ok().then(Instant::now);
        if connection.is_quic || matches!(ping.result, Ok(_) | Err(ping::Failure::Unsupported)) {
            return false;
        }
        // The peer's bytes may then all be that one's, as after a change of network.
        let another_answers = self
            .0
            .values()
            .any(|it| it.peer == ping.peer && it.answered.is_some_and(|at| at.elapsed() < SILENCE));
        another_answers || link.silent_for() >= SILENCE
    }
}
