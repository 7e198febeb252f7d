//! The end of a feed that tells a subscriber what changes.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use attest_protocol::{
    KeyId,
    limits::GOSSIP_BYTES,
    log::{Log, Page},
    wire::{DetailedTip, Notice, TIPS_PER_NOTICE, Wish},
};
use futures::StreamExt;
use libp2p::{PeerId, Stream};
use tokio::{
    sync::broadcast::error::RecvError,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    base::{blocking, clock},
    logs::Logs,
    network::{FEW, Network, NoticeSender, Peers, about},
};

/// The pause between tips that can wait. With the time that a push gets, a lost one is noticed within ten seconds.
const TIPS_EVERY: Duration = Duration::from_secs(9);
/// About the same for a subscriber in a crowd, which hears from one of its many peers within those seconds.
const CROWD_TIPS_EVERY: Duration = Duration::from_secs(30);
/// The most entries in a push. A subscriber that lacks more fetches them, at the pace of its link.
const PUSHED_ENTRIES: u64 = 512;
/// The most that a pushed page has besides its entries' bytes. It may be gossiped on, so it must fit there.
const PROOF_BYTES: usize = 8 << 10;
/// The pause after looking at every log.
const LOOK_PAUSE: Duration = Duration::from_millis(20);
/// The pause after another wish, which may read the disk and costs its sender only a few bytes.
const WISH_PAUSE: Duration = Duration::from_millis(1);

struct Supplier {
    logs: Arc<Logs>,
    sender: NoticeSender,
    wanted: BTreeMap<KeyId, Wanted>,
    /// When tips that can wait may next be sent.
    tips_at: Instant,
}

/// A log that the subscriber follows.
#[derive(Default)]
struct Wanted {
    haste: Haste,
    /// Our last tip of it that was sent.
    told: Option<Box<DetailedTip>>,
    /// The time of the last timestamp that was sent, or that the subscriber's first comparison could get.
    time: u64,
}

/// How soon the subscriber wants to hear that a log has more than so many entries.
#[derive(Clone, Copy, Default)]
enum Haste {
    #[default]
    Rest,
    Alert(u64),
    Push(u64),
}

/// Supplies a subscriber until its stream ends.
pub(in crate::serve::peers) async fn supply(
    peer: PeerId,
    stream: Stream,
    logs: Arc<Logs>,
    network: &Network,
) -> Result<()> {
    let (sender, mut wishes) = network.feed(peer, stream);
    let (mut changes, mut followed, mut card) =
        (network.changed_logs(), logs.followed_changes(), network.card_changes());
    let mut supplier = Supplier { logs, sender, wanted: BTreeMap::new(), tips_at: Instant::now() };
    // Nothing tells of a new timestamp, so every log is looked at on a timer.
    let mut look_at = Instant::now() + TIPS_EVERY;
    loop {
        tokio::select! {
            wish = wishes.next() => match wish {
                Some(wish) => supplier.grant(wish).await?,
                None => return Ok(()),
            },
            changed = changes.recv() => match changed {
                Ok(signer) if !supplier.wanted.contains_key(&signer) => continue,
                Ok(signer) => supplier.hasten(signer).await?,
                Err(RecvError::Lagged(_)) => supplier.hasten_all().await?,
                Err(closed) => return Err(closed.into()),
            },
            Ok(()) = followed.changed() => supplier.hasten_all().await?,
            Ok(()) = card.changed() => supplier.sender.send(&Notice::Card).await?,
            () = sleep_until(look_at) => {}
        }
        if supplier.tips_at <= Instant::now() {
            let pause = match supplier.tell_changes().await? {
                false => LOOK_PAUSE,
                true if supplier.is_in_crowd(peer, &network.peers().borrow()) => about(CROWD_TIPS_EVERY),
                true => TIPS_EVERY,
            };
            supplier.tips_at = Instant::now() + pause;
            look_at = Instant::now() + TIPS_EVERY;
        }
        look_at = look_at.max(supplier.tips_at);
    }
}

impl Supplier {
    async fn grant(&mut self, wish: Wish) -> Result<()> {
        let (signer, haste) = match wish {
            Wish::Follow(signers) => {
                let signers = BTreeSet::from_iter(signers);
                self.wanted.retain(|signer, _| signers.contains(signer));
                signers.into_iter().for_each(|signer| _ = self.wanted.entry(signer).or_default());
                self.hasten_all().await?;
                sleep(LOOK_PAUSE).await;
                return Ok(());
            }
            Wish::Push { signer, size } => (signer, Haste::Push(size)),
            Wish::Alert { signer, size } => (signer, Haste::Alert(size)),
            Wish::Rest(signer) => (signer, Haste::Rest),
            _ => return Ok(()),
        };
        self.wanted.entry(signer).and_modify(|wanted| wanted.haste = haste);
        self.hasten(signer).await?;
        sleep(WISH_PAUSE).await;
        Ok(())
    }

