//! Drives the protocol's sync state machine over the network.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use attest_protocol::{
    KeyId,
    log::Page,
    sync::{Action, Event, Holdings, Syncer, Tip},
    wire::{Ask, News, Reply},
};
use libp2p::PeerId;
use tokio::sync::mpsc;

use super::page_writer::PageWriter;
use crate::{
    base::{Metrics, blocking},
    logs::{Admitted, Checked, Logs, OwnLog},
    network::Network,
};

/// Events that wait for the state machine. Their senders then wait too.
const EVENTS: usize = 256;

/// A handle on the sync task.
#[derive(Clone)]
pub(crate) struct Sync {
    events: mpsc::Sender<Event<PeerId>>,
    logs: Arc<Logs>,
    network: Network,
    writer: PageWriter,
}

/// The state of the sync task.
struct Task {
    syncer: Syncer<PeerId>,
    own: Arc<OwnLog>,
    /// The peers that have been asked for their tips since they connected.
    compared: BTreeSet<PeerId>,
    /// Those that have given them, each with its copies of our logs.
    answered: HashMap<PeerId, Vec<Tip>>,
}

impl Sync {
    pub(crate) fn start(
        logs: Arc<Logs>,
        own: Arc<OwnLog>,
        network: Network,
        metrics: Arc<Metrics>,
    ) -> Result<Self> {
        let (events, queued) = mpsc::channel(EVENTS);
        let sync = Self { events, logs, network, writer: PageWriter::start()? };
        let task =
            Task { syncer: Syncer::default(), own, compared: BTreeSet::new(), answered: HashMap::new() };
        tokio::spawn(sync.clone().run(task, queued, metrics));
        Ok(sync)
    }

    pub(crate) async fn tell(&self, event: Event<PeerId>) {
        drop(self.events.send(event).await);
    }

    /// Checks and stores a page from a peer. Returns what became of it, and where it ends.
    pub(super) async fn admit(&self, peer: PeerId, page: Page) -> Result<(Admitted, u64)> {
        let (logs, network, writer) = (self.logs.clone(), self.network.clone(), self.writer.clone());
        blocking(move || {
            let page = page.verify().map_err(|error| network.blame(peer, error))?;
            let end = page.range().end;
            let admitted = writer.run(move || logs.admit(page)).context("storing a page crashed")?;
            let admitted = admitted.inspect_err(|error| tracing::error!("{error:#}"))?;
            if let Admitted::Forked(fork) = &admitted {
                network.announce(News::Fork(fork.clone()));
            }
            Ok((admitted, end))
        })
        .await
    }

    async fn run(self, mut task: Task, mut events: mpsc::Receiver<Event<PeerId>>, metrics: Arc<Metrics>) {
        let (start, mut followed, mut peers) =
            (Instant::now(), self.logs.followed_changes(), self.network.peers());
        let mut tick = tokio::time::interval(Duration::from_millis(500));
        followed.mark_changed();
        loop {
            let event = tokio::select! {
                Some(event) = events.recv() => event,
                Ok(()) = followed.changed() => {
                    self.network.follow(self.logs.followed()).await;
                    Event::Changed
                }
                Ok(()) = peers.changed() => Event::Tick,
                _ = tick.tick() => {
                    let lag = |key| task.syncer.claimed(key)?.checked_sub(self.logs.db().log(key).size());
                    let lag = self.logs.followed().into_iter().filter_map(lag).fold(0, u64::saturating_add);
                    metrics.sync_lag.set(lag.try_into().unwrap_or(i64::MAX));
                    Event::Tick
                }
            };
            task.note(&event, &self.logs);
            // Only a peer's tip that is shorter than ours makes the state machine read the disk.
            let handle = || task.syncer.handle(event, start.elapsed().as_millis() as u64, &*self.logs);
            for action in tokio::task::block_in_place(handle) {
                tokio::spawn(self.clone().perform(action));
            }
            let checked = task.checked(&self);
            task.own.checked.send_if_modified(|old| std::mem::replace(old, checked) != checked);
        }
    }

