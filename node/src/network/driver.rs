//! The task that owns the swarm. It never waits on the disk or on a peer.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use attest_protocol::{
    KeyId, encode,
    limits::GOSSIP_BYTES,
    wire::{CALLS_TOPIC, News, log_topic},
};
use futures::StreamExt;
use libp2p::{
    Multiaddr, Swarm,
    core::ConnectedPoint,
    gossipsub::{self, IdentTopic},
    identify, mdns, relay,
    swarm::{SwarmEvent, dial_opts::DialOpts},
};
use tokio::sync::{mpsc, watch};

use super::{
    Command, Gossip, Incoming, Network, Peer, Peers,
    dialer::Dialer,
    links::Links,
    liveness::Liveness,
    relays::Relays,
    swarm::{Behaviour, BehaviourEvent},
};
use crate::{base::Metrics, home::Config};

pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    dialer: Dialer,
    relays: Relays,
    links: Links,
    liveness: Liveness,
    followed: BTreeSet<KeyId>,
    peers: watch::Sender<Peers>,
    incoming: mpsc::Sender<Incoming>,
    gossip: mpsc::Sender<Gossip>,
    metrics: Arc<Metrics>,
}

impl Driver {
    pub(super) fn new(
        swarm: Swarm<Behaviour>,
        network: &Network,
        config: &Config,
        incoming: mpsc::Sender<Incoming>,
        gossip: mpsc::Sender<Gossip>,
    ) -> Self {
        let (peers, metrics) = (network.peers.clone(), network.metrics.clone());
        let ((dialer, liveness, followed), links) = (Default::default(), network.links.clone());
        let mut driver = Self {
            swarm,
            dialer,
            relays: Relays::new(config),
            links,
            liveness,
            followed,
            peers,
            incoming,
            gossip,
            metrics,
        };
        if !config.network.private {
            drop(driver.swarm.behaviour_mut().gossip.subscribe(&IdentTopic::new(CALLS_TOPIC)));
        }
        driver.obey(Command::Configure(config.network.peers.nodes()));
        driver
    }

