//! Tiering for builds: an output that Nix keeps asking for, with no verdict, gets submitted.

use std::{
    collections::{HashMap, HashSet},
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{
    nix::{Digest, StorePath},
    trust::Status,
};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::Requests;
use crate::{
    base::blocking,
    builder::excludes,
    home::Settings,
    logs::Logs,
    nix::{Listing, Nix},
};

/// Outputs being counted. The one that was asked for longest ago is forgotten.
const COUNTERS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(65_535);
/// Outputs that wait to be submitted. One more is dropped, and counted again from the start.
const WAITING: usize = 4096;
const LIFETIME: Duration = Duration::from_secs(24 * 3600);

pub(crate) struct Demand {
    logs: Arc<Logs>,
    nix: Nix,
    settings: Arc<Settings>,
    listing: Mutex<Listing>,
    /// With when the output was last submitted.
    counts: Mutex<LruCache<Digest, (u32, Instant)>>,
    due: mpsc::Sender<Digest>,
    waiting: Mutex<Option<mpsc::Receiver<Digest>>>,
}

/// Which derivation of the store makes which output. Nix has no such query for a hash part.
#[derive(Default)]
struct Derivers {
    read: HashSet<StorePath>,
    by_output: HashMap<Digest, (StorePath, StorePath)>,
}

impl Demand {
    pub(crate) fn new(logs: Arc<Logs>, nix: Nix, settings: Arc<Settings>) -> Self {
        let (due, waiting) = mpsc::channel(WAITING);
        let mut counts = LruCache::unbounded();
        counts.resize(COUNTERS);
        let listing = Mutex::new(Listing::new(nix.folder()));
        Self {
            logs,
            nix,
            settings,
            listing,
            counts: Mutex::new(counts),
            due,
            waiting: Mutex::new(Some(waiting)),
        }
    }

    fn forget(&self, digest: &Digest) {
        self.counts.lock().pop(digest);
    }

    /// Counts a request for an output that was not served.
    pub(crate) fn missed(&self, digest: Digest) {
        let threshold = self.settings.config().cache.submit_after;
        if threshold > 0 {
            let mut counts = self.counts.lock();
            let (count, submitted) = counts.get_or_insert_mut(digest, || (0, Instant::now()));
            if *count >= threshold && submitted.elapsed() > LIFETIME {
                *count = 0;
            }
            *count = count.saturating_add(1);
            if *count == threshold {
                *submitted = Instant::now();
                *count = if self.due.try_send(digest).is_ok() { threshold } else { 0 };
            }
        }
    }

    /// Submits what is in demand, for as long as the node runs.
    pub(crate) async fn submit_through(self: Arc<Self>, requests: Arc<Requests>) {
        let Some(mut waiting) = self.waiting.lock().take() else { return };
        let (mut derivers, mut due) = (Derivers::default(), Vec::new());
        while waiting.recv_many(&mut due, WAITING).await > 0 {
            let (this, requests, due) = (self.clone(), requests.clone(), std::mem::take(&mut due));
            derivers = blocking(move || {
                if let Err(error) = this.submit(&due, &mut derivers, &requests) {
                    tracing::warn!("cannot submit what is in demand: {error:#}");
                    due.iter().for_each(|digest| this.forget(digest));
                }
                derivers
            })
            .await;
        }
    }

    fn submit(&self, due: &[Digest], derivers: &mut Derivers, requests: &Requests) -> Result<()> {
        let present: HashSet<_> = self.listing.lock().derivations().into_iter().collect();
        derivers.by_output.retain(|_, (drv, _)| present.contains(drv));
        for derivation in present.difference(&derivers.read).filter_map(|drv| self.nix.derivation(drv).ok()) {
            let outs = derivation.outputs().filter_map(|(_, out)| out);
            derivers.by_output.extend(outs.map(|out| (out.digest(), (derivation.path().clone(), out))));
        }
        derivers.read = present;
        let mut drvs = Vec::new();
        for digest in due {
            let Some((drv, out)) = derivers.by_output.get(digest) else {
                // Its derivation may be here the next time.
                self.forget(digest);
                continue;
            };
            let status =
                self.logs.read(|trust, db| trust.verdict(out, db).map(|verdict| verdict.status()))?;
            // A derivation that cannot be read is passed over, so that it does not hold up the others.
            if matches!(status, Status::Unknown | Status::Pending)
                && !drvs.contains(drv)
                && matches!(excludes(&self.settings.config().hook, &self.nix, drv), Ok(false))
            {
                tracing::info!("submitting {drv}, which Nix keeps asking for");
                drvs.push(drv.clone());
            }
        }
        if drvs.is_empty() { Ok(()) } else { requests.submit(&drvs, false, LIFETIME).map(drop) }
    }
}
