//! The metrics of the narinfo and NAR caches.

use std::sync::{Arc, Weak};

use anyhow::Result;
use prometheus::{
    IntCounterVec, IntGaugeVec, Opts,
    core::{Collector, Desc},
    proto::MetricFamily,
};

use super::BinaryCache;

/// The caches' metrics. They are read when scraped, so a request pays nothing for them.
#[derive(Clone)]
pub(super) struct Figures {
    cache: Weak<BinaryCache>,
    gauges: [IntGaugeVec; 3],
    counters: [IntCounterVec; 3],
}

impl Figures {
    pub(super) fn new(cache: &Arc<BinaryCache>) -> Result<Self> {
        let gauge = |name, help| IntGaugeVec::new(Opts::new(name, help), &["cache"]);
        let counter = |name, help| IntCounterVec::new(Opts::new(name, help), &["cache"]);
        Ok(Self {
            cache: Arc::downgrade(cache),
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
        })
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