    async fn hasten_all(&mut self) -> Result<()> {
        let mut tips = Vec::new();
        for signer in Vec::from_iter(self.wanted.keys().copied()) {
            tips.extend(self.urgent(signer).await?);
        }
        self.send_tips(tips).await
    }

    async fn hasten(&mut self, signer: KeyId) -> Result<()> {
        let tip = self.urgent(signer).await?;
        self.send_tips(Vec::from_iter(tip)).await
    }

    /// Sends what cannot wait of one log, but for its tip, which it returns if that cannot wait either.
    async fn urgent(&mut self, signer: KeyId) -> Result<Option<DetailedTip>> {
        let Some(wanted) = self.wanted.get_mut(&signer) else { return Ok(None) };
        let Some(ours) = self.logs.asking_tip(signer) else {
            if std::mem::take(wanted).told.is_some() {
                self.sender.send(&Notice::Gone(signer)).await?;
            }
            return Ok(None);
        };
        let tip = ours.tip();
        match (wanted.haste, &wanted.told) {
            (haste, None) => {
                wanted.time = ours.time();
                if matches!(haste, Haste::Rest) {
                    wanted.haste = Haste::Alert(tip.size);
                }
            }
            (_, Some(told)) if tip.convicted != told.tip().convicted => {}
            (Haste::Alert(size), _) if tip.size > size => wanted.haste = Haste::Rest,
            (Haste::Push(size), _) if tip.size > size && !tip.convicted => {
                let logs = self.logs.clone();
                if let Some((page, end)) = blocking(move || news(&logs, signer, size)).await {
                    wanted.haste = Haste::Push(end);
                    self.sender.send(&Notice::Page(page)).await?;
                }
                return Ok(None);
            }
            _ => return Ok(None),
        }
        wanted.told = Some(Box::new(ours.clone()));
        Ok(Some(ours))
    }

    /// Sends the tips that have changed, and the timestamps that are new. A log that grows has a new timestamp
    /// with each entry, so until it rests those go only where its entries go. Returns whether there were any.
    async fn tell_changes(&mut self) -> Result<bool> {
        let (mut tips, now) = (Vec::new(), clock::now());
        for (&signer, wanted) in &mut self.wanted {
            let (Some(told), Some(ours)) = (&mut wanted.told, self.logs.asking_tip(signer)) else { continue };
            let has_changed = !ours.is_same_but_for_time(told);
            **told = ours.clone();
            if ours.time() > wanted.time && (!has_changed || matches!(wanted.haste, Haste::Push(_))) {
                let timestamp = self.logs.vouched(signer).timestamp;
                wanted.time = timestamp.as_ref().and_then(|it| it.time(now)).unwrap_or(ours.time());
                tips.push(ours.with_timestamp(timestamp));
            } else if has_changed {
                tips.push(ours);
            }
        }
        let has_any = !tips.is_empty();
        self.send_tips(tips).await.map(|()| has_any)
    }

    /// Whether many peers follow each of the subscriber's logs, and it is neither configured nor pushed to.
    fn is_in_crowd(&self, peer: PeerId, peers: &Peers) -> bool {
        let mut shared = self.wanted.iter().filter(|(_, wanted)| wanted.told.is_some());
        !peers.is_configured(peer)
            && !self.wanted.values().any(|wanted| matches!(wanted.haste, Haste::Push(_)))
            && shared.all(|(signer, _)| peers.followers(signer).nth(FEW).is_some())
    }

    async fn send_tips(&mut self, tips: Vec<DetailedTip>) -> Result<()> {
        for some in tips.chunks(TIPS_PER_NOTICE) {
            self.sender.send(&Notice::Tips(some.to_vec())).await?;
        }
        Ok(())
    }
}

/// The entries of a log from `start` on, or only its head if they are too many, and where that ends.
fn news(logs: &Logs, signer: KeyId, start: u64) -> Option<(Page, u64)> {
    let log = logs.db().log(signer);
    let head = log.head().filter(|head| head.size() > start)?;
    let (end, count) = (head.size(), head.size() - start);
    // Entries that cannot be read are for the fetch to report.
    let fits = count <= PUSHED_ENTRIES
        && log.entries(start..end, GOSSIP_BYTES - PROOF_BYTES).is_ok_and(|all| all.len() as u64 == count);
    let page = if fits { log.page(start, count as usize).ok().flatten() } else { None };
    Some((page.unwrap_or_else(|| head.clone().into()), end))
}
