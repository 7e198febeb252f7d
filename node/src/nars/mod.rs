//! The binary cache: which paths may be served, and where their bytes come from.

mod build_archive;
mod catalog;
mod compute_cas;
mod config;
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
    build_archive::Kept,
    catalog::Backing,
    config::Config,
    nar::Nar,
    packed::Outgoing,
    realisations::floating_votes,
    routes::{nar_name, routes},
    sources::{Unrewritable, is_canonical, receive},
};
use self::{demand::Demand, disk_cache::Shelf, prefetch::Ahead, routes::Reply, upkeep::Figures};
pub use crate::base::CacheStats;
use crate::{
    base::{Crew, Metrics, Tiered, limits},
    home::Home,
    logs::Book,
    network::Network,
    nix::{Listing, Nix},
    serve::Settings,
    verdicts::Voters,
};

/// Local NARs that have been sent, and reasons why NARs could not be served. The oldest goes.
const REMEMBERED: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1023);

/// What the cache is made from.
pub(crate) struct Parts {
    pub book: Arc<Book>,
    pub nix: Nix,
    pub voters: Arc<Voters>,
    pub kept: Arc<Kept>,
    pub network: Network,
    pub settings: Arc<Settings>,
    pub metrics: Arc<Metrics>,
    pub key: SecretKey,
    pub home: Home,
}

pub(crate) struct Cache {
    parts: Parts,
    replies: Mutex<Tiered<Digest, Reply>>,
    shelf: Arc<Shelf>,
    packed: Mutex<Tiered<NarHash, bytes::Bytes>>,
    listing: Mutex<Listing>,
    ahead: Ahead,
    demand: Demand,
    figures: Figures,
    /// Deep verdicts, with the generation of the book that they hold for.
    deep: Mutex<(u64, DeepMemo)>,
    /// The same for closures with a computed `$cas`.
    closures: Mutex<(u64, CasMemo)>,
    /// What sending a local NAR last showed, with the stamp that its files had.
    seen: Arc<Mutex<LruCache<NarHash, (u64, nar::Seen)>>>,
    /// Why a NAR was last 404. Nix does not pass the reason on, so `attest fetch` asks.
    troubles: Mutex<LruCache<Digest, String>>,
    readers: Crew,
    questions: Semaphore,
    downloads: Semaphore,
    responses: Arc<Semaphore>,
}

impl Cache {
    pub(crate) fn start(parts: Parts) -> Result<Arc<Self>> {
        let cache = Arc::new(Self {
            replies: Mutex::new(Tiered::new()),
            shelf: Shelf::open(parts.home.data("nars"))?,
            packed: Mutex::new(Tiered::new()),
            listing: Mutex::new(Listing::new(parts.nix.folder())),
            ahead: Ahead::new(),
            demand: Demand::new(),
            figures: Figures::new(&parts.metrics)?,
            deep: Mutex::default(),
            closures: Mutex::default(),
            seen: Arc::new(Mutex::new(LruCache::new(REMEMBERED))),
            troubles: Mutex::new(LruCache::new(REMEMBERED)),
            readers: Crew::new(),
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
