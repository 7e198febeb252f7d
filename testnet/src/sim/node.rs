//! An honest node: the thinnest driver that the protocol's own code can run under.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use attest_protocol::{
    KeyId, decode, encode,
    log::{Admission, Extension, Fork, Hash, Head, Log, Page},
    record::Entry,
    sync::{Action, Event, Holdings, Syncer, Tip},
    trust::{Ledger, MemoryLog, Policy, Trust},
    wire::{Ask, News, Reply},
};

use super::{
    packet::{Effect, Packet},
    scenario::Signing,
};
use crate::Must;

/// Served pages are short, so that catching up takes several.
const PAGE_ENTRIES: usize = 24;

/// What survives a crash.
pub(super) struct Disk {
    pub logs: BTreeMap<KeyId, MemoryLog>,
    forks: BTreeMap<KeyId, Fork>,
    pub ledger: Ledger,
    pub trust: Trust,
}

impl Holdings for Disk {
    fn tip(&self, signer: KeyId) -> Option<Tip> {
        let convicted = self.trust.signer(signer)?.convicted;
        let head = self.logs.get(&signer).and_then(Log::head);
        Some(Tip { signer, size: head.map_or(0, Head::size), root: head.and_then(Head::root), convicted })
    }

    fn root_at(&self, signer: KeyId, size: u64) -> Option<Hash> {
        self.logs.get(&signer)?.head_at(size).must("read a log")?.root()
    }

    fn has_room(&self, _: KeyId) -> bool {
        true
    }
}

impl Disk {
    pub(super) fn tips(&self) -> Vec<Tip> {
        self.trust.signers().filter_map(|signer| self.tip(signer.key.id())).collect()
    }
}

pub(super) struct Node {
    pub disk: Disk,
    syncer: Syncer<usize>,
    /// The exchanges that await a reply.
    open: BTreeMap<u64, Action<usize>>,
    /// Keeps counting across crashes, so that a late reply never matches a new exchange.
    exchanges: u64,
    seen_news: BTreeSet<Rc<[u8]>>,
    /// Events for the syncer, held until the step's other work is done.
    events: Vec<Event<usize>>,
    effects: Vec<Effect>,
}

impl Node {
    pub(super) fn new(policy: Policy) -> Self {
        let ledger = Ledger::default();
        let trust = Trust::new(policy, &ledger).must("apply the policy");
        let disk = Disk { logs: BTreeMap::new(), forks: BTreeMap::new(), ledger, trust };
        let (syncer, open, seen_news, events, effects) = Default::default();
        Self { disk, syncer, open, exchanges: 0, seen_news, events, effects }
    }

    pub(super) fn crash(&mut self) {
        (self.syncer, self.open, self.seen_news) = Default::default();
    }

    pub(super) fn notice(&mut self, event: Event<usize>) {
        self.events.push(event);
    }

    pub(super) fn sign(&mut self, signing: &Signing) {
        let head = self.disk.logs.get(&signing.key.id()).and_then(Log::head);
        let extension = Extension::sign(&signing.key, head, signing.entries[0].clone()).must("sign");
        self.store(&extension);
        self.spread(encode(&News::Page(extension.page().clone())).into());
    }

    pub(super) fn receive(&mut self, from: usize, packet: Packet) {
        match packet {
            Packet::Ask(id, bytes) => {
                let reply = self.answer(from, decode(&bytes).must("read an honest node's ask"));
                self.effects.push(Effect::Send(from, Packet::Reply(id, encode(&reply).into())));
            }
            Packet::Reply(id, bytes) => {
                let reply = decode(&bytes).inspect_err(|_| self.effects.push(Effect::Refused));
                self.end_exchange(id, reply.ok());
            }
            Packet::News(bytes) if self.seen_news.contains(&bytes) => {}
            Packet::News(bytes) => self.hear(from, bytes),
        }
    }

    /// Ends an exchange with its reply, or without one when its time is up.
    pub(super) fn end_exchange(&mut self, id: u64, reply: Option<Reply>) {
        match (self.open.remove(&id), reply) {
            (None, _) => {}
            (Some(Action::Compare(peer)), reply) => {
                if let Some(Reply::Tips(tips)) = reply {
                    self.notice(Event::Tips(peer, tips));
                }
                self.notice(Event::Compared(peer));
            }
            (Some(Action::Fetch { peer, signer, start }), reply) => {
                let delivered = match reply {
                    Some(Reply::Page(page)) if page.signer() == signer => {
                        self.admit(peer, page).is_some_and(|end| end > start)
                    }
                    Some(Reply::Fork(fork)) if fork.signer() == signer => self.convict(fork),
                    _ => false,
                };
                self.notice(Event::Fetched { signer, delivered });
            }
        }
    }

