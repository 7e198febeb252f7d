//! Drives the protocol's sync state machine over the network.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{
    log::{Page, VerifiedPage},
    sync::{Action, Event, Syncer, Tip},
};
use libp2p::PeerId;
use tokio::sync::mpsc;

use super::{
    catch_up::CatchUp,
    heard::{Heard, HostsHeard},
    turns::Turns,
};
use crate::{
    base::{Metrics, blocking},
    logs::{Admitted, Logs, OwnLog},
    network::Network,
};

/// Events that wait for the state machine. Their senders then wait too.
const EVENTS: usize = 256;

/// A handle on the sync task.
#[derive(Clone)]
pub(crate) struct Sync {
    messages: mpsc::Sender<Message>,
    pub(super) catch_up: CatchUp,
}

enum Message {
    Event(Event<PeerId>),
    /// The end of a comparison that began after this wake, with the peer's tips if it gave them.
    Compared(PeerId, u64, Option<Vec<Tip>>),
}

/// The state of the sync task.
struct Task {
    sync: Sync,
    syncer: Syncer<PeerId>,
    own: Arc<OwnLog>,
    heard: Heard,
    turns: Turns,
    /// The peers that have been asked for their tips since anything happened that a feed does not make up for.
    asked: BTreeSet<PeerId>,
    started: Instant,
}

impl Sync {
    pub(crate) fn start(
        logs: Arc<Logs>,
        own: Arc<OwnLog>,
        network: Network,
        metrics: Arc<Metrics>,
        hosts: HostsHeard,
    ) -> Self {
        let (messages, queued) = mpsc::channel(EVENTS);
        let sync = Self { messages, catch_up: CatchUp::new(logs, network) };
        let (syncer, heard, turns, asked) = Default::default();
        let task = Task { sync: sync.clone(), syncer, own, heard, turns, asked, started: Instant::now() };
        tokio::spawn(task.run(queued, metrics, hosts));
        sync
    }

    pub(crate) async fn tell(&self, event: Event<PeerId>) {
        drop(self.messages.send(Message::Event(event)).await);
    }

    /// Checks and stores a page that a peer sent unasked. One beyond the end of its log is a claim.
    pub(super) async fn admit_news(&self, peer: PeerId, page: Page) -> Result<Admitted> {
        let signer = page.signer();
        let (admitted, size) = self.catch_up.admit(peer, page).await?;
        if matches!(admitted, Admitted::Gap) {
            self.tell(Event::Tips(peer, vec![Tip { signer, size, root: None, convicted: false }])).await;
        }
        Ok(admitted)
    }

    /// Stores a page that is checked. Returns what became of it, and where it ends.
    pub(super) async fn store(&self, page: VerifiedPage) -> Result<(Admitted, u64)> {
        let catch_up = self.catch_up.clone();
        blocking(move || catch_up.store(page)).await
    }
}

impl Task {
    async fn run(mut self, mut messages: mpsc::Receiver<Message>, metrics: Arc<Metrics>, hosts: HostsHeard) {
        let mut hosts = hosts.subscribe();
        let CatchUp { logs, network, .. } = self.sync.catch_up.clone();
        let (mut followed, mut peers, mut wakes) =
            (logs.followed_changes(), network.peers(), logs.waking.subscribe());
        let mut tick = tokio::time::interval(Duration::from_millis(500));
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        followed.mark_changed();
        wakes.mark_changed();
        loop {
            let event = tokio::select! {
                Some(message) = messages.recv() => self.open(message),
                Ok(()) = followed.changed() => {
                    network.follow(logs.followed()).await;
                    self.asked.clear();
                    Event::Changed
                }
                Ok(()) = wakes.changed() => {
                    let wake = *wakes.borrow_and_update();
                    if wake.number == self.heard.wake() {
                        continue;
                    }
                    self.heard.woke(wake.number);
                    self.asked.clear();
                    network.wake(wake.number, wake.slept).await;
                    Event::Changed
                }
                () = network.untold_news() => Event::Changed,
                Ok(()) = peers.changed() => Event::Tick,
                Ok(()) = hosts.changed() => Event::Tick,
                _ = tick.tick() => {
                    let lag = |key| self.syncer.claimed(key)?.checked_sub(logs.db().log(key).size());
                    let lag = logs.followed().into_iter().filter_map(lag).fold(0, u64::saturating_add);
                    metrics.sync_lag.set(lag.try_into().unwrap_or(i64::MAX));
                    self.turns.tend(&peers.borrow(), self.syncer.claims());
                    Event::Tick
                }
            };
            self.handle(event);
            // The runtime may have shut down while that blocked, and a timer would then panic. This ends the task.
            tokio::task::yield_now().await;
            let (own, is_waking) = (self.own.key().id(), !logs.waking.is_over());
            let peers = peers.borrow();
            let has_read_hosts = *hosts.borrow() >= Some(self.heard.wake());
            let mut checked = self.heard.checked(&peers, own, &logs);
            checked.reachable &= has_read_hosts;
            self.own.checked.send_if_modified(|old| std::mem::replace(old, checked) != checked);
            if is_waking
                && has_read_hosts
                && self.heard.has_all_news(&peers, &self.syncer.claims().map(|(_, peer)| peer).collect())
            {
                logs.waking.peers_are_heard(self.heard.wake());
            }
        }
    }

