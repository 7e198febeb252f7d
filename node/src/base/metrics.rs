//! What `/metrics` shows. No label takes its value from the network.

use anyhow::Result;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder,
    core::Collector,
};

/// Entries state whole seconds, so no finer bucket would mean anything.
const DELAYS: [f64; 9] = [1.0, 2.0, 5.0, 15.0, 60.0, 300.0, 1800.0, 21_600.0, 86_400.0];

pub(crate) struct Metrics {
    registry: Registry,
    pub peers: IntGauge,
    pub sync_lag: IntGauge,
    pub queue: IntGauge,
    pub entries: IntCounter,
    pub convictions: IntCounter,
    pub invalid_messages: IntCounter,
    pub dropped_peers: IntCounter,
    pub dropped_gossip: IntCounter,
    pub turned_away: IntCounterVec,
    pub refusals: IntCounter,
    pub sent_bytes: IntCounter,
    pub received_bytes: IntCounter,
    pub hashed_bytes: IntCounter,
    pub builds: IntCounterVec,
    pub narinfo_hits: IntCounter,
    pub narinfo_misses: IntCounter,
    pub nars: IntCounterVec,
    pub bad_nars: IntCounterVec,
    pub propagation: Histogram,
}

impl Metrics {
    pub(crate) fn new() -> Result<Self> {
        let registry = Registry::new_custom(Some("attest".into()), None)?;
        let counter = |name, help| listed(&registry, IntCounter::new(name, help)?);
        let gauge = |name, help| listed(&registry, IntGauge::new(name, help)?);
        let by = |name, help, label, values: &[&str]| {
            let family = IntCounterVec::new(Opts::new(name, help), &[label])?;
            values.iter().for_each(|value| drop(family.with_label_values(&[value])));
            listed(&registry, family)
        };
        let narinfos = by("narinfo_requests_total", "Narinfo requests.", "result", &[])?;
        let delay = HistogramOpts::new(
            "propagation_delay_seconds",
            "From the time that the newest entry of a peer's log claims until it was stored here.",
        );
        Ok(Self {
            propagation: listed(&registry, Histogram::with_opts(delay.buckets(DELAYS.into()))?)?,
            peers: gauge("peers", "Connected peers.")?,
            sync_lag: gauge("sync_lag_entries", "Entries that peers claim and this node lacks.")?,
            queue: gauge("queue_derivations", "Derivations that this builder has yet to finish.")?,
            entries: counter("entries_stored_total", "Log entries stored.")?,
            convictions: counter("convictions_total", "Signers proven to have forked their logs.")?,
            invalid_messages: counter("invalid_messages_total", "Invalid messages from peers.")?,
            dropped_peers: counter("dropped_peers_total", "Peers dropped for invalid messages.")?,
            dropped_gossip: counter("dropped_gossip_total", "Gossip messages that found their queue full.")?,
            turned_away: by(
                "turned_away_peers_total",
                "Peers that got no place, or lost theirs to another.",
                "reason",
                &["full", "evicted", "private"],
            )?,
            refusals: counter("refusals_total", "Asks of peers that were refused.")?,
            sent_bytes: counter(
                "sent_bytes_total",
                "Bytes sent to peers, with an estimate of packets' headers.",
            )?,
            received_bytes: counter(
                "received_bytes_total",
                "Bytes received from peers, with an estimate of packets' headers.",
            )?,
            hashed_bytes: counter("hashed_bytes_total", "NAR bytes hashed for content addresses.")?,
            builds: by(
                "builds_total",
                "Finished derivations.",
                "result",
                &["attested", "failed", "refused"],
            )?,
            narinfo_hits: narinfos.with_label_values(&["hit"]),
            narinfo_misses: narinfos.with_label_values(&["miss"]),
            nars: by(
                "nars_total",
                "NARs looked for, by where they were found.",
                "source",
                &["local", "peer", "none"],
            )?,
            bad_nars: by(
                "bad_nars_total",
                "NARs that failed their check or broke off.",
                "source",
                &["local", "peer"],
            )?,
            registry,
        })
    }

    /// Adds a metric that another module owns.
    pub(crate) fn add<T: Collector + Clone + 'static>(&self, metric: T) -> Result<T> {
        listed(&self.registry, metric)
    }

    pub(crate) fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

fn listed<T: Collector + Clone + 'static>(registry: &Registry, metric: T) -> Result<T> {
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
