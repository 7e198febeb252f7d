//! What this node does with peers: answers their asks, hears their gossip, and syncs with them.

mod answer;
mod gossip;
mod page_writer;
pub(crate) mod presence;
mod sync;

use std::{collections::HashMap, sync::Arc, time::Duration};

use attest_protocol::{
    sync::Event,
    wire::{Ask, Reply},
};
use libp2p::PeerId;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use self::answer::Allowance;
pub(crate) use self::{answer::Answerer, gossip::Listener, sync::Sync};
use crate::{
    network::{Incoming, Network},
    requests::Requests,
};

/// How often a peer is asked again who it is, which a key rotation changes.
const CARD_EVERY: Duration = Duration::from_secs(30);

/// Gives each peer its tasks for as long as it is connected.
pub(crate) async fn dispatch(mut events: mpsc::Receiver<Incoming>, answerer: Arc<Answerer>) {
    let mut sessions = HashMap::new();
    while let Some(event) = events.recv().await {
        match event {
            Incoming::Connected(peer) => {
                answerer.sync.tell(Event::Connected(peer)).await;
                let session =
                    tokio::spawn(session(peer, answerer.network.clone(), answerer.requests.clone()));
                sessions.insert(peer, (Arc::new(Allowance::new()), AbortOnDropHandle::new(session)));
            }
            Incoming::Disconnected(peer) => {
                answerer.sync.tell(Event::Disconnected(peer)).await;
                sessions.remove(&peer);
            }
            Incoming::Stream(peer, stream) => {
                if let Some((allowance, _)) = sessions.get(&peer) {
                    answerer.accept(peer, stream, allowance);
                }
            }
        }
    }
}

/// Learns who a peer is, and keeps a builder supplied with our requests.
async fn session(peer: PeerId, network: Network, requests: Arc<Requests>) {
    let learn = async {
        loop {
            let known = learn_card(peer, &network).await;
            tokio::time::sleep(if known.is_ok() { CARD_EVERY } else { Duration::from_secs(2) }).await;
        }
    };
    let supply = async {
        let is_builder = |peers: &crate::network::Peers| {
            peers.connected.get(&peer).and_then(|peer| peer.card.as_ref()).is_some_and(|card| card.builder)
        };
        if network.peers().wait_for(is_builder).await.is_ok() {
            requests.supply(peer).await;
        }
    };
    tokio::select! { () = learn => {}, () = supply => {} }
}

async fn learn_card(peer: PeerId, network: &Network) -> anyhow::Result<()> {
    let mut exchange = network.ask(peer, &Ask::Card).await?;
    match exchange.reply().await? {
        Reply::Card(card) if card.is_own() && card.peer == peer.to_bytes() => network.set_card(peer, card),
        _ => return Err(exchange.blame("the peer sent a card that is not its own")),
    }
    Ok(())
}
