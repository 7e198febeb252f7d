//! A node that keeps to no rule. It shows even and odd peers different histories of its own logs.

use std::collections::{BTreeMap, BTreeSet};

use attest_protocol::{
    KeyId, decode, encode,
    log::{Extension, Hash, Log},
    sync::Tip,
    trust::MemoryLog,
    wire::{Ask, News, Reply},
};
use rand::{Rng, rngs::StdRng};

use super::{
    packet::{Effect, Packet},
    scenario::Signing,
};
use crate::Must;

#[derive(Default)]
pub(super) struct Liar {
    histories: [BTreeMap<KeyId, MemoryLog>; 2],
    /// Honest pages that it has overheard, to replay and to tamper with.
    overheard: BTreeMap<KeyId, Reply>,
}

impl Liar {
    pub(super) fn sign(
        &mut self,
        signing: &Signing,
        peers: &BTreeSet<usize>,
        rng: &mut StdRng,
    ) -> Vec<Effect> {
        let mut effects = Vec::new();
        for (side, logs) in self.histories.iter_mut().enumerate() {
            let log = logs.entry(signing.key.id()).or_default();
            let extension =
                Extension::sign(&signing.key, log.head(), signing.entries[side].clone()).must("sign");
            log.extend(&extension);
            effects.push(Effect::Lied(side, extension.head().checkpoint().clone()));
            // A history that is never gossiped can be found out only by comparing tips.
            if rng.random_bool(0.5) {
                let news = Packet::News(encode(&News::Page(extension.page().clone())).into());
                let audience = peers.iter().filter(|peer| *peer % 2 == side);
                effects.extend(audience.map(|peer| Effect::Send(*peer, news.clone())));
            }
        }
        effects
    }

    /// Once the storm is over it gives out no more of its logs, so that there is an end to converge on.
    pub(super) fn receive(
        &mut self,
        from: usize,
        packet: Packet,
        storm: bool,
        rng: &mut StdRng,
    ) -> Option<Effect> {
        let (id, ask) = match packet {
            Packet::Ask(id, bytes) => (id, decode(&bytes).ok()?),
            Packet::Reply(..) => return None,
            Packet::News(bytes) => {
                let News::Page(page) = decode(&bytes).ok()? else { return None };
                if !self.histories[0].contains_key(&page.signer()) {
                    self.overheard.insert(page.signer(), Reply::Page(page));
                }
                return Some(Effect::Send(from, Packet::News(tampered(&bytes, rng).into())));
            }
        };
        let logs = &self.histories[from % 2];
        let reply = match ask {
            Ask::Tips(tips) => encode(&Reply::Tips(
                tips.into_iter().map(|tip| claim(logs.get(&tip.signer), tip, rng)).collect(),
            )),
            Ask::Page { signer, start } if storm => match logs.get(&signer) {
                Some(log) => {
                    encode(&Reply::Page(log.page(start, rng.random_range(0..9)).must("read a log")?))
                }
                None if rng.random() => encode(self.overheard.get(&signer)?),
                None => tampered(&encode(self.overheard.get(&signer)?), rng),
            },
            _ => return None,
        };
        Some(Effect::Send(from, Packet::Reply(id, reply.into())))
    }
}

/// The truth about a log of its own. About any other: more entries, another root, or a conviction.
fn claim(own: Option<&MemoryLog>, theirs: Tip, rng: &mut StdRng) -> Tip {
    match (own.and_then(Log::head), rng.random_range(0..6)) {
        (Some(head), _) => Tip { size: head.size(), root: head.root(), convicted: false, ..theirs },
        (None, 0) => Tip { size: u64::MAX, ..theirs },
        (None, 1) => Tip { root: Some(Hash(rng.random())), ..theirs },
        (None, 2) => Tip { convicted: true, ..theirs },
        (None, _) => theirs,
    }
}

fn tampered(bytes: &[u8], rng: &mut StdRng) -> Vec<u8> {
    let mut tampered = bytes.to_vec();
    tampered[rng.random_range(0..bytes.len())] ^= 1u8 << rng.random_range(0..8u8);
    tampered
}
