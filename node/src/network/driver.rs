//! The task that owns the swarm. It never waits on the disk or on a peer.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use attest_protocol::{
    KeyId, encode,
    wire::{CALLS_TOPIC, News, log_topic},
};
use futures::StreamExt;
use libp2p::{
    Swarm,
    gossipsub::{self, IdentTopic},
    ping,
    swarm::{SwarmEvent, dial_opts::DialOpts},
};
use tokio::sync::{mpsc, watch};

use super::{
    Address, Command, Gossip, Incoming, Network, Peer, Peers,
    dialer::Dialer,
    swarm::{Behaviour, BehaviourEvent},
};
use crate::metrics::Metrics;

pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    dialer: Dialer,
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
        configured: Vec<Address>,
        incoming: mpsc::Sender<Incoming>,
        gossip: mpsc::Sender<Gossip>,
    ) -> Self {
        let (peers, metrics) = (network.peers.clone(), network.metrics.clone());
        let (dialer, followed) = Default::default();
        let mut driver = Self { swarm, dialer, followed, peers, incoming, gossip, metrics };
        drop(driver.swarm.behaviour_mut().gossip.subscribe(&IdentTopic::new(CALLS_TOPIC)));
        driver.obey(Command::Configure(configured));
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
                _ = tick.tick() => self.dialer.dial(&mut self.swarm),
            }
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
                let (wanted, topic) = (BTreeSet::from_iter(signers), |key| IdentTopic::new(log_topic(key)));
                for dropped in self.followed.difference(&wanted) {
                    behaviour.gossip.unsubscribe(&topic(*dropped));
                }
                for added in wanted.difference(&self.followed) {
                    drop(behaviour.gossip.subscribe(&topic(*added)));
                }
                self.followed = wanted;
            }
            Command::Configure(addresses) => {
                self.dialer.configure(addresses);
                self.dialer.dial(&mut self.swarm);
                self.publish(|_| {});
            }
            Command::Dial(peer, addresses) => {
                drop(
                    self.swarm.dial(DialOpts::peer_id(peer).addresses(addresses).allocate_new_port().build()),
                );
            }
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
                drop(self.gossip.try_send(Gossip { from, id, topic: message.topic, data: message.data }));
            }
            SwarmEvent::Behaviour(BehaviourEvent::Ping(ping::Event {
                connection,
                result: Err(failure),
                ..
            })) if !matches!(failure, ping::Failure::Unsupported) => {
                self.swarm.close_connection(connection);
            }
            SwarmEvent::ConnectionEstablished {
                peer_id, connection_id, endpoint, num_established, ..
            } => {
                self.dialer.dialled(connection_id, Ok(peer_id));
                let peer = Peer { address: endpoint.get_remote_address().clone(), card: None };
                self.publish(|peers| {
                    peers.connected.entry(peer_id).or_insert(peer);
                });
                return (num_established.get() == 1).then_some(Incoming::Connected(peer_id));
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => {
                self.publish(|peers| drop(peers.connected.remove(&peer_id)));
                return Some(Incoming::Disconnected(peer_id));
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.dialer.dialled(connection_id, Err(&error));
                self.publish(|_| {});
            }
            SwarmEvent::ListenerClosed { reason: Err(error), .. }
            | SwarmEvent::ListenerError { error, .. } => {
                tracing::warn!("listening failed: {error}");
            }
            _ => {}
        }
        None
    }

    fn publish(&self, change: impl FnOnce(&mut Peers)) {
        self.peers.send_modify(|peers| {
            change(peers);
            peers.configured = self.dialer.states();
            self.metrics.peers.set(peers.connected.len() as i64);
        });
    }
}
