//! Kademlia as the swarm sees it, with its dials counted and its addresses filtered.

use std::task::{Context, Poll};

use libp2p::{
    Multiaddr, PeerId,
    core::{Endpoint, transport::PortUse},
    kad,
    swarm::{
        ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
        THandlerOutEvent, ToSwarm, behaviour::toggle::Toggle, dial_opts::DialOpts,
    },
};

use super::{Discovery, Kademlia, usable};

impl NetworkBehaviour for Discovery {
    type ConnectionHandler = THandler<Toggle<Kademlia>>;
    type ToSwarm = kad::Event;

    fn handle_pending_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: Option<PeerId>,
        addresses: &[Multiaddr],
        role: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        let known = self.kad.handle_pending_outbound_connection(connection, peer, addresses, role)?;
        Ok(peer.map(|peer| usable(peer, known, self.scope())).unwrap_or_default())
    }

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.kad.handle_established_inbound_connection(connection, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.kad.handle_established_outbound_connection(connection, peer, address, role, port)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionClosed(closed) => drop(self.made.remove(&closed.connection_id)),
            FromSwarm::DialFailure(failed) => drop(self.made.remove(&failed.connection_id)),
            _ => {}
        }
        self.kad.on_swarm_event(event);
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, event: THandlerOutEvent<Self>) {
        self.kad.on_connection_handler_event(peer, id, event);
    }

    // No waker is kept: whatever adds a dial runs on the task that polls next.
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<ToSwarm<kad::Event, THandlerInEvent<Self>>> {
        let opts = match self.dials.pop_front() {
            Some(opts) => opts,
            None => match self.kad.poll(context) {
                // From our listening port, two nodes that dial each other at once would collide.
                Poll::Ready(ToSwarm::Dial { opts }) => opts
                    .get_peer_id()
                    .map_or(opts, |peer| DialOpts::peer_id(peer).allocate_new_port().build()),
                other => return other,
            },
        };
        self.made.extend(opts.get_peer_id().map(|peer| (opts.connection_id(), peer)));
        Poll::Ready(ToSwarm::Dial { opts })
    }
}
