//! Where bytes come from: the store, the disk cache, patching, mirrors and peers. Whether they may be
//! served is for `verdicts` to say.

mod arrivals;
mod build_archive;
mod build_logs;
mod compute_cas;
mod derivations;
mod disk_cache;
mod download;
mod fetcher;
mod mirror;
mod nar;
mod outgoing;
mod prefetch;
mod sources;
mod unchecked;
mod upkeep;

use std::{num::NonZeroUsize, path::PathBuf, sync::Arc};

use anyhow::Result;
use attest_protocol::nix::NarHash;
use lru::LruCache;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, Opts};
use tokio::sync::Semaphore;

pub(crate) use self::{
    build_archive::BuildArchive,
    download::receive,
    fetcher::{Fetcher, check_count, check_size},
    nar::{Nar, checked},
    outgoing::Outgoing,
    prefetch::Taken,
    sources::{Unrewritable, is_canonical},
    unchecked::Unchecked,
};
use self::{disk_cache::DiskCache, mirror::Mirrors, prefetch::Prefetch};
use crate::{
    base::{Metrics, TieredCache, limits},
    home::{CacheUrl, Settings},
    logs::Logs,
    network::Network,
    nix::{Listing, Nix},
    upstream::Http,
    verdicts::{Catalog, Voters},
};

/// Local NARs that are remembered as right or wrong. The oldest goes.
const SEEN: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1023);

/// What [`Nars`] is made from.
pub(crate) struct Parts {
    pub logs: Arc<Logs>,
    pub nix: Nix,
    pub catalog: Arc<Catalog>,
    pub voters: Arc<Voters>,
    pub archive: Arc<BuildArchive>,
    pub network: Network,
    pub http: Arc<Http>,
    pub settings: Arc<Settings>,
    pub metrics: Arc<Metrics>,
    pub scratch: PathBuf,
}

/// Finds the NAR of a path, and checks it against its hash.
pub(crate) struct Nars {
    parts: Parts,
    disk_cache: Arc<DiskCache>,
    packed: Mutex<TieredCache<NarHash, bytes::Bytes>>,
    compressors: outgoing::Compressors,
    listing: Mutex<Listing>,
    prefetch: Prefetch,
    mirrors: Mirrors,
    /// The hosts of published logs that are binary caches too.
    published: Mutex<Vec<CacheUrl>>,
    /// What sending a local NAR last showed, with the stamp that its files had.
    seen: Arc<Mutex<LruCache<NarHash, (u64, nar::Seen)>>>,
    downloads: Semaphore,
    small_downloads: Semaphore,
    arrivals: arrivals::Arrivals,
    saved: IntCounterVec,
}

impl Nars {
    /// `folder` holds the disk cache.
    pub(crate) fn open(folder: PathBuf, parts: Parts) -> Result<Self> {
        let metrics = &parts.metrics;
        let saved = Opts::new("saved_bytes_total", "NAR bytes that were made here instead of downloaded.");
        let saved = metrics.add(IntCounterVec::new(saved, &["how"])?)?;
        ["rewritten", "patched", "cached"].iter().for_each(|how| drop(saved.with_label_values(&[how])));
        ["derived", "mirror"].iter().for_each(|source| drop(metrics.nars.with_label_values(&[source])));
        drop(metrics.bad_nars.with_label_values(&["mirror"]));
        Ok(Self {
            disk_cache: DiskCache::open(folder)?,
            packed: Mutex::new(TieredCache::new()),
            compressors: Default::default(),
            listing: Mutex::new(Listing::new(parts.nix.folder())),
            prefetch: Prefetch::new(),
            mirrors: Mirrors::new(parts.http.clone()),
            published: Mutex::default(),
            seen: Arc::new(Mutex::new(LruCache::new(SEEN))),
            downloads: Semaphore::new(limits::DOWNLOADS),
            small_downloads: Semaphore::new(limits::SMALL_DOWNLOADS),
            arrivals: Default::default(),
            saved,
            parts,
        })
    }
}
