//! libp2p, behind a handle. This module moves bytes; `serve::peers` decides what they mean.

mod dialer;
mod discovery;
mod driver;
mod exchange;
mod relays;
mod streams;
mod swarm;

use std::{collections::BTreeMap, fmt::Display, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use attest_protocol::{
    KeyId, Signed,
    request::Card,
    wire::{Ask, News},
};
use libp2p::{
    Multiaddr, PeerId, Stream,
    gossipsub::{MessageAcceptance, MessageId, TopicHash},
    identity::Keypair,
};
use tokio::sync::{mpsc, oneshot, watch};

pub(crate) use self::{
    discovery::CARD_LIFE,
    exchange::{Exchange, Refusal, pack},
};
use self::{driver::Driver, streams::Opener};
use crate::{
    base::{Metrics, limits},
    home::{Address, Config},
};

/// What an attest node calls itself in libp2p's identify.
const IDENTITY: &str = "attest/1";

/// Commands that wait for the swarm. Past it, callers that can wait do, and news is dropped.
const COMMANDS: usize = 4096;
/// How long a download waits for discovery to connect one of its signers.
const REACH_WITHIN: Duration = Duration::from_secs(5);

/// A handle on the running swarm.
#[derive(Clone)]
pub(crate) struct Network {
    id: PeerId,
    commands: mpsc::Sender<Command>,
    peers: watch::Sender<Peers>,
    metrics: Arc<Metrics>,
}

/// What arrives from the swarm.
pub(crate) struct Inbox {
    pub events: mpsc::Receiver<Incoming>,
    pub gossip: mpsc::Receiver<Gossip>,
}

pub(crate) enum Incoming {
    Connected(PeerId),
    Disconnected(PeerId),
    Stream(PeerId, Stream),
}

/// A gossip message that goes no further until it has been judged.
pub(crate) struct Gossip {
    pub from: PeerId,
    pub id: MessageId,
    pub topic: TopicHash,
    pub data: Vec<u8>,
}

/// Who is connected, and how the configured peers are doing.
#[derive(Debug, Clone, Default)]
pub(crate) struct Peers {
    pub connected: BTreeMap<PeerId, Peer>,
    pub configured: Vec<Configured>,
}

#[derive(Debug, Clone)]
pub(crate) struct Peer {
    pub address: Multiaddr,
    pub card: Option<Signed<Card>>,
}

#[derive(Debug, Clone)]
pub(crate) struct Configured {
    pub address: Address,
    /// From the address, or from whoever answered there.
    pub peer: Option<PeerId>,
    /// Why it is not connected, once it has been tried.
    pub problem: Option<String>,
}

enum Command {
    Open(PeerId, Opener),
    Announce(Box<News>),
    Judge(MessageId, PeerId, MessageAcceptance),
    Follow(Vec<KeyId>),
    Configure(Vec<Address>),
    Dial(PeerId, Vec<Multiaddr>),
    Spare(PeerId),
    Strike(PeerId, String),
    Advertise(Box<Signed<Card>>),
    Introduce(Vec<Address>),
    Seek(Vec<KeyId>, oneshot::Sender<bool>),
}

impl Network {
    /// Listens, and runs the swarm on a task of its own.
    pub(crate) fn start(key: Keypair, config: &Config, metrics: Arc<Metrics>) -> Result<(Self, Inbox)> {
        let peers = watch::Sender::default();
        let swarm = swarm::listening(key, config, peers.subscribe())?;
        let (commands, queued) = mpsc::channel(COMMANDS);
        let (incoming, events) = mpsc::channel(COMMANDS);
        let (heard, gossip) = mpsc::channel(limits::GOSSIP_QUEUE);
        let network = Self { id: *swarm.local_peer_id(), commands, peers, metrics };
        let driver = Driver::new(swarm, &network, config, incoming, heard);
        tokio::spawn(driver.run(queued));
        Ok((network, Inbox { events, gossip }))
    }

    pub(crate) fn id(&self) -> PeerId {
        self.id
    }

    pub(crate) fn peers(&self) -> watch::Receiver<Peers> {
        self.peers.subscribe()
    }

    pub(crate) fn set_card(&self, peer: PeerId, card: Signed<Card>) {
        self.peers.send_modify(|peers| {
            peers.connected.entry(peer).and_modify(|known| known.card = Some(card));
        });
    }

    /// The connected peers, those that run one of `signers` first.
    pub(crate) fn peers_preferring(&self, signers: &[KeyId]) -> Vec<PeerId> {
        let peers = self.peers.borrow();
        let mut all: Vec<_> = peers.connected.iter().collect();
        all.sort_by_key(|(_, peer)| !peer.card.as_ref().is_some_and(|card| signers.contains(&card.signer())));
        all.into_iter().map(|(id, _)| *id).collect()
    }

    /// Keeps a peer that runs one of `signers` connected for a while, whatever discovery's bound.
    pub(crate) async fn spare(&self, peer: PeerId, signers: &[KeyId]) {
        if running(&self.peers.borrow(), signers).contains(&peer) {
            self.send(Command::Spare(peer)).await;
        }
    }

    /// Has discovery connect `signers`, but for those that are connected and were `tried`. Returns
    /// the peers of those that are there first, or none.
    pub(crate) async fn reach(&self, signers: &[KeyId], tried: &[PeerId]) -> Vec<PeerId> {
        let (mut peers, mut away) = (self.peers(), signers.to_vec());
        away.retain(|signer| !running(&peers.borrow(), &[*signer]).iter().any(|peer| tried.contains(peer)));
        let (answer, seeking) = oneshot::channel();
        self.send(Command::Seek(away.clone(), answer)).await;
        if seeking.await == Ok(true) {
            let arrives = peers.wait_for(|peers| !running(peers, &away).is_empty());
            drop(tokio::time::timeout(REACH_WITHIN, arrives).await);
        }
        running(&peers.borrow(), &away)
    }

    /// Starts an exchange with a connected peer.
    pub(crate) async fn ask(&self, peer: PeerId, ask: &Ask) -> Result<Exchange> {
        let (opener, opened) = oneshot::channel();
        self.send(Command::Open(peer, opener)).await;
        self.exchange(peer, opened.await.ok().context("the peer is not connected")?).begin(ask).await
    }

    /// Gossips, if anyone listens. What is lost here, sync brings.
    pub(crate) fn announce(&self, news: News) {
        drop(self.commands.try_send(Command::Announce(Box::new(news))));
    }

    /// Counts invalid data against a peer, and returns the reason as an error.
    pub(crate) fn blame(&self, peer: PeerId, reason: impl Display) -> anyhow::Error {
        let reason = attest_protocol::text::one_line(&reason.to_string());
        self.metrics.invalid_messages.inc();
        drop(self.commands.try_send(Command::Strike(peer, reason.clone())));
        anyhow::anyhow!(reason)
    }

    pub(crate) async fn judge(&self, gossip: Gossip, acceptance: MessageAcceptance) {
        self.send(Command::Judge(gossip.id, gossip.from, acceptance)).await;
    }

    /// Listens for news of exactly these logs.
    pub(crate) async fn follow(&self, signers: Vec<KeyId>) {
        self.send(Command::Follow(signers)).await;
    }

    /// Stays connected to exactly these addresses.
    pub(crate) async fn configure(&self, peers: Vec<Address>) {
        self.send(Command::Configure(peers)).await;
    }

    /// Dials a peer once, unless it is connected.
    pub(crate) async fn dial(&self, peer: PeerId, addresses: Vec<Multiaddr>) {
        self.send(Command::Dial(peer, addresses)).await;
    }

    /// Says who this node is and where, from now on.
    pub(crate) async fn advertise(&self, card: Signed<Card>) {
        self.send(Command::Advertise(Box::new(card))).await;
    }

    /// Gives discovery peers to start from.
    pub(crate) async fn introduce(&self, peers: Vec<Address>) {
        self.send(Command::Introduce(peers)).await;
    }

    async fn send(&self, command: Command) {
        // It fails only while the node is stopping.
        drop(self.commands.send(command).await);
    }
}

/// The connected peers that run one of `signers`.
fn running(peers: &Peers, signers: &[KeyId]) -> Vec<PeerId> {
    let runs = |peer: &Peer| peer.card.as_ref().is_some_and(|card| signers.contains(&card.signer()));
    peers.connected.iter().filter(|(_, peer)| runs(peer)).map(|(id, _)| *id).collect()
}

/// The refusal of an ask that a node does not have. Every release words it so, and a builder tells an
/// earlier requester by it.
pub(crate) const UNKNOWN_ASK: &str = "this node does not know that ask; it may be of an earlier release";
