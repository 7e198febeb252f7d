//! An honest node: the thinnest driver that the protocol's own code can run under.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use attest_protocol::{
    KeyId, decode, encode,
    log::{Admission, Checkpoint, Extension, Fork, Log, Page},
    record::Entry,
    sync::{Action, Doubt, Event, Freshness, Holdings, PageSize, Syncer, Tip},
    trust::Trust,
    wire::{Detailed, DetailedTip, News, Reply, Vouched},
};

use super::{
    disk::Disk,
    flaw::Flaw,
    packet::{Effect, Packet},
    scenario::Signing,
    signer::Signer,
};
use crate::Must;

/// Served pages are short, so that catching up takes several.
const PAGE_ENTRIES: usize = 24;

/// Milliseconds that a restored signer waits, as a real one does.
const RESTORE_WAIT: u64 = 120_000;

pub(super) struct Node {
    pub disk: Disk,
    pub signer: Signer,
    /// Set by the world before it does anything.
    pub now: u64,
    flaw: Option<Flaw>,
    syncer: Syncer<usize>,
    freshness: Freshness,
    doubts: BTreeMap<KeyId, Doubt>,
    page_sizes: BTreeMap<usize, PageSize>,
    /// The exchanges that await a reply, each with when it began.
    open: BTreeMap<u64, (Action<usize>, u64)>,
    /// Keeps counting across crashes, so that a late reply never matches a new exchange.
    exchanges: u64,
    seen_news: BTreeSet<Rc<[u8]>>,
    /// Events for the syncer, held until the step's other work is done.
    events: Vec<Event<usize>>,
    effects: Vec<Effect>,
}

impl Node {
    pub(super) fn new(disk: Disk, keys: BTreeSet<KeyId>, flaw: Option<Flaw>) -> Self {
        let (syncer, freshness, doubts, page_sizes, open, seen_news, events, effects) = Default::default();
        let signer =
            Signer::new(keys, if flaw == Some(Flaw::TrustsTheFirstFollower) { 2000 } else { RESTORE_WAIT });
        Self {
            disk,
            signer,
            now: 0,
            flaw,
            syncer,
            freshness,
            doubts,
            page_sizes,
            open,
            exchanges: 0,
            seen_news,
            events,
            effects,
        }
    }

    pub(super) fn crash(&mut self) {
        (self.syncer, self.freshness, self.doubts, self.page_sizes, self.open, self.seen_news) =
            Default::default();
        self.signer.restart(&self.disk);
        self.renew_trust();
    }

    pub(super) fn notice(&mut self, event: Event<usize>) {
        match &event {
            Event::Tips(peer, tips) => self.signer.hear(*peer, tips),
            Event::Disconnected(peer) => self.signer.lose(*peer),
            Event::Tick => {
                let ends =
                    |signer: &&KeyId| self.freshness.next_change(**signer).is_some_and(|end| end <= self.now);
                Vec::from_iter(self.disk.extents.keys().filter(ends).copied())
                    .into_iter()
                    .for_each(|it| self.judge(it));
                self.sign_what_waits();
            }
            _ => {}
        }
        self.events.push(event);
    }

    pub(super) fn sign(&mut self, signing: &Signing) {
        self.signer.waiting.push_back(signing.clone());
        self.sign_what_waits();
    }

    fn sign_what_waits(&mut self) {
        while let Some(Signing { key, entries: [entries, _], .. }) =
            self.signer.next(self.now, &mut self.disk)
        {
            let head = self.disk.logs.get(&key.id()).and_then(Log::head);
            let extension = Extension::sign(&key, head, entries).must("sign");
            self.store(&extension);
            self.spread(encode(&News::Page(extension.page().clone())).into());
        }
    }

    pub(super) fn receive(&mut self, from: usize, packet: Packet) {
        match packet {
            Packet::Ask(id, bytes) => {
                let reply = self.answer(from, decode(&bytes).must("read an honest node's ask"));
                self.effects.push(Effect::Send(from, Packet::Reply(id, reply.into())));
            }
            Packet::Reply(id, bytes) => self.end_exchange(id, Some(&bytes)),
            Packet::News(bytes) if self.seen_news.contains(&bytes) => {}
            Packet::News(bytes) => self.hear(from, bytes),
        }
    }

    /// Whether an exchange still awaits its reply.
    pub(super) fn awaits(&self, id: u64) -> bool {
        self.open.contains_key(&id)
    }

