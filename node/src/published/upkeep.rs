//! Keeping a running node's logs published, as `[publish]` says.

use std::{
    ops::Range,
    path::PathBuf,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{
    log::{Head, Page, published::Listed},
    nix::PathInfo,
    wire::Vouched,
};
use parking_lot::Mutex;

use super::{BinaryCache, Source, own::Ahead, publish};
use crate::{
    base::blocking,
    bucket::Bucket,
    home::{Destination, Settings},
    logs::{Logs, OwnLog},
    nars::BuildArchive,
    nix::Nix,
};

const LOOK_EVERY: Duration = Duration::from_millis(500);

pub(crate) struct Publisher {
    pub logs: Arc<Logs>,
    pub own: Arc<OwnLog>,
    pub nix: Nix,
    pub archive: Arc<BuildArchive>,
    pub settings: Arc<Settings>,
    pub scratch: PathBuf,
    /// Why the last try failed.
    pub problem: Mutex<Option<String>>,
}

impl Publisher {
    /// Writes when a log or its signed time has changed, and at most once in `publish.every`.
    pub(crate) async fn run(self: Arc<Self>) {
        let (mut written, mut tried, mut looks) = (None, None, tokio::time::interval(LOOK_EVERY));
        looks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            looks.tick().await;
            let config = self.settings.config().publish.clone();
            let Some(place) = config.to.clone() else {
                *self.problem.lock() = None;
                continue;
            };
            let state = Some((config.clone(), self.logs.heads().ok()));
            let rests = tried
                .as_ref()
                .is_some_and(|(at, with): &(Instant, _)| *with == config && at.elapsed() < config.every);
            let is_urgent = self.logs.publishing.is_urgent.load(Ordering::SeqCst) && written.is_some();
            if (rests && !is_urgent) || state == written {
                continue;
            }
            let this = self.clone();
            let ended = blocking(move || this.write(&place, config.nars)).await;
            self.logs.publishing.is_tried.store(true, Ordering::SeqCst);
            let problem = ended.err().map(|error| format!("the log is not published: {error:#}"));
            problem
                .iter()
                .filter(|new| self.problem.lock().as_ref() != Some(new))
                .for_each(|it| tracing::error!("{it}"));
            (written, tried) = (state.filter(|_| problem.is_none()), Some((Instant::now(), config)));
            *self.problem.lock() = problem;
        }
    }

    fn write(&self, place: &Destination, with_nars: bool) -> Result<()> {
        let (bucket, kept) = (Bucket::open(place)?, |info: &PathInfo| self.archive.nar(info.nar_hash));
        let cache =
            with_nars.then(|| BinaryCache::open(&bucket, &self.own.key(), &self.nix, &kept, &self.scratch));
        let error = match publish(&bucket, &self.logs.own_keys(), &*self.logs, cache.transpose()?) {
            Ok(done) => {
                if done.missing_nars > 0 {
                    tracing::warn!(
                        "{} outputs are not published, having left this machine",
                        done.missing_nars
                    );
                }
                self.logs.publishing.cached.store(if with_nars { done.entries } else { 0 }, Ordering::SeqCst);
                return Ok(());
            }
            Err(error) => error,
        };
        // The guard then keeps the key from signing over those entries.
        if let Some(Ahead(head)) = error.downcast_ref() {
            let vouched = Vouched { checkpoint: Some(head.checkpoint().clone()), timestamp: None };
            self.logs.hear(head.checkpoint().signer(), vouched)?;
        }
        Err(error)
    }
}

impl Source for Logs {
    fn heads(&self) -> Result<Vec<Listed>> {
        self.own_heads()
    }

    fn page(&self, head: &Head, range: Range<u64>) -> Result<Page> {
        self.page_under(head, range)
    }
}