    fn open(&mut self, message: Message) -> Event<PeerId> {
        match message {
            Message::Event(event) => event,
            Message::Compared(peer, wake, tips) => {
                self.heard.compared(peer, wake, tips.is_some());
                if tips.is_none() {
                    self.asked.remove(&peer);
                }
                tips.into_iter().for_each(|tips| self.handle(Event::Tips(peer, tips)));
                Event::Compared(peer)
            }
        }
    }

    fn handle(&mut self, mut event: Event<PeerId>) {
        let CatchUp { logs, network, holders, .. } = self.sync.catch_up.clone();
        if let Event::Disconnected(peer) = event {
            holders.forget(peer);
        }
        match &mut event {
            Event::Connected(peer) | Event::Disconnected(peer) => {
                self.heard.forget(*peer);
                self.asked.remove(peer);
            }
            Event::Tips(peer, tips) => {
                for tip in tips.iter().filter(|tip| logs.is_own(tip.signer)) {
                    self.own.note_claim(tip);
                    self.heard.copy(*peer, tip);
                }
                // Only after that: a peer that has pruned the end of our own log still shows that there is one.
                tips.retain(|tip| {
                    let (signer, from) = (tip.signer, holders.whole_from(*peer, tip.signer));
                    let is_of_use = tip.convicted || from <= logs.db().log(signer).size();
                    if !is_of_use {
                        let problem = format!("it has pruned the log of {signer} up to entry {from}");
                        network.set_problem(*peer, Some(problem));
                    }
                    is_of_use
                });
            }
            Event::Fetched { signer, delivered } => self.turns.fetched(*signer, *delivered),
            _ => {}
        }
        // Only a peer's tip that is shorter than ours makes the state machine read the disk.
        let handle = || self.syncer.handle(event, self.started.elapsed().as_millis() as u64, &*logs);
        for action in tokio::task::block_in_place(handle) {
            self.perform(action);
        }
    }

    fn perform(&mut self, action: Action<PeerId>) {
        let (sync, wake) = (self.sync.clone(), self.heard.wake());
        match action {
            Action::Compare(peer) => {
                let must_ask = self.asked.insert(peer);
                tokio::spawn(async move {
                    let tips = sync.catch_up.compare(peer, must_ask).await;
                    let tips = tips.inspect_err(|error| tracing::debug!("comparing with {peer}: {error:#}"));
                    drop(sync.messages.send(Message::Compared(peer, wake, tips.ok())).await);
                })
            }
            Action::Fetch { peer, signer, start } => {
                let cut = self.turns.begin(signer, peer);
                tokio::spawn(async move {
                    let fetched = sync.catch_up.fetch(peer, (signer, start), cut).await;
                    let fetched =
                        fetched.inspect_err(|error| tracing::debug!("fetching from {peer}: {error:#}"));
                    sync.tell(Event::Fetched { signer, delivered: fetched.unwrap_or(false) }).await;
                })
            }
        };
    }
}
