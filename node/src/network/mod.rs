//! libp2p, behind a handle. This module moves bytes; `serve::peers` decides what they mean.

mod dialer;
mod discovery;
mod driver;
mod exchange;
mod feed_stream;
mod jitter;
mod links;
mod liveness;
mod meter;
mod packing;
mod patience;
mod ping;
mod relays;
mod resolver;
mod streams;
mod swarm;
mod topics;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{KeyId, Signed, request::Card, wire::News};
use libp2p::{
    Multiaddr, PeerId, Stream,
    gossipsub::{MessageAcceptance, MessageId, TopicHash},
    identity::Keypair,
};
use tokio::sync::{Notify, broadcast, mpsc, oneshot, watch};

pub(crate) use self::{
    discovery::CARD_LIFE,
    exchange::{Exchange, Refusal, ZSTD_LEVEL},
    feed_stream::{NoticeSender, Received, WishSender},
    jitter::about,
    packing::pack_page,
    streams::Unopened,
};
use self::{
    driver::Driver,
    links::{Link, Links},
    streams::Opener,
};
use crate::{
    base::{Metrics, limits},
    home::{Address, Config},
};

/// What an attest node calls itself in libp2p's identify.
const IDENTITY: &str = "attest/1";

/// Commands that wait for the swarm. Past it, callers that can wait do, and news is dropped.
const COMMANDS: usize = 4096;
/// With more peers than this, nothing rests on any one that is not configured.
pub(crate) const FEW: usize = 12;
/// Changes to logs that wait for a slow subscriber. Past it, all its logs are looked at.
const CHANGED_LOGS: usize = 256;
/// How long a download waits for discovery to connect one of its signers.
const REACH_WITHIN: Duration = Duration::from_secs(5);

/// A handle on the running swarm.
#[derive(Clone)]
pub(crate) struct Network {
    id: PeerId,
    commands: mpsc::Sender<Command>,
    peers: watch::Sender<Peers>,
    links: Links,
    /// In a private network, tells of news. Gossip cannot be kept from a peer, so there is none.
    untold: Option<Arc<Notify>>,
    /// Tell the feeds of a log that has changed, and of a new card.
    changed_logs: broadcast::Sender<KeyId>,
    new_card: watch::Sender<()>,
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
    /// A peer subscribes to this node's feed.
    Subscriber(PeerId, Stream),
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
    /// Those that have been given a place.
    pub connected: BTreeMap<PeerId, Peer>,
    /// Those that have yet to be given one, or are being turned away. They are asked only for their card.
    pub arriving: BTreeMap<PeerId, Peer>,
    pub configured: Vec<Configured>,
    /// The number of the last wake that `configured` has taken in.
    pub wake: u64,
    /// When a peer last found no place.
    pub full_at: Option<Instant>,
}

impl Peers {
    pub(crate) fn get(&self, peer: &PeerId) -> Option<&Peer> {
        self.connected.get(peer).or(self.arriving.get(peer))
    }

    pub(crate) fn is_configured(&self, peer: PeerId) -> bool {
        self.configured.iter().any(|it| it.peer == Some(peer))
    }

    /// The connected peers that follow a log too.
    pub(crate) fn followers(&self, signer: &KeyId) -> impl Iterator<Item = &Peer> {
        self.connected.values().filter(|peer| peer.logs.binary_search(signer).is_ok())
    }

