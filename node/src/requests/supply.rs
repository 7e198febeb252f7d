//! Getting requests to builders, and their reports back.

use std::{
    collections::{HashMap, HashSet},
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{
    Signed,
    nix::StorePath,
    request::{Request, Stage, Update},
    wire::{Ask, News, Reply},
};
use libp2p::PeerId;
use tokio::time::{sleep, timeout};

use super::{Heard, Requests, audience::needs_derivations};
use crate::{
    base::{blocking, clock},
    network::{Peers, Refusal},
};

/// How soon an offer is made again after it broke off, and after it was refused.
const RETRY: Duration = Duration::from_secs(1);
const RETRY_REFUSED: Duration = Duration::from_secs(10);
/// The wait doubles with each try, up to this.
const SLOWEST_RETRIES: Duration = Duration::from_secs(600);
/// How often new votes are looked at for what runtime closures still need.
const FOLLOW_EVERY: Duration = Duration::from_millis(500);
/// Calls start a second apart, and slow to this.
const SLOWEST_CALLS: Duration = Duration::from_secs(60);
/// How the advice of a builder of any release begins, when it does not allow a key.
const ALLOW_KEY: &str = "`attest allow KEY";
/// Builders heard for one request among those whose logs we do not follow.
const STRANGERS: usize = 16;
/// Bytes of reasons and logs kept of one builder for one request. Later stages are kept without.
const TEXT_BYTES: usize = 128 << 10;

impl Heard {
    fn note(&mut self, drv: StorePath, mut stage: Stage) {
        let length = |stage: &mut Stage| texts(stage).iter().map(|text| text.len()).sum::<usize>();
        self.text_bytes -= self.stages.get_mut(&drv).map_or(0, length);
        if self.text_bytes + length(&mut stage) > TEXT_BYTES {
            texts(&mut stage).into_iter().for_each(|text| *text = String::new());
        }
        self.text_bytes += length(&mut stage);
        self.stages.insert(drv, stage);
    }
}

fn texts(stage: &mut Stage) -> Vec<&mut String> {
    match stage {
        Stage::Held(reason) | Stage::Refused(reason) => vec![reason],
        Stage::Failed { reason, log_tail } => vec![reason, log_tail],
        Stage::Ended { problem, log_tail, .. } => problem.iter_mut().chain([log_tail]).collect(),
        _ => Vec::new(),
    }
}

impl Requests {
    /// While requests are open: calls builders, feeds this node's own, follows runtime closures up, and
    /// closes what has expired.
    pub(super) async fn attend(self: Arc<Self>, started: Instant) {
        let call = async {
            let (mut made, mut wait) = (self.made.subscribe(), RETRY);
            loop {
                let this = self.clone();
                let is_awaited = blocking(move || {
                    let expired = this.all().into_iter().filter(|made| made.request.expires <= clock::now());
                    expired.for_each(|made| drop(this.close(made.request.id())));
                    this.all().iter().rev().any(|made| this.is_awaited(made))
                });
                if is_awaited.await {
                    self.parts.network.announce(News::Call(self.card()));
                }
                let woken = timeout(wait, made.changed()).await.is_ok();
                wait = if woken { RETRY } else { (wait * 2).min(SLOWEST_CALLS) };
            }
        };
        let own = async {
            if self.parts.builder.is_some() {
                self.supply(self.parts.network.id(), started).await;
            }
        };
        let follow = async {
            let mut quiet_at = None;
            loop {
                let (this, generation, start) =
                    (self.clone(), Some(self.parts.logs.generation()), Instant::now());
                if quiet_at != generation {
                    let is_quiet = blocking(move || this.follow_up_all()).await;
                    let is_quiet =
                        is_quiet.inspect_err(|error| tracing::warn!("following a request up: {error:#}"));
                    quiet_at = generation.filter(|_| is_quiet.unwrap_or(true));
                }
                sleep(FOLLOW_EVERY + start.elapsed() * 4).await;
            }
        };
        tokio::join!(call, own, follow);
    }

    /// Supplies a peer for as long as it is a builder that gets this node's requests, until this is dropped.
    pub(crate) async fn supply_peer(self: &Arc<Self>, peer: PeerId) -> Infallible {
        let (connected, mut peers) = (Instant::now(), self.parts.network.peers());
        let is_builder =
            |peers: &Peers| peers.get(&peer).and_then(|it| it.card.as_ref()).is_some_and(|card| card.builder);
        loop {
            drop(peers.wait_for(is_builder).await);
            if self.is_offered_to(peer) {
                self.supply(peer, connected).await;
            }
            // The settings or the policy may come to name it.
            sleep(RETRY).await;
        }
    }

    /// Offers open requests to a builder that has been there `since`, and records what it reports. It ends
    /// when that builder is no longer one to get them.
    async fn supply(self: &Arc<Self>, builder: PeerId, since: Instant) {
        let listen = async {
            loop {
                let mut made = self.made.subscribe();
                if self.count() == 0 {
                    drop(made.changed().await);
                }
                if let Err(error) = self.listen(builder).await {
                    tracing::debug!("watching {builder}: {error:#}");
                }
                sleep(RETRY).await;
            }
        };
        tokio::select! { () = self.offer_all(builder, since) => {}, () = listen => {}, () = self.tell_cancelled(builder) => {} }
    }

    async fn offer_all(self: &Arc<Self>, builder: PeerId, since: Instant) {
        // Those that need no more offers, and the others' last try with the pause after it.
        let (mut finished, mut tried) = (HashSet::new(), HashMap::<_, (Instant, Duration)>::new());
        let mut made = self.made.subscribe();
        while self.is_offered_to(builder) {
            let open = self.all();
            let ids: HashSet<_> = open.iter().map(|made| made.request.id()).collect();
            finished.retain(|id| ids.contains(id));
            for made in open {
                let (id, this, request) = (made.request.id(), self.clone(), made.clone());
                let last = tried.get(&id).copied();
                if finished.contains(&id)
                    || self.is_held_back(&made, builder)
                    || last.is_some_and(|(at, pause)| at.elapsed() < pause)
                {
                    continue;
                }
                let is_due = match last {
                    None if self.is_made_since(id, since) => Some(true),
                    _ => blocking(move || this.is_due(&request)).await,
                };
                let least = match is_due {
                    Some(true) => self.offer_once(builder, &made.request).await,
                    Some(false) => Some(RETRY_REFUSED),
                    None => None,
                };
                // A cancellation may have overtaken the offer.
                if is_due == Some(true) && !self.open.lock().contains_key(&id) {
                    drop(self.tell(builder, vec![id]).await);
                }
                match least
                    .map(|least| last.map_or(least, |(_, pause)| (pause * 2).clamp(least, SLOWEST_RETRIES)))
                {
                    Some(pause) => drop(tried.insert(id, (Instant::now(), pause))),
                    None => drop(finished.insert(id)),
                }
            }
            tried.retain(|id, _| ids.contains(id) && !finished.contains(id));
            let wait = tried.values().map(|(at, pause)| pause.saturating_sub(at.elapsed())).min();
            drop(timeout(wait.unwrap_or(SLOWEST_RETRIES), made.changed()).await);
        }
    }

    /// Returns the least pause before the next try, unless the builder took it.
    async fn offer_once(&self, builder: PeerId, request: &Signed<Request>) -> Option<Duration> {
        let Ok(Refusal(reason)) = self.offer(builder, request).await.err()?.downcast() else {
            return Some(RETRY);
        };
        let id = request.id();
        for drv in request.derivations.iter().cloned() {
            self.record(builder, Update { request: id, drv, stage: Stage::Refused(reason.clone()) });
        }
        Some(RETRY_REFUSED)
    }

    async fn offer(&self, builder: PeerId, request: &Signed<Request>) -> Result<()> {
        if let Some(own) = self.own_builder(builder) {
            return own
                .offer(request.clone(), builder)
                .await
                .map_err(|error| Refusal(format!("{error:#}")).into());
        }
        let mut exchange = self.parts.network.ask(builder, &Ask::Offer(request.clone())).await?;
        if matches!(exchange.reply().await?, Reply::Done) { Ok(()) } else { Err(exchange.unexpected()) }
    }

    async fn listen(&self, builder: PeerId) -> Result<()> {
        if let Some(own) = self.own_builder(builder) {
            let mut watch = own.watch(builder);
            loop {
                self.record(builder, watch.next().await);
            }
        }
        let mut exchange = self.parts.network.ask(builder, &Ask::Watch).await?;
        loop {
            match exchange.reply_within(Duration::from_secs(24 * 3600)).await? {
                Reply::Update(update) => self.record(builder, update),
                _ => return Err(exchange.unexpected()),
            }
        }
    }

    fn record(&self, builder: PeerId, update: Update) {
        let Some(key) = self.key_of(builder) else { return };
        let (followed, own) = (self.parts.logs.follows(key.id()), self.parts.own.key().public());
        let mut open = self.open.lock();
        let Some(open) = open.get_mut(&update.request) else { return };
        // A followed key may come back as another peer, and then has one place, not two.
        open.builders.retain(|peer, heard| *peer == builder || heard.key.id() != key.id());
        let strangers = || open.builders.values().filter(|heard| !self.parts.logs.follows(heard.key.id()));
        let has_place = followed || open.builders.contains_key(&builder) || strangers().count() < STRANGERS;
        if has_place && open.made.request.derivations.binary_search(&update.drv).is_ok() {
            let heard = open.builders.entry(builder).or_insert_with(|| Heard {
                key: key.clone(),
                stages: Default::default(),
                text_bytes: 0,
            });
            heard.key = key;
            if needs_derivations(&update.stage)
                && heard.stages.get(&update.drv).is_none_or(|was| !was.is_final())
            {
                self.made.send_replace(());
            }
            let mut stage = update.stage.printable();
            // A builder knows only the bytes of this key, and not how the user would type it.
            for text in texts(&mut stage).into_iter().filter(|text| text.contains(ALLOW_KEY)) {
                *text = text.replacen(ALLOW_KEY, &format!("`attest allow {own}"), 1);
            }
            heard.note(update.drv, stage);
        }
    }

    pub(crate) fn key_of(&self, peer: PeerId) -> Option<attest_protocol::PublicKey> {
        if peer == self.parts.network.id() {
            return Some(self.parts.own.key().public());
        }
        Some(self.parts.network.peers().borrow().connected.get(&peer)?.card.as_ref()?.key.clone())
    }
}

#[cfg(test)]
mod tests {
    use attest_protocol::{SecretKey, nix::Digest};

    use super::*;

    #[test]
    fn every_setback_is_counted_and_only_the_first_are_kept_whole() {
        let key = SecretKey::from_seed("builder", [1; 32]).unwrap().public();
        let mut heard = Heard { key, stages: Default::default(), text_bytes: 0 };
        let drv = |n| StorePath::new(Digest([n; 20]), "a.drv").unwrap();
        let failed = Stage::Failed { reason: "r".repeat(96), log_tail: "l".repeat(4000) };
        (0..200).chain(0..200).for_each(|n| heard.note(drv(n), failed.clone()));
        assert_eq!(heard.stages.len(), 200);
        assert_eq!(heard.stages.values().filter(|stage| **stage == failed).count(), TEXT_BYTES / 4096);
    }
}
