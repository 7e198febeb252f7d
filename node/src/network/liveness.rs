//! Telling a dead connection from a slow one, for few bytes.
//!
//! A ping shows both ends that a connection works, so only one end sends it: the dialer, or else the listener a
//! little later. A ping without an answer only prompts the question, since it may wait behind pages. The
//! connection is dead if the peer has also sent no byte for half a minute.
//!
//! Yamux measures the round trip whenever its task runs after ten seconds, and cannot be told not to. So a silent
//! connection is first only woken. That exchange then does the work of a ping, and does not come on top of one.

use std::{
    collections::{HashMap, VecDeque},
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use libp2p::{
    Multiaddr, PeerId,
    core::{Endpoint, transport::PortUse},
    swarm::{
        CloseConnection, ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, NotifyHandler, ToSwarm,
    },
};

use super::{
    FEW, Peers,
    jitter::about,
    links::{Link, Links},
    ping::{Handler, Order, Pinged},
};
use crate::base::limits::PATIENCE;

/// The pause between pings, with which a partition is noticed within [`PATIENCE`].
const PAUSE: Duration = Duration::from_secs(20);
/// About the same for a spare connection: one among more than [`FEW`], to a peer that is not configured and sends
/// next to nothing. Nothing rests on any one of those, and they are most of a node's connections.
const SPARE_PAUSE: Duration = Duration::from_secs(120);
/// Bytes since the last ping that make a connection busy. Its peer's own pings may then be held up, and it
/// must hear this node all the same.
const BUSY_BYTES: u64 = 8 << 10;
/// How much later the listener acts, and how long waking has to bring a byte.
const STEP: Duration = Duration::from_secs(1);
/// How long an answer may take before the question is asked, and the ping sent again.
const ANSWER_WITHIN: Duration = Duration::from_secs(8);

pub(super) struct Liveness {
    connections: HashMap<ConnectionId, Connection>,
    links: Links,
    orders: VecDeque<ToSwarm<Infallible, Order>>,
}

struct Connection {
    peer: PeerId,
    link: Arc<Link>,
    is_listener: bool,
    /// Random, so that connections which were made together are not all due together.
    spare_pause: Duration,
    /// When its present silence made it be woken.
    woken: Option<Instant>,
    /// When a ping or an answer last came, and the link's bytes by then.
    heard: (Instant, u64),
    /// When the first and the last ping since then were sent.
    pinged: Option<(Instant, Instant)>,
}

impl Liveness {
    pub(super) fn new(links: Links) -> Self {
        Self { connections: HashMap::new(), links, orders: VecDeque::new() }
    }

    /// Pings the connections that are due, and closes the dead.
    pub(super) fn tend(&mut self, peers: &Peers) {
        let has_many = self.connections.len() > FEW;
        let dead = self.connections.iter().filter(|(_, connection)| self.is_dead(connection));
        for (id, peer_id) in Vec::from_iter(dead.map(|(id, connection)| (*id, connection.peer))) {
            self.connections.remove(&id);
            self.orders.push_back(ToSwarm::CloseConnection { peer_id, connection: CloseConnection::One(id) });
        }
        let mut counts = HashMap::<PeerId, usize>::new();
        self.connections.values().for_each(|connection| *counts.entry(connection.peer).or_default() += 1);
        for (id, connection) in &mut self.connections {
            let is_spare = has_many && !peers.is_configured(connection.peer);
            if let Some(event) = connection.order(is_spare, counts.get(&connection.peer) == Some(&1)) {
                let (peer_id, handler) = (connection.peer, NotifyHandler::One(*id));
                self.orders.push_back(ToSwarm::NotifyHandler { peer_id, handler, event });
            }
        }
    }

    fn is_dead(&self, connection: &Connection) -> bool {
        let Some(unanswered) = connection.pinged.map(|(first, _)| first.elapsed()) else { return false };
        // The peer's bytes may then all be that one's, as after a change of network.
        let another_answers =
            || self.connections.values().any(|it| it.peer == connection.peer && it.pinged.is_none());
        unanswered >= ANSWER_WITHIN && connection.link.silent_for() >= PATIENCE
            || unanswered >= 2 * ANSWER_WITHIN && another_answers()
    }
}

impl Connection {
    /// What is due. The link's bytes speak for this connection if it `is_only` one to its peer.
    fn order(&mut self, is_spare: bool, is_only: bool) -> Option<Order> {
        let (now, is_busy) = (Instant::now(), self.link.heard() - self.heard.1 >= BUSY_BYTES);
        let pause =
            if is_spare && !is_busy { self.spare_pause } else { PAUSE } + STEP * self.is_listener.into();
        let is_due = match self.pinged {
            Some((_, last)) => last.elapsed() >= ANSWER_WITHIN,
            None if is_busy || !is_only => self.heard.0.elapsed() >= pause,
            None if self.link.silent_for() < pause => {
                self.woken = None;
                false
            }
            None => match self.woken {
                Some(at) => at.elapsed() >= STEP,
                None => {
                    self.woken = Some(now);
                    return Some(Order::Wake);
                }
            },
        };
        is_due.then(|| {
            self.pinged = Some((self.pinged.map_or(now, |(first, _)| first), now));
            Order::Ping
        })
    }
}

impl NetworkBehaviour for Liveness {
    type ConnectionHandler = Handler;
    type ToSwarm = Infallible;

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::new())
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::new())
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionEstablished(new) => {
                let (peer, is_listener) = (new.peer_id, new.endpoint.is_listener());
                let link = self.links.of(peer);
                let (heard, spare_pause) = ((Instant::now(), link.heard()), about(SPARE_PAUSE));
                self.connections.insert(
                    new.connection_id,
                    Connection { peer, link, is_listener, spare_pause, woken: None, heard, pinged: None },
                );
            }
            FromSwarm::ConnectionClosed(closed) => drop(self.connections.remove(&closed.connection_id)),
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, id: ConnectionId, event: Pinged) {
        match (event, self.connections.get_mut(&id)) {
            (Pinged::Heard, Some(it)) => (it.heard, it.pinged) = ((Instant::now(), it.link.heard()), None),
            _ => drop(self.connections.remove(&id)),
        }
    }

    // No waker is kept: whatever adds an order runs on the task that polls next.
    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Order>> {
        self.orders.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}
