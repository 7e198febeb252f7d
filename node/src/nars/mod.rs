//! The binary cache: which paths may be served, and where their bytes come from.

mod build_archive;
mod catalog;
mod compute_cas;
mod demand;
pub(crate) mod derivations;
mod disk_cache;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod mirror;
mod nar;
mod packed;
mod prefetch;
mod realisations;
mod routes;
mod sources;
mod upkeep;

use std::{num::NonZeroUsize, sync::Arc};

use anyhow::Result;
use attest_protocol::{
    SecretKey,
    nix::{Digest, NarHash},
    trust::{CasMemo, DeepMemo},
};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use self::upkeep::Caches;
pub(crate) use self::{
    build_archive::BuildArchive,
    catalog::Backing,
    nar::Nar,
    packed::Outgoing,
    realisations::floating_votes,
    routes::routes,
    sources::{Unrewritable, is_canonical, receive},
};
use self::{demand::Demand, disk_cache::DiskCache, prefetch::Prefetch, routes::Reply, upkeep::Figures};
use crate::{
    base::{Metrics, ThreadPool, TieredCache, limits},
    home::{Home, Settings},
    logs::Logs,
    network::Network,
    nix::{Listing, Nix},
    verdicts::Voters,
};

/// Local NARs that have been sent, and reasons why NARs could not be served. The oldest goes.
const REMEMBERED: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1023);

/// What the cache is made from.
pub(crate) struct Parts {
    pub logs: Arc<Logs>,
    pub nix: Nix,
    pub voters: Arc<Voters>,
    pub archive: Arc<BuildArchive>,
    pub network: Network,
    pub settings: Arc<Settings>,
    pub metrics: Arc<Metrics>,
    pub key: SecretKey,
    pub home: Home,
}

pub(crate) struct Cache {
    parts: Parts,
    replies: Mutex<TieredCache<Digest, Reply>>,
    disk_cache: Arc<DiskCache>,
    packed: Mutex<TieredCache<NarHash, bytes::Bytes>>,
    listing: Mutex<Listing>,
    prefetch: Prefetch,
    demand: Demand,
    figures: Figures,
    /// Deep verdicts, with the generation of the logs that they hold for.
    deep: Mutex<(u64, DeepMemo)>,
    /// The same for closures with a computed `$cas`.
    closures: Mutex<(u64, CasMemo)>,
    /// What sending a local NAR last showed, with the stamp that its files had.
    seen: Arc<Mutex<LruCache<NarHash, (u64, nar::Seen)>>>,
    /// Why a NAR was last 404. Nix does not pass the reason on, so `attest fetch` asks.
    troubles: Mutex<LruCache<Digest, String>>,
    readers: ThreadPool,
    questions: Semaphore,
    downloads: Semaphore,
    responses: Arc<Semaphore>,
}

impl Cache {
    pub(crate) fn start(parts: Parts) -> Result<Arc<Self>> {
        let cache = Arc::new(Self {
            replies: Mutex::new(TieredCache::new()),
            disk_cache: DiskCache::open(parts.home.data("nars"))?,
            packed: Mutex::new(TieredCache::new()),
            listing: Mutex::new(Listing::new(parts.nix.folder())),
            prefetch: Prefetch::new(),
            demand: Demand::new(),
            figures: Figures::new(&parts.metrics)?,
            deep: Mutex::default(),
            closures: Mutex::default(),
            seen: Arc::new(Mutex::new(LruCache::new(REMEMBERED))),
            troubles: Mutex::new(LruCache::new(REMEMBERED)),
            readers: ThreadPool::new(),
            questions: Semaphore::new(limits::CACHE_QUESTIONS),
            downloads: Semaphore::new(limits::DOWNLOADS),
            responses: Arc::new(Semaphore::new(limits::HTTP_NARS)),
            parts,
        });
        cache.load_pins()?;
        cache.configure();
        Figures::publish(&cache)?;
        tokio::spawn(cache.clone().keep_up());
        tokio::spawn(cache.clone().restore_pins());
        Ok(cache)
    }

    /// Why the NAR of this path could not be served, if that is how it last went.
    pub(crate) fn trouble(&self, digest: Digest) -> Option<String> {
        self.troubles.lock().pop(&digest)
    }
}