    /// Ends an exchange with its reply, or without one when its time is up.
    pub(super) fn end_exchange(&mut self, id: u64, reply: Option<&[u8]>) {
        match self.open.remove(&id) {
            None => {}
            Some((Action::Compare(peer), _)) => {
                if let Some(Ok(Detailed::Tips(tips))) = reply.map(decode) {
                    let vouched = tips.iter().filter_map(|tip| tip.verify().ok()?.checkpoint);
                    vouched.for_each(|checkpoint| self.see(&checkpoint));
                    self.notice(Event::Tips(peer, tips.iter().map(DetailedTip::tip).collect()));
                }
                self.notice(Event::Compared(peer));
            }
            Some((Action::Fetch { peer, signer, start }, began)) => {
                let size = self.page_sizes.entry(peer).or_default();
                match reply {
                    Some(bytes) => size.arrived(bytes.len(), self.now - began),
                    None => size.failed(),
                }
                let reply = reply
                    .and_then(|bytes| decode(bytes).inspect_err(|_| self.effects.push(Effect::Refused)).ok());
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
    pub(super) fn settle(&mut self) -> Vec<Effect> {
        for event in std::mem::take(&mut self.events) {
            for action in self.syncer.handle(event, self.now, &self.disk) {
                let (peer, ask) = match action {
                    Action::Compare(peer) => {
                        let asking = |tip: Tip| {
                            let known = self.disk.extent(tip.signer).known();
                            DetailedTip::asking(tip, known, 0)
                        };
                        (peer, Detailed::Tips(self.disk.tips().into_iter().map(asking).collect()))
                    }
                    Action::Fetch { peer, signer, start } => {
                        let bytes = Some(self.page_sizes.entry(peer).or_default().bytes() as u64);
                        (peer, Detailed::Page { signer, start, bytes })
                    }
                };
                self.exchanges += 1;
                self.open.insert(self.exchanges, (action, self.now));
                self.effects.push(Effect::Send(peer, Packet::Ask(self.exchanges, encode(&ask).into())));
            }
        }
        std::mem::take(&mut self.effects)
    }

    fn answer(&mut self, from: usize, ask: Detailed) -> Vec<u8> {
        let found = match ask {
            Detailed::Tips(tips) => {
                let answer = |theirs: &DetailedTip| {
                    let ours = self.disk.tip(theirs.tip().signer)?;
                    let checkpoint = self.disk.checkpoint(ours.signer);
                    Some(theirs.answer(ours, Vouched { checkpoint, timestamp: None }, 0))
                };
                let ours = tips.iter().filter_map(answer).collect();
                self.notice(Event::Tips(from, tips.iter().map(DetailedTip::tip).collect()));
                return encode(&Detailed::Tips(ours));
            }
            Detailed::Page { signer, start, bytes: Some(bytes) } => {
                self.disk.forks.get(&signer).cloned().map(Reply::Fork).or_else(|| {
                    let page = self.disk.logs.get(&signer)?.page_within(start, PAGE_ENTRIES, bytes as usize);
                    page.must("read a log").map(Reply::Page)
                })
            }
            _ => None,
        };
        encode(&found.unwrap_or(Reply::Refused(String::new())))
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
        self.see(page.checkpoint());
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
        self.observe(signer, None);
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
        Vec::from_iter(self.disk.extents.keys().copied()).into_iter().for_each(|signer| self.judge(signer));
        self.notice(Event::Changed);
    }

    fn see(&mut self, checkpoint: &Checkpoint) {
        self.effects.push(Effect::Saw(checkpoint.clone()));
        self.observe(checkpoint.signer(), Some(checkpoint));
    }

    fn observe(&mut self, signer: KeyId, seen: Option<&Checkpoint>) {
        let Disk { logs, extents, .. } = &mut self.disk;
        extents.entry(signer).or_default().update(logs.entry(signer).or_default(), seen).must("read a log");
        self.judge(signer);
    }

    fn judge(&mut self, signer: KeyId) {
        let doubt = self.freshness.judge(signer, &self.disk.extent(signer), None, self.now, true);
        let doubt = doubt.filter(|_| self.flaw != Some(Flaw::SetsNothingAside));
        if doubt != self.doubts.remove(&signer) {
            self.effects.extend(doubt.map(|_| Effect::SetAside));
        }
        self.doubts.extend(doubt.map(|doubt| (signer, doubt)));
        self.disk.trust.set_aside(&self.doubts);
    }

    fn spread(&mut self, news: Rc<[u8]>) {
        self.seen_news.insert(news.clone());
        self.effects.push(Effect::Gossip(news));
    }
}
