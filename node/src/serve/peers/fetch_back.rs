//! Finding pruned entries again, at the peers that hold their part of a log and then at hosts of published logs.

use std::{
    collections::BTreeSet,
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use attest_protocol::{KeyId, log::VerifiedPage};
use futures::StreamExt;
use libp2p::PeerId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{hosts::Hosts, sync::Sync};
use crate::{
    base::blocking,
    db::RUN,
    logs::{Admitted, Logs, Wish},
};

/// Wishes that are worked on at once, and runs of entries that are fetched at once for each.
const AT_ONCE: (usize, usize) = (8, 8);
/// What is asked of a peer. It holds a run of usual entries.
const PAGE_BYTES: u64 = 32 << 10;
/// How long a peer has for a run. Nix is waiting.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a source that has failed is left alone, so that it costs an install one wait.
const REST: Duration = Duration::from_secs(30);
const RESTING: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1023);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Source {
    Peer(PeerId),
    Host(String),
}

pub(crate) struct FetchBack {
    logs: Arc<Logs>,
    sync: Sync,
    hosts: Arc<Hosts>,
    /// A host's file has thousands of entries, so whoever waited here may find its own put back.
    at_hosts: tokio::sync::Mutex<()>,
    failed: Mutex<LruCache<(Source, KeyId), Instant>>,
}

/// The entries of consecutive pages that are yet to be put back.
struct Gathered {
    signer: KeyId,
    start: u64,
    entries: Vec<Vec<u8>>,
}

impl FetchBack {
    pub(crate) fn start(logs: Arc<Logs>, sync: Sync, hosts: Arc<Hosts>) {
        let (mut wishes, turns) = (logs.wishes(), Arc::new(Semaphore::new(AT_ONCE.0)));
        let failed = Mutex::new(LruCache::sparse(RESTING));
        let this = Arc::new(Self { logs, sync, hosts, at_hosts: Default::default(), failed });
        tokio::spawn(async move {
            while let (Ok(turn), Some(wish)) = (turns.clone().acquire_owned().await, wishes.recv().await) {
                let this = this.clone();
                tokio::spawn(async move { (this.grant(wish).await, turn) });
            }
        });
    }

    async fn grant(&self, wish: Wish) {
        let mut runs = BTreeSet::new();
        let places = wish.places.iter().filter(|(signer, position)| runs.insert((*signer, position / RUN)));
        let fetch = |(signer, position)| self.fetch(signer, position);
        futures::stream::iter(Vec::from_iter(places.copied())).for_each_concurrent(AT_ONCE.1, fetch).await;
    }

    /// Fetches the whole run around a position, which is what a pruned tree can check.
    async fn fetch(&self, signer: KeyId, position: u64) {
        let start = position / RUN * RUN;
        let mut holders = self.sync.catch_up.holders.of(signer, &(start..position + 1));
        // Whoever is asked learns what is wanted here, so the peers of the user's own choice come first.
        holders.sort_by_key(|peer| !self.sync.catch_up.network.peers().borrow().is_configured(*peer));
        for peer in holders {
            let fetch = async { tokio::time::timeout(PATIENCE, self.ask_peer(peer, signer, start)).await? };
            if self.try_source(Source::Peer(peer), (signer, position), fetch).await {
                return;
            }
        }
        for (url, file) in self.hosts.files_with(signer, position) {
            let (_turn, source) = (self.at_hosts.lock().await, Source::Host(url.to_string()));
            let fetch = async {
                let mut gathered = Gathered { signer, start: file.start, entries: Vec::new() };
                let mut pages = self.hosts.fetch(url, signer, file);
                while let Some(page) = pages.recv().await {
                    gathered = self.put_back(gathered, page?).await?;
                }
                Ok(())
            };
            if self.try_source(source, (signer, position), fetch).await {
                return;
            }
        }
    }

    /// Returns whether the entry is held afterwards.
    async fn try_source(
        &self,
        source: Source,
        (signer, position): (KeyId, u64),
        fetch: impl Future<Output = Result<()>>,
    ) -> bool {
        let is_held = || {
            let logs = self.logs.clone();
            blocking(move || logs.db().log(signer).entry(position).is_ok_and(|entry| entry.is_some()))
        };
        if is_held().await {
            return true;
        }
        let key = (source, signer);
        if self.failed.lock().peek(&key).is_some_and(|when| when.elapsed() < REST) {
            return false;
        }
        drop(fetch.await.inspect_err(|error| tracing::debug!("fetching back from {signer}: {error:#}")));
        let is_held = is_held().await;
        if !is_held {
            self.failed.lock().put(key, Instant::now());
        }
        is_held
    }

    async fn ask_peer(&self, peer: PeerId, signer: KeyId, start: u64) -> Result<()> {
        let mut gathered = Gathered { signer, start, entries: Vec::new() };
        let end = self.logs.db().log(signer).whole_from().min(start + RUN);
        while gathered.end() < end {
            let page = self.sync.catch_up.page(peer, signer, gathered.end(), PAGE_BYTES).await?;
            gathered = self.put_back(gathered, page).await?;
        }
        Ok(())
    }

    /// Puts back a page's entries, and keeps those of its last run in case the next page completes that.
    async fn put_back(&self, mut gathered: Gathered, page: VerifiedPage) -> Result<Gathered> {
        let (signer, range) = (page.checkpoint().signer(), page.range());
        ensure!(
            (signer, range.start) == (gathered.signer, gathered.end()) && !range.is_empty(),
            "it sent another page"
        );
        gathered.entries.extend(page.entries().map(|(_, entry)| entry.to_vec()));
        // It convicts a signer whose history there is another.
        if let (Admitted::Forked(_) | Admitted::Unwanted, _) = self.sync.store(page).await? {
            bail!("that log no longer counts");
        }
        let logs = self.logs.clone();
        blocking(move || {
            logs.put_back(signer, gathered.start, &gathered.entries)?;
            let start = gathered.start.max(range.end / RUN * RUN);
            gathered.entries.drain(..(start - gathered.start) as usize);
            Ok(Gathered { start, ..gathered })
        })
        .await
    }
}

impl Gathered {
    fn end(&self) -> u64 {
        self.start + self.entries.len() as u64
    }
}