    fn get_mut(&mut self, peer: &PeerId) -> Option<&mut Peer> {
        self.connected.get_mut(peer).or(self.arriving.get_mut(peer))
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Peer {
    pub address: Multiaddr,
    pub card: Option<Signed<Card>>,
    /// Whether it dialled this node, and not the other way.
    pub is_inbound: bool,
    pub link: Arc<Link>,
    /// Why catching up from it last failed.
    pub problem: Option<String>,
    /// The followed logs that it follows too, sorted, as of the last comparison.
    pub logs: Arc<[KeyId]>,
}

#[derive(Debug, Clone, PartialEq)]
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
    GossipWith(PeerId),
    Configure(Vec<Address>),
    Dial(PeerId, Vec<Multiaddr>),
    Spare(PeerId),
    Close(PeerId),
    Refused(PeerId, Option<String>),
    Wake { number: u64, close_all: bool },
    Strike(PeerId, String),
    Advertise(Box<Signed<Card>>),
    Introduce(Vec<Address>),
    Seek(Vec<KeyId>, oneshot::Sender<bool>),
}

impl Network {
    /// Listens, and runs the swarm on a task of its own.
    pub(crate) fn start(key: Keypair, config: &Config, metrics: Arc<Metrics>) -> Result<(Self, Inbox)> {
        let peers = watch::Sender::default();
        let (links, untold) = (Links::default(), config.network.private.then(Arc::default));
        let swarm = swarm::listening(key, config, peers.subscribe(), &links, &metrics)?;
        let (commands, queued) = mpsc::channel(COMMANDS);
        let (incoming, events) = mpsc::channel(COMMANDS);
        let (heard, gossip) = mpsc::channel(limits::GOSSIP_QUEUE);
        let (id, changed_logs, new_card) =
            (*swarm.local_peer_id(), broadcast::Sender::new(CHANGED_LOGS), watch::Sender::default());
        let network = Self { id, commands, peers, links, untold, changed_logs, new_card, metrics };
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
            peers.get_mut(&peer).into_iter().for_each(|it| it.card = Some(card.clone()))
        });
    }

    /// Says which of the followed logs a peer follows too. Nobody waits for that.
    pub(crate) fn set_logs(&self, peer: PeerId, logs: BTreeSet<KeyId>) {
        let logs = Arc::from_iter(logs);
        self.peers.send_if_modified(|peers| {
            peers.get_mut(&peer).into_iter().for_each(|it| it.logs = logs.clone());
            false
        });
    }

    /// Says why catching up from a peer failed, or that it works again.
    pub(crate) fn set_problem(&self, peer: PeerId, problem: Option<String>) {
        self.peers.send_if_modified(|peers| {
            peers
                .get_mut(&peer)
                .is_some_and(|known| std::mem::replace(&mut known.problem, problem.clone()) != problem)
        });
    }

    /// Says why a peer and this node do not keep their connection, or that they do.
    pub(crate) async fn set_refusal(&self, peer: PeerId, reason: Option<String>) {
        if self.peers.borrow().is_configured(peer) {
            self.send(Command::Refused(peer, reason)).await;
        }
    }

    /// Changes who has a place, in one step.
    pub(crate) fn change_places<T>(&self, change: impl FnOnce(&mut Peers) -> T) -> Option<T> {
        let mut result = None;
        self.peers.send_modify(|peers| {
            result = Some(change(peers));
            self.metrics.peers.set(peers.connected.len() as i64);
        });
        result
    }

    pub(crate) async fn close(&self, peer: PeerId) {
        self.send(Command::Close(peer)).await;
    }

    /// Dials the configured peers anew, after the machine slept for so long.
    pub(crate) async fn wake(&self, number: u64, slept: Duration) {
        // By then every peer has closed its end, and waiting to find that out would only delay the news.
        self.send(Command::Wake { number, close_all: slept > limits::PATIENCE }).await;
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

    async fn open(&self, peer: PeerId, protocol: &'static str) -> Result<Stream, Unopened> {
        let (opened, stream) = oneshot::channel();
        self.send(Command::Open(peer, Opener { protocol, opened })).await;
        stream.await.unwrap_or(Err(Unopened::Failed))
    }

    /// Tells every peer that listens. What is lost here, sync brings.
    pub(crate) fn announce(&self, news: News) {
        match &news {
            News::Page(page) => self.note_change(page.signer()),
            News::Fork(fork) => self.note_change(fork.signer()),
            _ => {}
        }
        self.gossip(news);
    }

    /// Tells the peers with feeds that a log has grown or is convicted.
    pub(crate) fn note_change(&self, signer: KeyId) {
        drop(self.changed_logs.send(signer));
    }

    pub(crate) fn changed_logs(&self) -> broadcast::Receiver<KeyId> {
        self.changed_logs.subscribe()
    }

    /// Wakes when this node's key or addresses have changed.
    pub(crate) fn card_changes(&self) -> watch::Receiver<()> {
        self.new_card.subscribe()
    }

    /// Tells the peers without feeds, or all of them if it is a call.
    pub(crate) fn gossip(&self, news: News) {
        match &self.untold {
            Some(untold) => untold.notify_one(),
            None => drop(self.commands.try_send(Command::Announce(Box::new(news)))),
        }
    }

    /// Waits for news that is not gossiped, so that peers learn of it only by comparing.
    pub(crate) async fn untold_news(&self) {
        match &self.untold {
            Some(untold) => untold.notified().await,
            None => std::future::pending().await,
        }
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
        if self.untold.is_none() {
            self.send(Command::Follow(signers)).await;
        }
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
pub(crate) fn running(peers: &Peers, signers: &[KeyId]) -> Vec<PeerId> {
    let runs = |peer: &Peer| peer.card.as_ref().is_some_and(|card| signers.contains(&card.signer()));
    peers.connected.iter().filter(|(_, peer)| runs(peer)).map(|(id, _)| *id).collect()
}

/// The refusal of an ask that a node does not have. Every release words it so, and a builder tells an
/// earlier requester by it.
pub(crate) const UNKNOWN_ASK: &str = "this node does not know that ask; it may be of an earlier release";
pub(crate) const NOT_A_BUILDER: &str = "this node is not a builder";

impl Refusal {
    /// Whether the peer answers no ask of that kind. Any other refusal may only mean that it is busy.
    pub(crate) fn is_lasting(&self) -> bool {
        [UNKNOWN_ASK, NOT_A_BUILDER].contains(&self.0.as_str())
    }
}
