//! Looking after the two caches: their settings, pins, figures and sweeps.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{log::Hash, nix::StorePath};
use prometheus::{
    IntCounterVec, IntGaugeVec, Opts,
    core::{Collector, Desc},
    proto::MetricFamily,
};
use serde::{Deserialize, Serialize};

use super::{Cache, packed, sources::Wanted};
use crate::{
    base::{CacheStats, Metrics, blocking},
    db::Record,
};

/// How often settings, free space and idleness are looked at.
const ROUND: Duration = Duration::from_secs(1);
/// How often pinned NARs that could not be had are tried again.
const PIN_RETRY: Duration = Duration::from_secs(600);
/// Pinned paths. A desktop system's closure has about 2,000.
const PINS: usize = 16_384;

/// The figures of both caches.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Caches {
    /// Signed narinfo replies, in memory.
    pub narinfo: CacheStats,
    /// Fetched and rewritten NARs, on disk.
    pub nar: CacheStats,
}

/// By the path's hash part.
#[derive(Serialize, Deserialize)]
struct Pin {
    path: StorePath,
    nar: Hash,
}

impl Record for Pin {
    const TABLE: u8 = b'n';
    const SYNCED: bool = true;
}

impl Cache {
    pub(crate) fn stats(&self) -> Caches {
        Caches { narinfo: self.replies.lock().stats(), nar: self.disk_cache.items.lock().stats() }
    }

    /// Takes up the current settings. Blocks.
    pub(crate) fn configure(&self) {
        let config = &self.parts.settings.config().cache;
        self.replies.lock().configure(config.narinfo_budget, config.narinfo_threshold.get());
        self.disk_cache.items.lock().configure(config.nar_budget.0, config.nar_threshold.get());
        self.packed.lock().configure(packed::BUDGET.min(config.nar_budget.0), packed::THRESHOLD);
    }

    pub(crate) fn reset(&self) {
        self.replies.lock().reset();
        self.disk_cache.items.lock().reset();
        self.packed.lock().reset();
    }

    /// Evicts what has gone cold. With `unproven`, also what has not been used since it entered.
    pub(crate) fn sweep(&self, unproven: bool) {
        let age = self.parts.settings.config().cache.cold_after;
        self.replies.lock().sweep(age, unproven);
        self.disk_cache.items.lock().sweep(age, unproven);
        self.packed.lock().sweep(age, unproven);
    }

    /// Keeps a path's reply and NAR in the caches from now on, and puts them there.
    pub(crate) async fn pin(self: &Arc<Self>, path: StorePath) -> Result<()> {
        let this = self.clone();
        let found = blocking(move || {
            this.parts.voters.consult(std::slice::from_ref(&path))?;
            let found = this.servable_path(&path)?;
            let found = found.with_context(|| format!("{path} is not accepted, so there is nothing to pin; see `attest query`"))?;
            let (db, Caches { narinfo, nar }) = (this.parts.logs.db(), this.stats());
            if db.get::<Pin>(&path.digest().0)?.is_none() {
                ensure!(db.list::<Pin>(&[]).count() < PINS, "{PINS} paths are pinned, which is the limit; unpin some");
                let fits = |stats: CacheStats, size: u64| stats.budget == 0 || stats.pinned.saturating_add(size) <= stats.budget;
                let fits = fits(narinfo, 1) && fits(nar, found.info().nar_size);
                ensure!(fits, "{path} does not fit beside what is pinned; raise the budget with `attest cache set-budget`");
            }
            db.put(&path.digest().0, &Pin { nar: found.key(), path })?;
            this.load_pins()?;
            this.sign_reply(found.info().path.digest());
            anyhow::Ok(found)
        })
        .await?;
        self.keep_on_disk(found.into_wanted())
            .await
            .context("it is pinned, and its NAR will stay once it can be had")
    }

    /// Blocks.
    pub(crate) fn unpin(&self, path: &StorePath) -> Result<()> {
        let db = self.parts.logs.db();
        ensure!(db.get::<Pin>(&path.digest().0)?.is_some(), "{path} is not pinned");
        db.remove::<Pin>(&path.digest().0)?;
        self.load_pins()
    }

    pub(super) fn load_pins(&self) -> Result<()> {
        let pins = self.parts.logs.db().list::<Pin>(&[]).collect::<Result<Vec<_>, _>>()?;
        self.replies.lock().set_pins(pins.iter().map(|pin| pin.path.digest()).collect());
        self.disk_cache.items.lock().set_pins(pins.iter().map(|pin| pin.nar).collect());
        Ok(())
    }

