//! What this node does with peers: gives them a place, answers their asks, hears their feeds and gossip,
//! and syncs with them and with the hosts of published logs.

mod admission;
mod answer;
mod catch_up;
mod feed;
mod fetch_back;
mod gossip;
mod heard;
mod holders;
mod hosts;
mod pairing;
pub(crate) mod presence;
mod subscriptions;
mod sync;
mod turns;

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use attest_protocol::{
    sync::Event,
    wire::{Ask, Reply},
};
use libp2p::PeerId;
use tokio::{
    sync::{Notify, mpsc},
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use self::answer::Allowance;
pub(crate) use self::{
    admission::Admission, answer::Answerer, fetch_back::FetchBack, gossip::Listener, heard::HostsHeard,
    hosts::Hosts, pairing::hand_in_codes, sync::Sync,
};
use crate::network::{Incoming, Network};

/// How often a peer without a feed is asked again who it is, which a key rotation changes.
const CARD_EVERY: Duration = Duration::from_secs(30);
/// The pause before it is asked again after a failure, or on the word of its feed.
const CARD_PAUSE: Duration = Duration::from_secs(2);
/// How long a peer without a place has to say who it is.
const CARD_WITHIN: Duration = Duration::from_secs(10);

/// Gives each peer its tasks for as long as it is connected.
pub(crate) async fn dispatch(mut events: mpsc::Receiver<Incoming>, answerer: Arc<Answerer>) {
    let (mut sessions, mut subscribers) = (HashMap::new(), HashMap::new());
    while let Some(event) = events.recv().await {
        match event {
            Incoming::Connected(peer) => {
                let allowance = Arc::new(Allowance::new());
                if answerer.admission.admit_anyone(peer) {
                    welcome(peer, &answerer, &allowance).await;
                } else {
                    answerer.admission.bound_arrivals().await;
                }
                let session = tokio::spawn(session(peer, answerer.clone(), allowance.clone()));
                sessions.insert(peer, (allowance, AbortOnDropHandle::new(session)));
            }
            Incoming::Disconnected(peer) => {
                subscribers.remove(&peer);
                if let Some((allowance, session)) = sessions.remove(&peer) {
                    // To its end, so that nothing of it comes after this.
                    session.abort();
                    drop(session.await);
                    allowance.place.send_replace(Some(Err("the peer has left")));
                }
                answerer.sync.tell(Event::Disconnected(peer)).await;
            }
            Incoming::Stream(peer, stream) => {
                if let Some((allowance, _)) = sessions.get(&peer) {
                    answerer.accept(peer, stream, allowance);
                }
            }
            Incoming::Subscriber(peer, stream) => {
                if let Some((allowance, _)) = sessions.get(&peer) {
                    let supply = tokio::spawn(answerer.clone().supply(peer, stream, allowance.clone()));
                    // A peer has one feed, so this ends any that it had.
                    subscribers.insert(peer, AbortOnDropHandle::new(supply));
                }
            }
        }
    }
}

async fn welcome(peer: PeerId, answerer: &Answerer, allowance: &Allowance) {
    answerer.sync.tell(Event::Connected(peer)).await;
    allowance.place.send_replace(Some(Ok(())));
}

async fn session(peer: PeerId, answerer: Arc<Answerer>, allowance: Arc<Allowance>) {
    let Err(reason) = attend(peer, &answerer, &allowance).await;
    allowance.place.send_replace(Some(Err(reason)));
    answerer.sync.tell(Event::Disconnected(peer)).await;
    answerer.admission.turn_away(peer, reason).await;
}

/// Learns who a peer is, hears its feed, and keeps a builder supplied with our requests, until it is to be turned away.
async fn attend(
    peer: PeerId,
    answerer: &Answerer,
    allowance: &Allowance,
) -> Result<Infallible, &'static str> {
    let Answerer { network, admission, requests, sync, .. } = answerer;
    if allowance.place.borrow().is_none() {
        drop(timeout(CARD_WITHIN, learn_card(peer, network)).await);
        admission.admit(peer).await?;
        welcome(peer, answerer, allowance).await;
    }
    let new_card = Notify::new();
    let learn = async {
        loop {
            let known = learn_card(peer, network).await;
            sleep(CARD_PAUSE).await;
            while known.is_ok()
                && timeout(CARD_EVERY - CARD_PAUSE, new_card.notified()).await.is_err()
                && sync.catch_up.feeds.has(peer)
            {}
        }
    };
    let stay_member = async {
        loop {
            sleep(Duration::from_secs(1)).await;
            admission.expect_member(peer)?;
        }
    };
    tokio::select! {
        never = learn => never,
        never = feed::subscribe(peer, sync, &new_card) => Ok(never),
        never = requests.supply_peer(peer) => Ok(never),
        ended = stay_member, if admission.is_private => ended,
    }
}

async fn learn_card(peer: PeerId, network: &Network) -> anyhow::Result<()> {
    let mut exchange = network.ask(peer, &Ask::Card).await?;
    match exchange.reply().await? {
        Reply::Card(card) if card.is_own() && card.peer == peer.to_bytes() => network.set_card(peer, card),
        _ => return Err(exchange.blame("the peer sent a card that is not its own")),
    }
    Ok(())
}
