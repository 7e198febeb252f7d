//! The task that runs a mock's swarm and answers what it is asked.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::Arc,
    time::Duration,
};

use attest_protocol::{
    KeyId, Signed, limits,
    request::Card,
    wire::{Ask, Reply},
};
use futures::{AsyncWriteExt, StreamExt, channel::mpsc};
use libp2p::{
    Multiaddr, PeerId, Stream, Swarm, SwarmBuilder, gossipsub, noise, ping,
    swarm::{NetworkBehaviour, SwarmEvent},
    tcp, yamux,
};
use parking_lot::Mutex;

use super::{Answer, MemoryLog, answer::read, streams::Streams};
use crate::Must;

pub(super) type Order = Box<dyn FnOnce(&mut Swarm<Behaviour>) + Send>;
pub(super) type Script = Arc<dyn Fn(&Ask) -> Option<Answer> + Send + Sync>;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub streams: Streams,
    pub gossip: gossipsub::Behaviour,
    ping: ping::Behaviour,
}

/// What the test and the task share.
#[derive(Default)]
pub(super) struct State {
    pub address: Option<Multiaddr>,
    pub card: Option<Signed<Card>>,
    pub logs: BTreeMap<KeyId, MemoryLog>,
    pub script: Option<Script>,
    pub asks: Vec<Ask>,
    pub gossip: Vec<Vec<u8>>,
    /// The peers to which a connection has ended or could not be made.
    pub lost: BTreeSet<PeerId>,
}

pub(super) fn swarm() -> Swarm<Behaviour> {
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(gossipsub::ValidationMode::Anonymous)
        .message_id_fn(|message| blake3::hash(&message.data).as_bytes().into())
        // Above the protocol's limit, so that tests can pass it.
        .max_transmit_size(8 * limits::GOSSIP_BYTES)
        .max_control_message_size(8 * limits::GOSSIP_BYTES)
        .heartbeat_initial_delay(Duration::ZERO)
        .build()
        .must("configure gossip");
    let gossip = gossipsub::Behaviour::new(gossipsub::MessageAuthenticity::Anonymous, config).must("gossip");
    SwarmBuilder::with_new_identity()
        .with_tokio()
        .with_tcp(tcp::Config::new().nodelay(true), noise::Config::new, yamux::Config::default)
        .must("make a transport")
        .with_behaviour(|_| Behaviour {
            streams: Streams::default(),
            gossip,
            ping: ping::Behaviour::default(),
        })
        .must("make a swarm")
        .build()
}

pub(super) async fn drive(
    mut swarm: Swarm<Behaviour>,
    mut orders: mpsc::UnboundedReceiver<Order>,
    state: Arc<Mutex<State>>,
) {
    loop {
        let event = tokio::select! {
            Some(order) = orders.next() => { order(&mut swarm); continue }
            event = swarm.select_next_some() => event,
        };
        match event {
            SwarmEvent::NewListenAddr { address, .. } => state.lock().address = Some(address),
            SwarmEvent::ConnectionClosed { peer_id, .. }
            | SwarmEvent::OutgoingConnectionError { peer_id: Some(peer_id), .. } => {
                state.lock().lost.insert(peer_id);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Streams(stream)) => {
                tokio::spawn(answer(stream, Arc::clone(&state)));
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message { message, .. })) => {
                state.lock().gossip.push(message.data);
            }
            _ => {}
        }
    }
}

async fn answer(mut stream: Stream, state: Arc<Mutex<State>>) -> io::Result<()> {
    let ask: Ask = read(&mut stream).await?;
    let script = state.lock().script.clone();
    let answer = script.and_then(|script| script(&ask)).unwrap_or_else(|| state.lock().honest_answer(&ask));
    let sent = async { stream.write_all(answer.start()).await.and(stream.flush().await) }.await;
    state.lock().asks.push(ask);
    sent?;
    match answer {
        Answer::Bytes(_) => stream.close().await,
        Answer::Stall(_) => std::future::pending().await,
        Answer::Trickle(_, drop) => loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            stream.write_all(&drop).await.and(stream.flush().await)?;
        },
    }
}

impl State {
    fn honest_answer(&self, ask: &Ask) -> Answer {
        let reply = match ask {
            Ask::Card => self.card.clone().map(Reply::Card),
            Ask::Tips(theirs) => {
                let shared = theirs.iter().filter_map(|tip| self.logs.get(&tip.signer));
                Some(Reply::Tips(shared.map(MemoryLog::tip).collect()))
            }
            Ask::Page { signer, start } => {
                self.logs.get(signer).and_then(|log| log.page_from(*start)).map(Reply::Page)
            }
            _ => None,
        };
        Answer::replies(&[reply.unwrap_or_else(|| Reply::Refused("this mock does not have that".into()))])
    }
}