    pub(super) async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        let mut tick = tokio::time::interval(Duration::from_millis(100));
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => {
                    if let Some(incoming) = self.observe(event) {
                        // Its reader only spawns tasks, so this wait is short.
                        drop(self.incoming.send(incoming).await);
                    }
                }
                Some(command) = commands.recv() => self.obey(command),
                _ = tick.tick() => self.tend(),
            }
        }
    }

    fn tend(&mut self) {
        self.dialer.dial(&mut self.swarm);
        self.relays.reserve(&mut self.swarm);
        for connection in self.swarm.behaviour_mut().discovery.tend() {
            self.swarm.close_connection(connection);
        }
    }

    fn obey(&mut self, command: Command) {
        let behaviour = self.swarm.behaviour_mut();
        match command {
            Command::Open(peer, opener) => behaviour.streams.open(peer, opener),
            Command::Announce(news) => {
                let topic = match &*news {
                    News::Page(page) => log_topic(page.signer()),
                    News::Fork(fork) => log_topic(fork.signer()),
                    _ => CALLS_TOPIC.to_owned(),
                };
                if let Err(error) = behaviour.gossip.publish(IdentTopic::new(topic), encode(&news)) {
                    tracing::debug!("not gossiped: {error}");
                }
            }
            Command::Judge(id, peer, acceptance) => {
                behaviour.gossip.report_message_validation_result(&id, &peer, acceptance);
            }
            Command::Follow(signers) => {
                behaviour.discovery.follow(&signers);
                let (wanted, topic) = (BTreeSet::from_iter(signers), |key| IdentTopic::new(log_topic(key)));
                for dropped in self.followed.difference(&wanted) {
                    behaviour.gossip.unsubscribe(&topic(*dropped));
                }
                for added in wanted.difference(&self.followed) {
                    drop(behaviour.gossip.subscribe(&topic(*added)));
                }
                self.followed = wanted;
            }
            Command::Configure(mut addresses) => {
                addresses.extend(self.relays.addresses());
                self.dialer.configure(addresses);
                self.dialer.dial(&mut self.swarm);
                self.publish(|_| {});
            }
            Command::Dial(peer, addresses) => {
                behaviour.discovery.spare(peer);
                drop(
                    self.swarm.dial(DialOpts::peer_id(peer).addresses(addresses).allocate_new_port().build()),
                );
            }
            Command::Spare(peer) => behaviour.discovery.spare(peer),
            Command::Close(peer) => _ = self.swarm.disconnect_peer_id(peer),
            Command::Refused(peer, reason) => {
                let before = self.dialer.states();
                self.dialer.note(peer, &reason);
                if self.dialer.states() != before {
                    self.publish(|_| {});
                }
            }
            Command::Wake { number, close_all } => {
                behaviour.discovery.hurry();
                for connection in self.liveness.all().filter(|_| close_all) {
                    self.swarm.close_connection(connection);
                }
                self.dialer.wake();
                self.publish(|peers| peers.wake = number);
            }
            Command::Advertise(card) => {
                let now: Vec<Multiaddr> =
                    card.addresses.iter().filter_map(|text| text.parse().ok()).collect();
                behaviour.discovery.advertise(*card);
                let before: Vec<_> = self.swarm.external_addresses().cloned().collect();
                before
                    .iter()
                    .filter(|at| !now.contains(at))
                    .for_each(|at| self.swarm.remove_external_address(at));
                now.into_iter().for_each(|at| self.swarm.add_external_address(at));
            }
            Command::Introduce(peers) => peers.into_iter().for_each(|at| behaviour.discovery.introduce(at)),
            Command::Seek(signers, answer) => drop(answer.send(behaviour.discovery.seek(&signers))),
            Command::Strike(peer, reason) => {
                tracing::warn!("peer {peer} sent invalid data: {reason}");
                if behaviour.streams.strike(peer) {
                    tracing::warn!("peer {peer} is dropped");
                    self.metrics.dropped_peers.inc();
                }
            }
        }
    }

    fn observe(&mut self, event: SwarmEvent<BehaviourEvent>) -> Option<Incoming> {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams((peer, stream))) => {
                return Some(Incoming::Stream(peer, stream));
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                propagation_source: from,
                message_id: id,
                message,
            })) => {
                self.metrics.received_bytes.inc_by(message.data.len() as u64);
                if message.data.len() > GOSSIP_BYTES {
                    self.metrics.invalid_messages.inc();
                    self.obey(Command::Judge(id, from, gossipsub::MessageAcceptance::Reject));
                    let reason = format!("gossip is over the limit of {GOSSIP_BYTES} bytes");
                    self.obey(Command::Strike(from, reason));
                } else if self
                    .gossip
                    .try_send(Gossip { from, id, topic: message.topic, data: message.data })
                    .is_err()
                {
                    self.metrics.dropped_gossip.inc();
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Ping(ping)) => {
                let is_dead = self.liveness.pinged(&ping, &self.links.of(ping.peer));
                if is_dead {
                    self.swarm.close_connection(ping.connection);
                }
            }
            SwarmEvent::Behaviour(event) => self.overhear(event),
            SwarmEvent::ConnectionEstablished {
                peer_id, connection_id, endpoint, num_established, ..
            } => {
                self.dialer.dialled(connection_id, Ok(peer_id));
                let address = match &endpoint {
                    ConnectedPoint::Listener { local_addr, .. } if endpoint.is_relayed() => local_addr,
                    _ => endpoint.get_remote_address(),
                };
                self.liveness.opened(connection_id, peer_id, &endpoint);
                self.publish(|peers| match peers.get_mut(&peer_id) {
                    Some(known) if !endpoint.is_relayed() => known.address = address.clone(),
                    Some(_) => {}
                    None => {
                        let (address, link, is_inbound) =
                            (address.clone(), self.links.of(peer_id), endpoint.is_listener());
                        peers
                            .arriving
                            .insert(peer_id, Peer { address, card: None, is_inbound, link, problem: None });
                    }
                });
                return (num_established.get() == 1).then_some(Incoming::Connected(peer_id));
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, num_established, .. } => {
                self.liveness.closed(connection_id);
                if num_established > 0 {
                    return None;
                }
                let mut gone = None;
                self.publish(|peers| {
                    gone = peers.connected.remove(&peer_id).or(peers.arriving.remove(&peer_id))
                });
                self.swarm
                    .behaviour_mut()
                    .discovery
                    .lost(gone.and_then(|peer| peer.card).map(|card| card.signer()));
                return Some(Incoming::Disconnected(peer_id));
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.dialer.dialled(connection_id, Err(&error));
                self.publish(|_| {});
            }
            SwarmEvent::ListenerClosed { listener_id, reason, .. } => {
                if let (false, Err(error)) = (self.relays.closed(listener_id, reason.is_err()), reason) {
                    tracing::warn!("listening failed: {error}");
                }
            }
            SwarmEvent::ListenerError { error, .. } => tracing::warn!("listening failed: {error}"),
            _ => {}
        }
        None
    }

    /// Takes what bears on finding and reaching peers.
    fn overhear(&mut self, event: BehaviourEvent) {
        let discovery = &mut self.swarm.behaviour_mut().discovery;
        match event {
            BehaviourEvent::Discovery(event) => discovery.observe(event),
            BehaviourEvent::Mdns(mdns::Event::Discovered(found)) => discovery.overheard(found),
            BehaviourEvent::Identify(identify::Event::Received { connection_id, peer_id, info }) => {
                let wanted = discovery.identified(connection_id, peer_id, info);
                if !wanted {
                    self.swarm.close_connection(connection_id);
                }
            }
            BehaviourEvent::Relayed(relay::client::Event::ReservationReqAccepted {
                relay_peer_id,
                renewal: false,
                ..
            }) => self.relays.granted(relay_peer_id),
            BehaviourEvent::Punch(punch) => match punch.result {
                Ok(_) => tracing::info!("connected to {} past the relay", punch.remote_peer_id),
                Err(error) => tracing::debug!("staying on the relay to {}: {error}", punch.remote_peer_id),
            },
            _ => {}
        }
    }

    fn publish(&self, change: impl FnOnce(&mut Peers)) {
        self.peers.send_modify(|peers| {
            change(peers);
            peers.configured = self.dialer.states();
            self.metrics.peers.set(peers.connected.len() as i64);
        });
    }
}
