//! Telling discovery who this node is, and remembering peers for the next start.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use attest_protocol::{Signed, request::Card};

use crate::{
    base::{blocking, files},
    home::Address,
    network::{CARD_LIFE, Network},
    requests::Requests,
};

const HEADER: &str = "attest peers 1";
/// Addresses remembered. Those seen longest ago give way.
const REMEMBERED: usize = 256;
const LOOK_EVERY: Duration = Duration::from_secs(5);

/// Hands the swarm a new card when the key or the addresses change, and before the old one ends.
pub(crate) async fn advertise(network: Network, requests: Arc<Requests>) {
    let mut last: Option<(Signed<Card>, Instant)> = None;
    loop {
        let card = requests.card();
        let holds = |(old, at): &(Signed<Card>, Instant)| {
            old.key == card.key && old.addresses == card.addresses && at.elapsed() < CARD_LIFE / 4
        };
        if !last.as_ref().is_some_and(holds) {
            network.advertise(card.clone()).await;
            last = Some((card, Instant::now()));
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

/// Keeps `file` current, so that a node finds the network again when its one known peer is gone.
pub(crate) async fn remember(network: Network, file: PathBuf) {
    let mut known = read(&files::read_text(&file).unwrap_or_default());
    network.introduce(known.clone()).await;
    let mut peers = network.peers();
    while peers.changed().await.is_ok() {
        let mut now = Vec::new();
        for (id, peer) in &peers.borrow_and_update().connected {
            let listed = peer.card.iter().flat_map(|card| &card.addresses);
            let own = listed.filter_map(|text| text.parse::<Address>().ok());
            now.extend(own.filter(|address| address.peer() == Some(*id)).take(4));
        }
        now.truncate(REMEMBERED);
        if now.iter().any(|address| !known.contains(address)) {
            known.retain(|address| !now.contains(address));
            known.splice(..0, now);
            known.truncate(REMEMBERED);
            let text = known.iter().fold(format!("{HEADER}\n"), |text, line| format!("{text}{line}\n"));
            let file = file.clone();
            if let Err(error) = blocking(move || files::replace(&file, text.as_bytes(), 0o600)).await {
                tracing::debug!("{error:#}");
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// The addresses in the file. Lines that are none are passed over.
pub(crate) fn read(text: &str) -> Vec<Address> {
    let lines = text.strip_prefix(HEADER).unwrap_or_default().lines();
    lines.filter_map(|line| line.parse().ok()).take(REMEMBERED).collect()
}
