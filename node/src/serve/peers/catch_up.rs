//! The two exchanges of catching up: comparing tips, and fetching a page.

use std::{num::NonZeroUsize, sync::Arc, time::Instant};

use anyhow::{Result, anyhow};
use attest_protocol::{
    KeyId, decode,
    log::{Page, VerifiedPage},
    sync::{PageSize, Tip},
    wire::{Detailed, DetailedTip, News, PackedAsk, Reply},
};
use libp2p::PeerId;
use lru::LruCache;
use parking_lot::Mutex;

use super::{holders::Holders, subscriptions::Feeds};
use crate::{
    base::blocking,
    logs::{Admitted, Logs},
    network::{Network, Refusal},
};

/// Peers whose page size is remembered, also over a connection that broke.
const SIZES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1023);

#[derive(Clone)]
pub(super) struct CatchUp {
    pub logs: Arc<Logs>,
    pub network: Network,
    pub feeds: Feeds,
    pub holders: Holders,
    sizes: Arc<Mutex<LruCache<PeerId, PageSize>>>,
}

impl CatchUp {
    pub(super) fn new(logs: Arc<Logs>, network: Network) -> Self {
        Self {
            logs,
            network,
            feeds: Feeds::default(),
            holders: Holders::new(),
            sizes: Arc::new(Mutex::new(LruCache::sparse(SIZES))),
        }
    }

    /// Checks and stores a page from a peer. Returns what became of it, and where it ends.
    pub(super) async fn admit(&self, peer: PeerId, page: Page) -> Result<(Admitted, u64)> {
        let this = self.clone();
        blocking(move || this.store(page.verify().map_err(|error| this.network.blame(peer, error))?)).await
    }

    /// The same for a page that is checked. Blocks.
    pub(super) fn store(&self, page: VerifiedPage) -> Result<(Admitted, u64)> {
        let (signer, end) = (page.checkpoint().signer(), page.range().end);
        let admitted = self.logs.admit(page).inspect_err(|error| tracing::error!("{error:#}"))?;
        match &admitted {
            Admitted::Forked(fork) => self.network.announce(News::Fork(fork.clone())),
            Admitted::Stored => self.network.note_change(signer),
            _ => {}
        }
        Ok((admitted, end))
    }

    /// A peer's tips. The checkpoints and times that came with them have been taken in. Unless it
    /// `must_ask`, the peer's feed may stand in for it.
    pub(super) async fn compare(&self, peer: PeerId, must_ask: bool) -> Result<Vec<Tip>> {
        let compared = match (!must_ask).then(|| self.feeds.tips(peer, &self.logs)).flatten() {
            Some(tips) => Ok(tips),
            None => self.swap_tips(peer).await,
        };
        match &compared {
            Ok(tips) => {
                self.network.set_refusal(peer, None).await;
                let shared = tips.iter().map(|tip| tip.signer).filter(|signer| self.logs.follows(*signer));
                self.network.set_logs(peer, shared.collect());
                if tips.iter().all(|tip| tip.size <= self.logs.db().log(tip.signer).size()) {
                    self.network.set_problem(peer, None);
                }
            }
            Err(error) if error.is::<Refusal>() => {
                self.network.set_refusal(peer, Some(error.to_string())).await;
                self.network.set_problem(peer, Some(error.to_string()));
            }
            Err(_) => {}
        }
        compared
    }

    async fn swap_tips(&self, peer: PeerId) -> Result<Vec<Tip>> {
        let ours =
            self.logs.followed().into_iter().filter_map(|signer| self.logs.asking_tip(signer)).collect();
        let mut exchange = self.network.ask_tips(peer, ours).await?;
        let message = exchange.message().await?;
        let Ok(Detailed::Tips(theirs)) = decode(&message) else {
            return Err(exchange.read_reply(&message).map_or_else(|error| error, |_| exchange.unexpected()));
        };
        self.hear(peer, &theirs).await?;
        Ok(theirs.iter().map(DetailedTip::tip).collect())
    }

