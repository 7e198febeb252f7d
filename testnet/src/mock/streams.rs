//! Bare libp2p streams of attest's protocol, in both directions.
//!
//! `libp2p-stream` drops an inbound stream when two arrive at once, which would make tests flaky.

use std::{
    collections::VecDeque,
    task::{Context, Poll},
};

use attest_protocol::wire;
use futures::channel::oneshot;
use libp2p::{
    Multiaddr, PeerId, Stream, StreamProtocol,
    core::{Endpoint, transport::PortUse, upgrade::ReadyUpgrade},
    swarm::{
        ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
        NetworkBehaviour, NotifyHandler, SubstreamProtocol, ToSwarm, handler::ConnectionEvent,
    },
};

type Upgrade = ReadyUpgrade<StreamProtocol>;
/// The protocol of an outbound stream, and where that goes. It is dropped if the stream cannot be opened.
pub(super) type Opened = (&'static str, oneshot::Sender<Stream>);

const UPGRADE: Upgrade = ReadyUpgrade::new(StreamProtocol::new(wire::PROTOCOL));

/// Yields each inbound stream as an event. The swarm is polled after every call to it, so it
/// needs no waker.
#[derive(Default)]
pub(super) struct Streams(VecDeque<ToSwarm<Stream, Opened>>);

impl Streams {
    pub(super) fn open(&mut self, peer_id: PeerId, event: Opened) {
        self.0.push_back(ToSwarm::NotifyHandler { peer_id, handler: NotifyHandler::Any, event });
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = Stream;

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, stream: Stream) {
        self.0.push_back(ToSwarm::GenerateEvent(stream));
    }

    fn poll(&mut self, _: &mut Context) -> Poll<ToSwarm<Stream, Opened>> {
        self.0.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

#[derive(Default)]
pub(super) struct Handler(VecDeque<ConnectionHandlerEvent<Upgrade, Opened, Stream>>);

impl ConnectionHandler for Handler {
    type FromBehaviour = Opened;
    type ToBehaviour = Stream;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Opened;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(UPGRADE, ())
    }

    fn connection_keep_alive(&self) -> bool {
        true
    }

    fn on_behaviour_event(&mut self, opened: Opened) {
        let protocol = SubstreamProtocol::new(ReadyUpgrade::new(StreamProtocol::new(opened.0)), opened);
        self.0.push_back(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade, (), Opened>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                self.0.push_back(ConnectionHandlerEvent::NotifyBehaviour(inbound.protocol));
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                drop(outbound.info.1.send(outbound.protocol))
            }
            _ => {}
        }
    }

    fn poll(&mut self, _: &mut Context) -> Poll<ConnectionHandlerEvent<Upgrade, Opened, Stream>> {
        self.0.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}
