//! The task that owns the swarm. It never waits on the disk or on a peer.

use std::{sync::Arc, time::Duration};

use attest_protocol::{Signed, limits::GOSSIP_BYTES, request::Card, wire::CALLS_TOPIC};
use futures::{StreamExt, future::Either};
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
    relays::Relays,
    swarm::{Behaviour, BehaviourEvent},
    topics::Topics,
};
use crate::{base::Metrics, home::Config};

pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    dialer: Dialer,
    relays: Relays,
    links: Links,
    topics: Topics,
    card: Option<Signed<Card>>,
    new_card: watch::Sender<()>,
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
        let ((dialer, topics), links) = (Default::default(), network.links.clone());
        let mut driver = Self {
            swarm,
            dialer,
            relays: Relays::new(config),
            links,
            topics,
            card: None,
            new_card: network.new_card.clone(),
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
        let behaviour = self.swarm.behaviour_mut();
        behaviour.liveness.tend(&self.peers.borrow());
        self.topics.tend(&mut behaviour.gossip);
        for connection in behaviour.discovery.tend() {
            self.swarm.close_connection(connection);
        }
    }

    fn obey(&mut self, command: Command) {
        let behaviour = self.swarm.behaviour_mut();
        match command {
            Command::Open(peer, opener) => behaviour.streams.open(peer, opener),
            Command::Announce(news) => self.topics.publish(&news, &mut behaviour.gossip),
            Command::Judge(id, peer, acceptance) => {
                behaviour.gossip.report_message_validation_result(&id, &peer, acceptance);
            }
            Command::Follow(signers) => {
                behaviour.discovery.follow(&signers);
                self.topics.follow(signers.into_iter().collect(), &mut behaviour.gossip);
            }
            Command::GossipWith(peer) => {
                if self.peers.borrow().get(&peer).is_some() {
                    self.topics.needed_by(peer, &mut behaviour.gossip);
                }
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
                for peer in Vec::from_iter(self.swarm.connected_peers().copied().filter(|_| close_all)) {
                    _ = self.swarm.disconnect_peer_id(peer);
                }
                self.dialer.wake();
                self.publish(|peers| peers.wake = number);
            }
            Command::Advertise(card) => self.advertise(*card),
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

    fn advertise(&mut self, card: Signed<Card>) {
        let old = self.card.replace(card.clone());
        let is_new = old.as_ref().is_none_or(|old| old.key != card.key || old.addresses != card.addresses);
        let now: Vec<Multiaddr> = card.addresses.iter().filter_map(|text| text.parse().ok()).collect();
        self.swarm.behaviour_mut().discovery.advertise(card, is_new);
        if !is_new {
            return;
        }
        let before: Vec<_> = self.swarm.external_addresses().cloned().collect();
        before.iter().filter(|at| !now.contains(at)).for_each(|at| self.swarm.remove_external_address(at));
        now.into_iter().for_each(|at| self.swarm.add_external_address(at));
        let peers = Vec::from_iter(self.swarm.connected_peers().copied());
        self.swarm.behaviour_mut().identify.push(peers);
        self.new_card.send_replace(());
    }

    fn observe(&mut self, event: SwarmEvent<BehaviourEvent>) -> Option<Incoming> {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams((peer, stream))) => {
                return Some(match stream {
                    Either::Left(stream) => Incoming::Stream(peer, stream),
                    Either::Right(stream) => Incoming::Subscriber(peer, stream),
                });
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                propagation_source: from,
                message_id: id,
                message,
            })) => {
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
            SwarmEvent::Behaviour(event) => self.overhear(event),
            SwarmEvent::ConnectionEstablished {
                peer_id, connection_id, endpoint, num_established, ..
            } => {
                self.dialer.dialled(connection_id, Ok(peer_id));
                let address = match &endpoint {
                    ConnectedPoint::Listener { local_addr, .. } if endpoint.is_relayed() => local_addr,
                    _ => endpoint.get_remote_address(),
                };
                self.publish(|peers| match peers.get_mut(&peer_id) {
                    Some(known) if !endpoint.is_relayed() => known.address = address.clone(),
                    Some(_) => {}
                    None => {
                        let (address, link, is_inbound) =
                            (address.clone(), self.links.of(peer_id), endpoint.is_listener());
                        let (card, problem, logs) = Default::default();
                        peers
                            .arriving
                            .insert(peer_id, Peer { address, card, is_inbound, link, problem, logs });
                    }
                });
                return (num_established.get() == 1).then_some(Incoming::Connected(peer_id));
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established, .. } => {
                if num_established > 0 {
                    return None;
                }
                self.topics.lost(peer_id);
                let mut gone = None;
                self.publish(|peers| {
                    gone = peers.connected.remove(&peer_id).or(peers.arriving.remove(&peer_id))
                });
                self.swarm.behaviour_mut().discovery.lost(gone.and_then(|peer| peer.card));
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
