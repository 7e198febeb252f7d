//! The logs' topics of gossipsub. Peers with feeds have no use for them, and each vote would come several times
//! over, so this node is on them only while a peer without feeds is connected.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use attest_protocol::{
    KeyId, encode,
    wire::{CALLS_TOPIC, News, log_topic},
};
use libp2p::{PeerId, gossipsub::IdentTopic};

use super::swarm::Gossipsub;

/// How long it stays on after the last such peer, so that one which comes and goes costs the others little.
const LINGER: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Topics {
    followed: BTreeSet<KeyId>,
    is_on: bool,
    without_feeds: BTreeSet<PeerId>,
    needed_at: Option<Instant>,
}

impl Topics {
    pub(super) fn follow(&mut self, signers: BTreeSet<KeyId>, gossip: &mut Gossipsub) {
        if self.is_on {
            self.followed.difference(&signers).for_each(|key| _ = gossip.unsubscribe(&topic(*key)));
            signers.difference(&self.followed).for_each(|key| drop(gossip.subscribe(&topic(*key))));
        }
        self.followed = signers;
    }

    pub(super) fn needed_by(&mut self, peer: PeerId, gossip: &mut Gossipsub) {
        self.without_feeds.insert(peer);
        self.tend(gossip);
    }

    pub(super) fn lost(&mut self, peer: PeerId) {
        self.without_feeds.remove(&peer);
    }

    pub(super) fn tend(&mut self, gossip: &mut Gossipsub) {
        if !self.without_feeds.is_empty() {
            self.needed_at = Some(Instant::now());
        }
        let is_needed = self.needed_at.is_some_and(|at| at.elapsed() < LINGER);
        match (std::mem::replace(&mut self.is_on, is_needed), is_needed) {
            (false, true) => self.followed.iter().for_each(|key| drop(gossip.subscribe(&topic(*key)))),
            (true, false) => self.followed.iter().for_each(|key| _ = gossip.unsubscribe(&topic(*key))),
            _ => {}
        }
    }

    pub(super) fn publish(&self, news: &News, gossip: &mut Gossipsub) {
        let topic = match news {
            News::Page(_) | News::Fork(_) if !self.is_on => return,
            News::Page(page) => topic(page.signer()),
            News::Fork(fork) => topic(fork.signer()),
            _ => IdentTopic::new(CALLS_TOPIC),
        };
        if let Err(error) = gossip.publish(topic, encode(news)) {
            tracing::debug!("not gossiped: {error}");
        }
    }
}

fn topic(signer: KeyId) -> IdentTopic {
    IdentTopic::new(log_topic(signer))
}
