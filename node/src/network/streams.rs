//! Plain streams for exchanges and feeds, and the strikes that keep dropped peers out.
//!
//! Request-response holds a whole reply in memory, which a NAR does not fit, and `libp2p-stream`
//! drops inbound streams that arrive together.

use std::{
    collections::{HashMap, VecDeque},
    num::NonZeroUsize,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use attest_protocol::wire::{FEED_PROTOCOL, PROTOCOL};
use futures::future::Either;
use libp2p::{
    Multiaddr, PeerId, Stream, StreamProtocol,
    core::{
        Endpoint,
        transport::PortUse,
        upgrade::{ReadyUpgrade, SelectUpgrade},
    },
    swarm::{
        CloseConnection, ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId,
        FromSwarm, NetworkBehaviour, NotifyHandler, StreamUpgradeError, SubstreamProtocol, ToSwarm,
        handler::ConnectionEvent,
    },
};
use lru::LruCache;
use tokio::sync::oneshot;

use crate::base::limits;

/// Peers whose strikes are remembered. The one that erred longest ago is forgotten.
const OFFENDERS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(4095);

/// Asks for a new outbound stream. It is dropped if the peer is not connected.
#[derive(Debug)]
pub(super) struct Opener {
    pub protocol: &'static str,
    pub opened: oneshot::Sender<Result<Stream, Unopened>>,
}

#[derive(Debug)]
pub(crate) enum Unopened {
    /// The peer does not have the protocol.
    Unsupported,
    Failed,
}

/// An inbound stream: an exchange on the left, and a subscriber's on the right.
type Accepted = Either<Stream, Stream>;
type Upgrade = ReadyUpgrade<StreamProtocol>;
type Both = SelectUpgrade<Upgrade, Upgrade>;

pub(super) struct Streams {
    events: VecDeque<ToSwarm<(PeerId, Accepted), Opener>>,
    strikes: LruCache<PeerId, (u32, Instant)>,
    /// How long a strike is remembered, and so how long a dropped peer stays out.
    ban: Duration,
    /// The connections that pass through no relay.
    direct: HashMap<ConnectionId, PeerId>,
}

impl Streams {
    pub(super) fn new(ban: Duration) -> Self {
        Self { events: VecDeque::new(), strikes: LruCache::new(OFFENDERS), ban, direct: HashMap::new() }
    }

    pub(super) fn open(&mut self, peer_id: PeerId, opener: Opener) {
        let direct = self.direct.iter().filter(|(_, peer)| **peer == peer_id).map(|(id, _)| *id).max();
        let handler = direct.map_or(NotifyHandler::Any, NotifyHandler::One);
        self.events.push_back(ToSwarm::NotifyHandler { peer_id, handler, event: opener });
    }

    /// Counts invalid data against a peer. Returns whether it is now dropped.
    pub(super) fn strike(&mut self, peer_id: PeerId) -> bool {
        let strikes = self.strikes(&peer_id).saturating_add(1);
        self.strikes.put(peer_id, (strikes, Instant::now()));
        if strikes >= limits::STRIKES {
            self.events.push_back(ToSwarm::CloseConnection { peer_id, connection: CloseConnection::All });
        }
        strikes == limits::STRIKES
    }

    fn strikes(&self, peer: &PeerId) -> u32 {
        self.strikes.peek(peer).filter(|(_, last)| last.elapsed() < self.ban).map_or(0, |(count, _)| *count)
    }

    fn admit(&self, peer: &PeerId) -> Result<Handler, ConnectionDenied> {
        if self.strikes(peer) >= limits::STRIKES {
            return Err(ConnectionDenied::new("the peer was dropped for sending invalid data"));
        }
        Ok(Handler(VecDeque::new()))
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = (PeerId, Accepted);

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.admit(&peer)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        self.admit(&peer)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionEstablished(new) if !new.endpoint.is_relayed() => {
                self.direct.insert(new.connection_id, new.peer_id);
            }
            FromSwarm::ConnectionClosed(closed) => drop(self.direct.remove(&closed.connection_id)),
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, _: ConnectionId, stream: Accepted) {
        self.events.push_back(ToSwarm::GenerateEvent((peer, stream)));
    }

    // No waker is kept: whatever adds an event runs on the task that polls next.
    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, Opener>> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

pub(super) struct Handler(VecDeque<ConnectionHandlerEvent<Upgrade, Opener, Accepted>>);

fn upgrade(protocol: &'static str) -> Upgrade {
    ReadyUpgrade::new(StreamProtocol::new(protocol))
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Opener;
    type ToBehaviour = Accepted;
    type InboundProtocol = Both;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Opener;

    fn listen_protocol(&self) -> SubstreamProtocol<Both> {
        SubstreamProtocol::new(SelectUpgrade::new(upgrade(PROTOCOL), upgrade(FEED_PROTOCOL)), ())
            .with_timeout(limits::QUEUEING)
    }

    fn connection_keep_alive(&self) -> bool {
        true
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ConnectionHandlerEvent<Upgrade, Opener, Accepted>> {
        self.0.pop_front().map_or(Poll::Pending, Poll::Ready)
    }

    fn on_behaviour_event(&mut self, opener: Opener) {
        let protocol =
            SubstreamProtocol::new(upgrade(opener.protocol), opener).with_timeout(limits::QUEUEING);
        self.0.push_back(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Both, Upgrade, (), Opener>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                self.0.push_back(ConnectionHandlerEvent::NotifyBehaviour(inbound.protocol));
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                drop(outbound.info.opened.send(Ok(outbound.protocol)))
            }
            ConnectionEvent::DialUpgradeError(failed)
                if matches!(failed.error, StreamUpgradeError::NegotiationFailed) =>
            {
                drop(failed.info.opened.send(Err(Unopened::Unsupported)));
            }
            _ => {}
        }
    }
}