    /// Puts back the pinned NARs that were lost, with their files or while the cache was off.
    pub(super) async fn restore_pins(self: Arc<Self>) {
        let mut tried = Instant::now();
        loop {
            tokio::time::sleep(ROUND).await;
            if !self.disk_cache.items.lock().take_pins_due() && tried.elapsed() < PIN_RETRY {
                continue;
            }
            let this = self.clone();
            for wanted in blocking(move || this.lost_pins()).await {
                drop(
                    self.keep_on_disk(wanted)
                        .await
                        .inspect_err(|error| tracing::warn!("a pin is not held: {error:#}")),
                );
            }
            tried = Instant::now();
        }
    }

    /// Blocks.
    fn lost_pins(&self) -> Vec<Wanted> {
        let pins = self.parts.logs.db().list::<Pin>(&[]).flatten();
        let lost = pins.filter(|pin| !self.disk_cache.items.lock().holds(&pin.nar));
        lost.filter_map(|pin| Some(self.servable(pin.path.digest()).ok()??.into_wanted())).collect()
    }

    pub(super) async fn keep_up(self: Arc<Self>) {
        let mut last = None;
        loop {
            tokio::time::sleep(ROUND).await;
            let this = self.clone();
            last = blocking(move || {
                this.configure();
                this.prefetch.expire();
                this.disk_cache.make_space(this.parts.settings.config().cache.min_free.0);
                let Caches { narinfo, nar } = this.stats();
                let requests = Some(narinfo.hits + narinfo.misses + nar.hits + nar.misses);
                if requests == last {
                    this.sweep(false);
                }
                requests
            })
            .await;
        }
    }
}

/// The caches' metrics. They are read when scraped, so a request pays nothing for them.
#[derive(Clone)]
pub(super) struct Figures {
    cache: Weak<Cache>,
    gauges: [IntGaugeVec; 3],
    counters: [IntCounterVec; 3],
    pub saved: IntCounterVec,
}

impl Figures {
    pub(super) fn new(metrics: &Metrics) -> Result<Self> {
        let gauge = |name, help| IntGaugeVec::new(Opts::new(name, help), &["cache"]);
        let counter = |name, help| IntCounterVec::new(Opts::new(name, help), &["cache"]);
        let saved = Opts::new("saved_bytes_total", "NAR bytes that were made here instead of downloaded.");
        let saved = metrics.add(IntCounterVec::new(saved, &["how"])?)?;
        ["rewritten", "patched", "cached"].iter().for_each(|how| drop(saved.with_label_values(&[how])));
        ["derived", "mirror"].iter().for_each(|source| drop(metrics.nars.with_label_values(&[source])));
        drop(metrics.bad_nars.with_label_values(&["mirror"]));
        Ok(Self {
            cache: Weak::new(),
            gauges: [
                gauge("cache_size", "What a cache holds: entries for narinfo, bytes for nar.")?,
                gauge("cache_budget", "What a cache may hold.")?,
                gauge("cache_threshold", "The request on which an item enters a cache.")?,
            ],
            counters: [
                counter("cache_hits_total", "Requests that a cache answered.")?,
                counter("cache_misses_total", "Requests that a cache could not answer.")?,
                counter("cache_evictions_total", "Items that a cache pushed out or swept.")?,
            ],
            saved,
        })
    }

    pub(super) fn publish(cache: &Arc<Cache>) -> Result<()> {
        cache.parts.metrics.add(Self { cache: Arc::downgrade(cache), ..cache.figures.clone() }).map(drop)
    }
}

impl Collector for Figures {
    fn desc(&self) -> Vec<&Desc> {
        self.gauges
            .iter()
            .flat_map(Collector::desc)
            .chain(self.counters.iter().flat_map(Collector::desc))
            .collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        static SCRAPE: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
        let (Some(caches), _alone) = (self.cache.upgrade().map(|cache| cache.stats()), SCRAPE.lock()) else {
            return Vec::new();
        };
        for (name, stats) in [("narinfo", caches.narinfo), ("nar", caches.nar)] {
            for (gauge, value) in self.gauges.iter().zip([stats.size, stats.budget, stats.threshold.into()]) {
                gauge.with_label_values(&[name]).set(value.try_into().unwrap_or(i64::MAX));
            }
            for (counter, value) in self.counters.iter().zip([stats.hits, stats.misses, stats.evictions]) {
                counter.with_label_values(&[name]).reset();
                counter.with_label_values(&[name]).inc_by(value);
            }
        }
        self.gauges
            .iter()
            .flat_map(Collector::collect)
            .chain(self.counters.iter().flat_map(Collector::collect))
            .collect()
    }
}
