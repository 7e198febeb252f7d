//! The subscriber's end of a feed.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use anyhow::Result;
use attest_protocol::{
    KeyId,
    log::Page,
    sync::Event,
    wire::{DetailedTip, News, Notice, Wish},
};
use futures::StreamExt;
use libp2p::PeerId;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    logs::Admitted,
    network::{Received, Unopened, WishSender},
    serve::peers::{subscriptions::Feeds, sync::Sync},
};

/// How long a push has to bring what another peer's tip tells of, before that is fetched.
const PUSH_WITHIN: Duration = Duration::from_millis(500);
/// The first and the longest pause before subscribing again. Comparisons stand in meanwhile.
const RETRY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));
/// The pause after looking at who pushes what. Each look goes through all logs.
const WISH_PAUSE: Duration = Duration::from_millis(20);
/// The pause for each tip. Weighing one may read the disk, and compressed it costs its sender only a few bytes.
const TIP_PAUSE: Duration = Duration::from_micros(100);

/// Stays subscribed to a peer, if it has a feed. `new_card` is told when its card may have changed.
pub(in crate::serve::peers) async fn subscribe(peer: PeerId, sync: &Sync, new_card: &Notify) -> Infallible {
    let mut pause = RETRY.0;
    loop {
        match sync.catch_up.network.subscribe(peer).await {
            Err(Unopened::Unsupported) => return std::future::pending().await,
            Err(Unopened::Failed) => {}
            Ok((wishes, notices)) => {
                let subscription = Subscription::new(peer, sync);
                let ended = tokio::select! {
                    ended = subscription.wish(wishes) => ended,
                    ended = subscription.listen(notices, new_card) => ended,
                };
                drop(ended.inspect_err(|error| tracing::debug!("the feed of {peer}: {error:#}")));
            }
        }
        sleep(pause).await;
        new_card.notify_one();
        pause = (pause * 2).min(RETRY.1);
    }
}

struct Subscription<'a> {
    peer: PeerId,
    sync: &'a Sync,
    feeds: &'a Feeds,
}

impl<'a> Subscription<'a> {
    fn new(peer: PeerId, sync: &'a Sync) -> Self {
        let feeds = &sync.catch_up.feeds;
        feeds.opened(peer);
        Self { peer, sync, feeds }
    }

    /// Tells the peer which logs are followed, and whether it or another pushes each.
    async fn wish(&self, mut sender: WishSender) -> Result<()> {
        let logs = &self.sync.catch_up.logs;
        let (mut changes, mut pushers) = (logs.followed_changes(), self.feeds.pusher_changes());
        // For each log, whether the peer was last told that it is the pusher, if there is one.
        let mut told: BTreeMap<KeyId, Option<bool>> = BTreeMap::new();
        let (mut followed, mut wishes) = (Some(logs.followed()), Vec::new());
        loop {
            if let Some(followed) = followed.take().filter(|now| !now.iter().eq(told.keys())) {
                told = followed.iter().map(|signer| (*signer, told.get(signer).copied().flatten())).collect();
                self.feeds.relieve(self.peer, |signer| !told.contains_key(signer));
                self.feeds.change(self.peer, |feed| feed.retain(|signer, _| told.contains_key(signer)));
                wishes.push(Wish::Follow(followed));
            }
            for (&signer, told) in &mut told {
                let now = self.feeds.pusher(signer).map(|pusher| pusher == self.peer);
                let size = || logs.db().log(signer).size();
                wishes.extend(match (std::mem::replace(told, now), now) {
                    (None | Some(false), Some(true)) => Some(Wish::Push { signer, size: size() }),
                    (Some(true), Some(false)) => Some(Wish::Rest(signer)),
                    (Some(_), None) => Some(Wish::Alert { signer, size: size() }),
                    _ => None,
                });
            }
            sender.send(&std::mem::take(&mut wishes)).await?;
            sleep(WISH_PAUSE).await;
            tokio::select! {
                changed = changes.changed() => followed = changed.map(|()| Some(logs.followed()))?,
                changed = pushers.changed() => changed?,
            }
        }
    }

    async fn listen(&self, mut notices: Received<Notice>, new_card: &Notify) -> Result<()> {
        let logs = &self.sync.catch_up.logs;
        // Tips that are ahead of a push, and when their time is up.
        let (mut early, mut due) = (BTreeMap::new(), Instant::now());
        loop {
            let notice = tokio::select! {
                notice = notices.next() => notice,
                () = sleep_until(due), if !early.is_empty() => {
                    self.claim(std::mem::take(&mut early).into_values().collect()).await;
                    continue;
                }
            };
            match notice {
                None => return Ok(()),
                Some(Notice::Tips(mut tips)) => {
                    let pause = TIP_PAUSE * tips.len() as u32;
                    tips.retain(|tip| logs.follows(tip.tip().signer));
                    self.sync.catch_up.hear(self.peer, &tips).await?;
                    if early.is_empty() {
                        due = Instant::now() + PUSH_WITHIN;
                    }
                    let mut now = Vec::new();
                    for tip in tips.into_iter().map(DetailedTip::bare) {
                        early.remove(&tip.tip().signer);
                        match self.is_early(&tip) {
                            true => drop(early.insert(tip.tip().signer, tip)),
                            false => now.push(tip),
                        }
                    }
                    self.claim(now).await;
                    sleep(pause).await;
                }
                Some(Notice::Page(page)) => self.take(page).await?,
                Some(Notice::Gone(signer)) => {
                    early.remove(&signer);
                    self.feeds.change(self.peer, |feed| drop(feed.remove(&signer)));
                    self.feeds.relieve(self.peer, |pushed| *pushed == signer);
                }
                Some(Notice::Card) => new_card.notify_one(),
                Some(_) => {}
            }
            // A peer that sends without a pause must not keep the thread.
            tokio::task::yield_now().await;
        }
    }

    fn is_early(&self, tip: &DetailedTip) -> bool {
        let tip = tip.tip();
        !tip.convicted
            && self.feeds.pusher(tip.signer).is_some()
            && tip.size > self.sync.catch_up.logs.db().log(tip.signer).size()
    }

    async fn claim(&self, tips: Vec<DetailedTip>) {
        if tips.is_empty() {
            return;
        }
        let claims = tips.iter().map(DetailedTip::tip).collect();
        self.feeds.change(self.peer, |feed| {
            for tip in tips {
                let awaited = feed.get(&tip.tip().signer).and_then(|(_, awaited)| *awaited);
                feed.insert(tip.tip().signer, (tip, awaited));
            }
        });
        self.sync.tell(Event::Tips(self.peer, claims)).await;
    }

    async fn take(&self, page: Page) -> Result<()> {
        // It was on its way when another peer became the pusher, and that one sends it too.
        if self.feeds.pusher(page.signer()) != Some(self.peer) {
            return Ok(());
        }
        if matches!(self.sync.admit_news(self.peer, page.clone()).await?, Admitted::Stored | Admitted::Gap) {
            self.sync.catch_up.network.gossip(News::Page(page));
        }
        Ok(())
    }
}

impl Drop for Subscription<'_> {
    fn drop(&mut self) {
        self.feeds.closed(self.peer);
    }
}