    async fn perform(self, action: Action<PeerId>) {
        let ended = match action {
            Action::Compare(peer) => {
                if let Err(error) = self.compare(peer).await {
                    tracing::debug!("comparing with {peer}: {error:#}");
                }
                Event::Compared(peer)
            }
            Action::Fetch { peer, signer, start } => {
                let fetched = self.fetch(peer, signer, start).await;
                let fetched = fetched.inspect_err(|error| tracing::debug!("fetching from {peer}: {error:#}"));
                Event::Fetched { signer, delivered: fetched.unwrap_or(false) }
            }
        };
        self.tell(ended).await;
    }

    async fn compare(&self, peer: PeerId) -> Result<()> {
        let ours = self.logs.followed().into_iter().filter_map(|signer| self.logs.tip(signer)).collect();
        let mut exchange = self.network.ask(peer, &Ask::Tips(ours)).await?;
        let Reply::Tips(theirs) = exchange.reply().await? else { return Err(exchange.unexpected()) };
        self.tell(Event::Tips(peer, theirs)).await;
        Ok(())
    }

    /// Returns whether the peer had what it claimed.
    async fn fetch(&self, peer: PeerId, signer: KeyId, start: u64) -> Result<bool> {
        let mut exchange = self.network.ask(peer, &Ask::Page { signer, start }).await?;
        match exchange.reply().await? {
            Reply::Page(page) if page.signer() == signer => Ok(match self.admit(peer, page).await? {
                (Admitted::Stored | Admitted::Forked(_), _) => true,
                // Gossip was quicker. An old page sent again and again must not count, though.
                (Admitted::Known, end) => end > start && end == self.logs.db().log(signer).size(),
                (Admitted::Gap | Admitted::Unwanted, _) => false,
            }),
            Reply::Fork(fork) if fork.signer() == signer => {
                let logs = self.logs.clone();
                blocking(move || logs.convict(&fork)).await
            }
            _ => Err(exchange.unexpected()),
        }
    }
}

impl Task {
    fn note(&mut self, event: &Event<PeerId>, logs: &Logs) {
        match event {
            Event::Compared(peer) => drop(self.compared.insert(*peer)),
            Event::Connected(peer) | Event::Disconnected(peer) => {
                self.compared.remove(peer);
                self.answered.remove(peer);
            }
            Event::Tips(peer, tips) => {
                let ours: BTreeMap<_, _> =
                    tips.iter().filter(|tip| logs.is_own(tip.signer)).map(|tip| (tip.signer, tip)).collect();
                self.answered.insert(*peer, ours.into_values().cloned().collect());
            }
            _ => {}
        }
    }

    /// How far our own log has been compared with its copies.
    fn checked(&mut self, sync: &Sync) -> Checked {
        let (own, peers) = (self.own.key().id(), sync.network.peers());
        let peers = peers.borrow();
        self.answered.retain(|peer, _| peers.connected.contains_key(peer));
        self.compared.retain(|peer| peers.connected.contains_key(peer));
        let compared = |peer: Option<PeerId>| peer.is_some_and(|peer| self.compared.contains(&peer));
        let tried = peers.configured.iter().all(|known| compared(known.peer) || known.problem.is_some());
        let connected = peers.connected.keys().all(|peer| self.compared.contains(peer));
        // A peer that failed to answer may be the one with the end of our log.
        let answered = |peer: Option<PeerId>| peer.is_some_and(|peer| self.answered.contains_key(&peer));
        let everyone = peers.connected.keys().map(|peer| Some(*peer));
        let copies = || self.answered.values().flatten();
        Checked {
            reachable: tried && connected,
            all: everyone.chain(peers.configured.iter().map(|known| known.peer)).all(answered),
            follower: copies().any(|tip| tip.signer == own),
            // A claim stands even if fetching it failed once: signing over it could not be undone.
            owed: copies().any(|tip| tip.size > sync.logs.db().log(tip.signer).size()),
        }
    }
}
