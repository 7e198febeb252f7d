//! A peer on plain libp2p that shares no code with the node's network layer.
//!
//! It has no feed, so a node takes it for an earlier release. Left alone it is an honest relay of the logs
//! that it is given. A test makes it lie with [`MockPeer::on_ask`], [`MockPeer::send`] and [`MockPeer::gossip`].
//! It dials only [`Node`]s.

mod answer;
mod claim;
mod driver;
mod feed;
mod log;
mod streams;

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use attest_protocol::{
    KeyId, SecretKey, Signed, encode,
    log::VerifiedPage,
    nix::StorePath,
    request::{Card, Request, Stage},
    sync::Tip,
    wire::{Ask, PROTOCOL, Reply},
};
use futures::{
    AsyncReadExt, AsyncWriteExt,
    channel::{mpsc, oneshot},
};
use libp2p::{
    Multiaddr, PeerId, Stream, Swarm, gossipsub::IdentTopic, multiaddr::Protocol, swarm::dial_opts::DialOpts,
};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use self::driver::{Behaviour, Order, State};
pub use self::{
    answer::{Answer, frame},
    claim::{Claim, file_nar, made_up_path, noise},
    log::MemoryLog,
};
use crate::{Must, Node, net::fresh_address, wait::PATIENCE, wait_for, wait_until};

/// A peer under a test's control. Dropping it cuts its connections without a word.
pub struct MockPeer {
    runtime: Runtime,
    orders: mpsc::UnboundedSender<Order>,
    state: Arc<Mutex<State>>,
    peer: PeerId,
    key: SecretKey,
}