    /// Takes in the checkpoints and times that a peer's tips carry, and what it says that it can serve.
    pub(super) async fn hear(&self, peer: PeerId, tips: &[DetailedTip]) -> Result<()> {
        self.holders.note(peer, tips, &self.logs);
        let vouched = tips.iter().filter(|tip| tip.is_vouched() && self.logs.follows(tip.tip().signer));
        let mut theirs = Vec::from_iter(vouched.cloned());
        theirs.sort_by_key(|tip| tip.tip().signer);
        theirs.dedup_by_key(|tip| tip.tip().signer);
        if !theirs.is_empty() {
            let (logs, network) = (self.logs.clone(), self.network.clone());
            let hear = move |tip: DetailedTip| {
                logs.hear(tip.tip().signer, tip.verify().map_err(|error| network.blame(peer, error))?)
            };
            blocking(move || theirs.into_iter().try_for_each(hear)).await?;
        }
        Ok(())
    }

    /// Returns whether the peer had what it claimed. `cut` ends the wait for it.
    pub(super) async fn fetch(
        &self,
        peer: PeerId,
        (signer, start): (KeyId, u64),
        cut: impl Future,
    ) -> Result<bool> {
        let reply = tokio::select! {
            reply = self.receive(peer, signer, start) => reply,
            _ = cut => Err(anyhow!("it was slow, and another peer had the same")),
        };
        if reply.as_ref().is_err_and(|error| !error.is::<Refusal>()) {
            self.sizes.lock().get_or_insert_mut(peer, PageSize::default).failed();
        }
        self.network
            .set_problem(peer, reply.as_ref().err().map(|error| format!("a page did not come: {error:#}")));
        match reply? {
            Reply::Page(page) if page.signer() == signer => Ok(match self.admit(peer, page).await? {
                (Admitted::Stored, _) => {
                    self.feeds.was_first(signer, peer);
                    true
                }
                (Admitted::Forked(_), _) => true,
                // A push or gossip was quicker. An old page sent again and again must not count, though.
                (Admitted::Known, end) => end > start && end == self.logs.db().log(signer).size(),
                (Admitted::Gap | Admitted::Unwanted, _) => false,
            }),
            Reply::Fork(fork) if fork.signer() == signer => {
                let logs = self.logs.clone();
                blocking(move || logs.convict(&fork)).await
            }
            _ => Err(self.network.blame(peer, "a reply does not fit the ask")),
        }
    }

    /// A checked page of about so many bytes, outside of any catch-up.
    pub(super) async fn page(
        &self,
        peer: PeerId,
        signer: KeyId,
        start: u64,
        bytes: u64,
    ) -> Result<VerifiedPage> {
        let mut exchange =
            self.network.ask_page(peer, &PackedAsk::Page { signer, start, bytes, zstd: true }).await?;
        let (message, network) = (exchange.message().await?, self.network.clone());
        blocking(move || match exchange.unpack_reply(message)? {
            Reply::Page(page) => page.verify().map_err(|error| network.blame(peer, error)),
            _ => Err(anyhow!("it sent no page")),
        })
        .await
    }

    async fn receive(&self, peer: PeerId, signer: KeyId, start: u64) -> Result<Reply> {
        let (began, size) = (Instant::now(), self.sizes.lock().get(&peer).copied().unwrap_or_default());
        let ask = PackedAsk::Page { signer, start, bytes: size.bytes() as u64, zstd: true };
        let mut exchange = self.network.ask_page(peer, &ask).await?;
        let message = exchange.message().await?;
        let took = began.elapsed().as_millis() as u64;
        // By its size on the wire, since the next page may not compress at all.
        self.sizes.lock().get_or_insert_mut(peer, PageSize::default).arrived(message.len(), took);
        blocking(move || exchange.unpack_reply(message)).await
    }
}