    /// Lets the syncer react to all that has happened, and hands over what the node wants done.
    pub(super) fn settle(&mut self, now: u64) -> Vec<Effect> {
        for event in std::mem::take(&mut self.events) {
            for action in self.syncer.handle(event, now, &self.disk) {
                let (peer, ask) = match action {
                    Action::Compare(peer) => (peer, Ask::Tips(self.disk.tips())),
                    Action::Fetch { peer, signer, start } => (peer, Ask::Page { signer, start }),
                };
                self.exchanges += 1;
                self.open.insert(self.exchanges, action);
                self.effects.push(Effect::Send(peer, Packet::Ask(self.exchanges, encode(&ask).into())));
            }
        }
        std::mem::take(&mut self.effects)
    }

    fn answer(&mut self, from: usize, ask: Ask) -> Reply {
        let found = match ask {
            Ask::Tips(tips) => {
                let ours = tips.iter().filter_map(|tip| self.disk.tip(tip.signer)).collect();
                self.notice(Event::Tips(from, tips));
                Some(Reply::Tips(ours))
            }
            Ask::Page { signer, start } => {
                self.disk.forks.get(&signer).cloned().map(Reply::Fork).or_else(|| {
                    self.disk.logs.get(&signer)?.page(start, PAGE_ENTRIES).must("read a log").map(Reply::Page)
                })
            }
            _ => None,
        };
        found.unwrap_or(Reply::Refused(String::new()))
    }

    fn hear(&mut self, from: usize, bytes: Rc<[u8]>) {
        match decode(&bytes) {
            Ok(News::Page(page)) => {
                if self.admit(from, page).is_some() {
                    self.spread(bytes);
                }
            }
            Ok(News::Fork(fork)) => {
                self.convict(fork);
            }
            _ => self.effects.push(Effect::Refused),
        }
    }

    /// Where the page ends, if it is valid and of a log that we still take entries of.
    fn admit(&mut self, from: usize, page: Page) -> Option<u64> {
        let signer = self.disk.tip(page.signer()).filter(|tip| !tip.convicted)?.signer;
        let page = page.verify().inspect_err(|_| self.effects.push(Effect::Refused)).ok()?;
        let (size, root, end) = (page.checkpoint().size(), page.checkpoint().root(), page.range().end);
        match self.disk.logs.entry(signer).or_default().admit(page).must("read a log") {
            Admission::Extends(extension) => self.store(&extension),
            Admission::Known => {}
            Admission::Gap => {
                self.notice(Event::Tips(
                    from,
                    vec![Tip { signer, size, root: Some(root), convicted: false }],
                ));
            }
            Admission::Forks(fork) => {
                self.convict(fork);
            }
        }
        Some(end)
    }

    fn store(&mut self, extension: &Extension) {
        let signer = extension.page().signer();
        self.disk.logs.entry(signer).or_default().extend(extension);
        for (position, entry) in extension.entries() {
            self.disk.ledger.add(signer, position, entry);
            if matches!(Entry::parse(entry), Ok(Entry::Revocation(_))) {
                self.renew_trust();
            }
        }
        let entries = extension.entries().map(|(position, entry)| (position, entry.to_vec())).collect();
        self.effects.push(Effect::Stored(signer, entries));
    }

    /// Whether the conviction was news.
    fn convict(&mut self, fork: Fork) -> bool {
        let news = self.disk.tip(fork.signer()).is_some_and(|tip| !tip.convicted);
        if news {
            self.disk.ledger.convict(&fork);
            self.renew_trust();
            self.effects.push(Effect::Convicted(fork.signer()));
            self.spread(encode(&News::Fork(fork.clone())).into());
            self.disk.forks.insert(fork.signer(), fork);
        }
        news
    }

    fn renew_trust(&mut self) {
        let Disk { trust, ledger, .. } = &mut self.disk;
        *trust = Trust::new(trust.policy().clone(), ledger).must("apply the policy");
        self.notice(Event::Changed);
    }

    fn spread(&mut self, news: Rc<[u8]>) {
        self.seen_news.insert(news.clone());
        self.effects.push(Effect::Gossip(news));
    }
}