impl MockPeer {
    /// Starts a peer on loopback, with the signing key of [`MemoryLog::named`].
    pub fn start(name: &str) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.must("start a runtime");
        let (orders, inbox) = mpsc::unbounded();
        let state = Arc::<Mutex<State>>::default();
        let peer = runtime.block_on(async {
            let mut swarm = driver::swarm();
            swarm.listen_on(Multiaddr::from(fresh_address()).with(Protocol::Tcp(0))).must("listen");
            let peer = *swarm.local_peer_id();
            tokio::spawn(driver::drive(swarm, inbox, Arc::clone(&state)));
            peer
        });
        let mock = Self { runtime, orders, state, peer, key: MemoryLog::named(name).secret_key().clone() };
        let card = mock.card(|_| {});
        mock.state.lock().card = Some(card);
        mock
    }

    /// A peer whose own log has these claims, and which a running node trusts and has heard out.
    #[track_caller]
    pub fn vouching(name: &str, node: &Node, claims: &[&Claim]) -> Self {
        let (mock, log) = (Self::start(name), MemoryLog::claiming(name, claims));
        node.trust(&log.key());
        mock.connect(node);
        mock.deliver(node, &log);
        mock
    }

    /// Its public signing key.
    pub fn key(&self) -> String {
        self.key.public().to_string()
    }

    /// The multiaddr to dial it at.
    pub fn address(&self) -> String {
        let address = wait_for("the mock listens", || self.state.lock().address.clone());
        format!("{address}/p2p/{}", self.peer)
    }

    /// Serves a log from now on, in place of any other of the same key.
    pub fn hold(&self, log: &MemoryLog) {
        self.state.lock().logs.insert(log.tip().signer, log.clone());
    }

    /// Answers asks as `script` says, and honestly where it gives `None`.
    pub fn on_ask(&self, script: impl Fn(&Ask) -> Option<Answer> + Send + Sync + 'static) {
        self.state.lock().script = Some(Arc::new(script));
    }

    /// Gives one answer to every ask for a NAR.
    pub fn serve_nar(&self, answer: Answer) {
        self.on_ask(move |ask| matches!(ask, Ask::Nar { .. }).then(|| answer.clone()));
    }

    /// Says from now on that it is a builder, which refuses every request.
    pub fn pose_as_builder(&self) {
        let card = self.card(|card| card.builder = true);
        self.state.lock().card = Some(card);
    }

    /// The asks that it has answered.
    pub fn asks(&self) -> Vec<Ask> {
        self.state.lock().asks.clone()
    }

    /// The gossip that it has heard.
    pub fn gossip_heard(&self) -> Vec<Vec<u8>> {
        self.state.lock().gossip.clone()
    }

    /// Connects to a node.
    #[track_caller]
    pub fn connect(&self, node: &Node) {
        assert!(self.try_connect(node), "{} did not take the mock's connection", node.name());
    }

    /// Connects to a node, and tells whether that then answers.
    pub fn try_connect(&self, node: &Node) -> bool {
        let (peer, address) = (peer_of(node), address_of(node));
        self.state.lock().lost.remove(&peer);
        // A dial from the listening port binds it on every address, and another test may hold it on one.
        let options = DialOpts::unknown_peer_id().address(address).allocate_new_port().build();
        self.with_swarm(move |swarm| swarm.dial(options)).must("dial a node");
        wait_until("a dial has ended", || self.is_connected(node) || self.state.lock().lost.contains(&peer));
        matches!(self.ask(node, &Ask::Card)[..], [Reply::Card(_)])
    }

    /// Whether it has a connection to a node.
    pub fn is_connected(&self, node: &Node) -> bool {
        let peer = peer_of(node);
        self.with_swarm(move |swarm| swarm.is_connected(&peer))
    }

    /// Asks a node, and returns its replies: none if it only hung up.
    pub fn ask(&self, node: &Node, ask: &Ask) -> Vec<Reply> {
        self.send(node, &frame(&encode(ask)))
    }

    /// Sends any bytes in place of an ask.
    pub fn send(&self, node: &Node, bytes: &[u8]) -> Vec<Reply> {
        let Some(mut stream) = self.open(node, PROTOCOL) else { return Vec::new() };
        let mut answer = Vec::new();
        // A node may hang up on bad bytes at any point, so errors only end the exchange.
        let exchange = async {
            let _ = stream.write_all(bytes).await;
            let _ = stream.close().await;
            let _ = stream.read_to_end(&mut answer).await;
        };
        self.runtime.block_on(async { tokio::time::timeout(PATIENCE, exchange).await }).must("get an answer");
        answer::replies(&answer)
    }

    /// Sends some bytes and keeps the stream open for as long as the result is kept.
    pub fn send_and_stall(&self, node: &Node, bytes: &[u8]) -> Option<Stream> {
        self.open_and_stall(node, PROTOCOL, bytes)
    }

    /// The same on a stream of another protocol.
    pub fn open_and_stall(&self, node: &Node, protocol: &'static str, bytes: &[u8]) -> Option<Stream> {
        let mut stream = self.open(node, protocol)?;
        self.runtime.block_on(async { stream.write_all(bytes).await.and(stream.flush().await) }).ok()?;
        Some(stream)
    }

    /// Reads a byte of such a stream, if one is there: `Some(false)` means that it has ended.
    pub fn hears(&self, stream: &mut Stream) -> Option<bool> {
        let read = async { tokio::time::timeout(Duration::ZERO, stream.read(&mut [0])).await };
        self.runtime.block_on(read).ok().map(|read| read.is_ok_and(|count| count > 0))
    }

    /// Tells a node how far the held logs reach, so that it need not wait for its timer.
    pub fn announce(&self, node: &Node) {
        let tips = self.state.lock().logs.values().map(MemoryLog::tip).collect();
        self.ask(node, &Ask::Tips(tips));
    }

    /// Holds a log, and waits until a connected node has fetched all of it.
    #[track_caller]
    pub fn deliver(&self, node: &Node, log: &MemoryLog) {
        self.hold(log);
        self.announce(node);
        let tip = log.tip();
        wait_until(&format!("{} holds a log", node.name()), || {
            self.tip_at(node, tip.signer).as_ref() == Some(&tip)
        });
    }

    /// How much a node says it holds of a log, if it follows it.
    #[track_caller]
    pub fn tip_at(&self, node: &Node, signer: KeyId) -> Option<Tip> {
        // Asking also states a tip, and must not take back what was announced.
        let held = self.state.lock().logs.get(&signer).map(MemoryLog::tip);
        let replies = self.ask(
            node,
            &Ask::Tips(vec![held.unwrap_or(Tip { signer, size: 0, root: None, convicted: false })]),
        );
        let tips =
            if let [Reply::Tips(tips)] = &replies[..] { Ok(tips) } else { Err(format!("{replies:?}")) };
        tips.must("get a node's tips").iter().find(|tip| tip.signer == signer).cloned()
    }

    /// A page of a log as a node serves it, verified.
    #[track_caller]
    pub fn page_at(&self, node: &Node, signer: KeyId, start: u64) -> Option<VerifiedPage> {
        match self.ask(node, &Ask::Page { signer, start }).pop() {
            Some(Reply::Page(page)) => Some(page.verify().must("verify a node's page")),
            _ => None,
        }
    }

    /// A request of its own for these derivations, good for an hour. `change` may spoil it.
    pub fn request(&self, derivations: &[&str], change: impl FnOnce(&mut Request)) -> Signed<Request> {
        let derivations =
            derivations.iter().map(|path| path.parse::<StorePath>().must("read a path")).collect();
        let mut request = Request::new(derivations, self.peer.to_bytes(), now() + 3600, 0);
        change(&mut request);
        Signed::new(&self.key, request)
    }

    /// Offers a request to a builder, and waits for how its first derivation ends there.
    #[track_caller]
    pub fn submit(&self, builder: &Node, request: Signed<Request>) -> Stage {
        let id = request.id();
        if let Some(Reply::Refused(reason)) = self.ask(builder, &Ask::Offer(request)).pop() {
            return Stage::Refused(reason);
        }
        let mut stream = self.send_and_stall(builder, &frame(&encode(&Ask::Watch))).must("watch a builder");
        let watch = async {
            loop {
                if let Reply::Update(update) = answer::read(&mut stream).await.must("read an update")
                    && update.request == id
                    && update.stage.is_final()
                {
                    return update.stage;
                }
            }
        };
        self.runtime.block_on(async { tokio::time::timeout(PATIENCE, watch).await }).must("see a build end")
    }

    /// Its card, as `change` leaves it.
    pub fn card(&self, change: impl FnOnce(&mut Card)) -> Signed<Card> {
        let (key, addresses) = (self.key.public(), vec![self.address()]);
        let mut card = Card { key, peer: self.peer.to_bytes(), addresses, builder: false, time: now() };
        change(&mut card);
        Signed::new(&self.key, card)
    }

    /// Listens to a gossip topic.
    pub fn subscribe(&self, topic: &str) {
        let topic = IdentTopic::new(topic);
        self.with_swarm(move |swarm| swarm.behaviour_mut().gossip.subscribe(&topic)).must("subscribe");
    }

    /// Gossips any bytes, once a connected node listens to the topic.
    #[track_caller]
    pub fn gossip(&self, topic: &str, bytes: &[u8]) {
        wait_until(&format!("a node listens to {topic}"), || {
            let (topic, bytes) = (IdentTopic::new(topic), bytes.to_vec());
            self.with_swarm(move |swarm| swarm.behaviour_mut().gossip.publish(topic, bytes).is_ok())
        });
    }

    fn open(&self, node: &Node, protocol: &'static str) -> Option<Stream> {
        let (peer, (opened, stream)) = (peer_of(node), oneshot::channel());
        self.with_swarm(move |swarm| swarm.behaviour_mut().streams.open(peer, (protocol, opened)));
        self.runtime.block_on(stream).ok()
    }

    fn with_swarm<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Swarm<Behaviour>) -> T + Send + 'static,
    ) -> T {
        let (done, result) = oneshot::channel();
        self.orders.unbounded_send(Box::new(|swarm| drop(done.send(act(swarm))))).must("reach the mock");
        self.runtime.block_on(result).must("hear from the mock")
    }
}

fn address_of(node: &Node) -> Multiaddr {
    node.address().parse().must("read a node's address")
}

fn peer_of(node: &Node) -> PeerId {
    node.address().rsplit('/').next().unwrap_or_default().parse().must("read a node's peer id")
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
