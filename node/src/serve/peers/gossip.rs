//! Judging gossip. Only what is valid and new is passed on.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{
    Signed, decode,
    request::Card,
    wire::{self, CALLS_TOPIC, News, log_topic},
};
use libp2p::{PeerId, gossipsub::MessageAcceptance};
use tokio::sync::mpsc;

use super::sync::Sync;
use crate::{
    base::{blocking, clock},
    home::{Address, Settings},
    logs::{Admitted, Logs},
    network::{Gossip, Network},
};

/// Seconds by which a call's time may differ from ours, which bounds its replay.
const CALL_AGE: u64 = 600;
/// Calls that one peer may bring in a second. Anyone can sign one, so more are not passed on.
const CALLS_PER_SECOND: u32 = 20;

pub(crate) struct Listener {
    pub logs: Arc<Logs>,
    pub network: Network,
    pub sync: Sync,
    pub settings: Arc<Settings>,
}

impl Listener {
    /// One message at a time, so that a signer's pages are stored in the order they came.
    pub(crate) async fn run(self, mut heard: mpsc::Receiver<Gossip>) {
        let (mut second, mut calls) = (Instant::now(), HashMap::new());
        while let Some(gossip) = heard.recv().await {
            if second.elapsed() > Duration::from_secs(1) {
                (second, calls) = (Instant::now(), HashMap::new());
            }
            let count: &mut u32 = calls.entry(gossip.from).or_default();
            *count += u32::from(gossip.topic.as_str() == CALLS_TOPIC);
            let flood = gossip.topic.as_str() == CALLS_TOPIC && *count > CALLS_PER_SECOND;
            let acceptance = match if flood { Ok(false) } else { self.hear(&gossip).await } {
                Ok(true) => MessageAcceptance::Accept,
                Ok(false) => MessageAcceptance::Ignore,
                Err(_) => MessageAcceptance::Reject,
            };
            self.network.judge(gossip, acceptance).await;
        }
    }

    /// Returns whether to pass the message on.
    async fn hear(&self, gossip: &Gossip) -> Result<bool> {
        let (peer, topic) = (gossip.from, gossip.topic.as_str());
        match decode(&gossip.data) {
            Ok(News::Page(page)) if topic == log_topic(page.signer()) => {
                Ok(matches!(self.sync.admit_news(peer, page).await?, Admitted::Stored | Admitted::Gap))
            }
            Ok(News::Fork(fork)) if topic == log_topic(fork.signer()) => {
                let logs = self.logs.clone();
                blocking(move || logs.convict(&fork)).await
            }
            Ok(News::Call(card)) if topic == CALLS_TOPIC && card.is_own() => Ok(self.heed(&card).await),
            Err(error) if wire::is_unknown_kind(&error) => Ok(false),
            Err(error) => Err(self.network.blame(peer, error)),
            Ok(_) => Err(self.network.blame(peer, "gossip does not belong on its topic")),
        }
    }

    /// Dials a caller that may submit builds here. Returns whether the call is fresh.
    async fn heed(&self, card: &Signed<Card>) -> bool {
        let fresh = card.time.abs_diff(clock::now()) <= CALL_AGE;
        let config = self.settings.config();
        if fresh
            && config.builder.enabled
            && config.allowed(card.signer()).is_some()
            && let Ok(peer) = PeerId::from_bytes(&card.peer)
        {
            let addresses = card.addresses.iter().filter_map(|text| text.parse::<Address>().ok());
            self.network.dial(peer, addresses.map(|address| address.0).collect()).await;
        }
        fresh
    }
}
