//! The two exchanges of catching up: comparing tips, and fetching a page.

use std::{num::NonZeroUsize, sync::Arc, time::Instant};

use anyhow::{Context, Result, anyhow};
use attest_protocol::{
    KeyId, decode,
    log::{Page, VerifiedPage},
    sync::{PageSize, Tip},
    wire::{Detailed, DetailedTip, News, Reply},
};
use libp2p::PeerId;
use lru::LruCache;
use parking_lot::Mutex;

use super::page_writer::PageWriter;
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
    writer: PageWriter,
    sizes: Arc<Mutex<LruCache<PeerId, PageSize>>>,
}

impl CatchUp {
    pub(super) fn new(logs: Arc<Logs>, network: Network) -> Result<Self> {
        Ok(Self {
            logs,
            network,
            writer: PageWriter::start()?,
            sizes: Arc::new(Mutex::new(LruCache::sparse(SIZES))),
        })
    }

    /// Checks and stores a page from a peer. Returns what became of it, and where it ends.
    pub(super) async fn admit(&self, peer: PeerId, page: Page) -> Result<(Admitted, u64)> {
        let this = self.clone();
        blocking(move || this.store(page.verify().map_err(|error| this.network.blame(peer, error))?)).await
    }

    /// The same for a page that is checked. Blocks.
    pub(super) fn store(&self, page: VerifiedPage) -> Result<(Admitted, u64)> {
        let (logs, end) = (self.logs.clone(), page.range().end);
        let admitted = self.writer.run(move || logs.admit(page)).context("storing a page crashed")?;
        let admitted = admitted.inspect_err(|error| tracing::error!("{error:#}"))?;
        if let Admitted::Forked(fork) = &admitted {
            self.network.announce(News::Fork(fork.clone()));
        }
        Ok((admitted, end))
    }

    /// A peer's tips. The checkpoints and times that came with them have been taken in.
    pub(super) async fn compare(&self, peer: PeerId) -> Result<Vec<Tip>> {
        let compared = self.swap_tips(peer).await;
        match &compared {
            Ok(tips) => {
                self.network.set_refusal(peer, None).await;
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
        let mut exchange = self.network.ask_detailed(peer, &Detailed::Tips(ours)).await?;
        let message = exchange.message().await?;
        let Ok(Detailed::Tips(mut theirs)) = decode(&message) else {
            return Err(exchange.read_reply(&message).map_or_else(|error| error, |_| exchange.unexpected()));
        };
        let tips = theirs.iter().map(DetailedTip::tip).collect();
        theirs.retain(|tip| tip.is_vouched() && self.logs.follows(tip.tip().signer));
        theirs.sort_by_key(|tip| tip.tip().signer);
        theirs.dedup_by_key(|tip| tip.tip().signer);
        if !theirs.is_empty() {
            let (logs, network) = (self.logs.clone(), self.network.clone());
            let hear = move |tip: DetailedTip| {
                logs.hear(tip.tip().signer, tip.verify().map_err(|error| network.blame(peer, error))?)
            };
            blocking(move || theirs.into_iter().try_for_each(hear)).await?;
        }
        Ok(tips)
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
                (Admitted::Stored | Admitted::Forked(_), _) => true,
                // Gossip was quicker. An old page sent again and again must not count, though.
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

    async fn receive(&self, peer: PeerId, signer: KeyId, start: u64) -> Result<Reply> {
        let (began, size) = (Instant::now(), self.sizes.lock().get(&peer).copied().unwrap_or_default());
        let ask = Detailed::Page { signer, start, bytes: Some(size.bytes() as u64) };
        let mut exchange = self.network.ask_detailed(peer, &ask).await?;
        let message = exchange.message().await?;
        let took = began.elapsed().as_millis() as u64;
        self.sizes.lock().get_or_insert_mut(peer, PageSize::default).arrived(message.len(), took);
        exchange.read_reply(&message)
    }
}
