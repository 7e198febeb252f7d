//! Handing pairing codes in to the builders that gave them out.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use attest_protocol::wire::{Ask, Reply};
use libp2p::PeerId;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use crate::{
    base::blocking,
    home::{
        Home,
        pairing::{Held, VOID_CODE},
    },
    network::{Network, Refusal},
};

/// How soon a builder that did not answer is asked again.
const RETRY: Duration = Duration::from_secs(5);
/// Keeps a busy table of peers from having the file read without a pause.
const LEAST_PAUSE: Duration = Duration::from_millis(50);

/// Runs for as long as the node does. `added` tells of a new code in the home.
pub(crate) async fn hand_in_codes(home: Home, network: Network, added: Arc<Notify>) {
    let mut peers = network.peers();
    loop {
        let ours = home.clone();
        let codes = blocking(move || ours.codes()).await.inspect_err(|error| tracing::warn!("{error:#}"));
        let mut held = codes.unwrap_or_default().held;
        held.retain(|held| held.refusal.is_none());
        if held.is_empty() {
            added.notified().await;
            continue;
        }
        let connected = peers.borrow_and_update().connected.clone();
        for held in held {
            // A card is signed by its key and names its peer, so nobody else sees the code.
            let runs_it = |(_, peer): &(_, &crate::network::Peer)| {
                peer.card.as_ref().is_some_and(|card| card.signer() == held.builder.id())
            };
            if let Some((peer, _)) = connected.iter().find(runs_it)
                && let Err(error) = hand_in(&home, &network, *peer, held).await
            {
                tracing::debug!("pairing with {peer}: {error:#}");
            }
        }
        sleep(LEAST_PAUSE).await;
        tokio::select! { _ = timeout(RETRY, peers.changed()) => {}, () = added.notified() => {} }
    }
}

async fn hand_in(home: &Home, network: &Network, peer: PeerId, held: Held) -> Result<()> {
    let mut exchange = network.ask(peer, &Ask::Pair(held.code)).await?;
    let refusal = match exchange.reply().await {
        Ok(Reply::Done) => None,
        Ok(_) => return Err(exchange.unexpected()),
        Err(error) => match error.downcast::<Refusal>()? {
            refusal if refusal.is_lasting() || refusal.0 == VOID_CODE => Some(refusal.0),
            passing => return Err(passing.into()),
        },
    };
    let home = home.clone();
    blocking(move || home.settle_code(held.code, refusal)).await
}
