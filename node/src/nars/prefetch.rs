//! Fetching NARs before Nix asks for them.
//!
//! Nix reads the narinfo of all that it lacks, and then takes the NARs a few at a time, or one. So
//! once it takes a NAR, those of the other recent narinfos are fetched while it unpacks. A guess
//! costs only a download: the verdict is read when Nix asks.
//!
//! Nix also hangs up on a NAR that takes minutes to begin, and asks again. Its download goes on meanwhile.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use attest_protocol::nix::{Digest, NarHash, PathInfo};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Nars, nar::Nar};
use crate::{base::blocking, verdicts::Wanted};

/// Paths that are remembered as asked for, as planned, and as taken. The oldest goes.
const PATHS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(2047);
/// NARs that are on their way or wait in files.
const WINDOW: usize = 16;
/// A larger NAR spends little of its time waiting, and would be much to waste.
const LARGEST: u64 = 16 << 20;
/// How long a narinfo counts as recent, and how long a plan outlasts Nix's last request.
const RECENT: Duration = Duration::from_secs(30);

pub(super) struct Prefetch {
    asked: Mutex<VecDeque<(Digest, Instant)>>,
    plan: Mutex<Plan>,
}

struct Plan {
    /// Each with when its narinfo was served.
    next: VecDeque<(Wanted, Instant)>,
    started: HashMap<Digest, (NarHash, Coming)>,
    taken: LruCache<Digest, Instant>,
}

/// A NAR on its way. Dropping it ends the search.
type Coming = oneshot::Receiver<Result<Nar>>;

/// A NAR that a request waits for. If the request ends first, the next one gets it.
struct Awaited<'a> {
    prefetch: &'a Prefetch,
    info: &'a PathInfo,
    coming: Option<Coming>,
}

impl Awaited<'_> {
    async fn arrival(mut self) -> Result<Nar> {
        let arrived = self.coming.as_mut().context("nothing is on its way")?.await;
        self.coming = None;
        arrived?
    }
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        let Some(coming) = self.coming.take() else { return };
        let (mut plan, digest) = (self.prefetch.plan.lock(), self.info.path.digest());
        if plan.started.len() < 2 * WINDOW {
            plan.taken.put(digest, Instant::now());
            plan.started.insert(digest, (self.info.nar_hash, coming));
        }
    }
}

impl Prefetch {
    pub(super) fn new() -> Self {
        let (next, started, taken) = (VecDeque::new(), HashMap::new(), LruCache::new(PATHS));
        Self { asked: Mutex::default(), plan: Mutex::new(Plan { next, started, taken }) }
    }

    /// Drops what Nix has not come for.
    pub(super) fn expire(&self) {
        let mut plan = self.plan.lock();
        if plan.taken.peek_mru().is_none_or(|(_, last)| last.elapsed() > RECENT) {
            (plan.next, plan.started) = Default::default();
            plan.taken.clear();
        }
    }
}

impl Nars {
    /// Notes that a narinfo was served, so Nix may soon ask for its NAR.
    pub(crate) fn expect(&self, digest: Digest) {
        let mut asked = self.prefetch.asked.lock();
        if asked.len() == PATHS.get() {
            asked.pop_front();
        }
        asked.push_back((digest, Instant::now()));
    }

    /// The NAR that Nix asks for now. The next ones are started.
    pub(crate) async fn take(self: &Arc<Self>, wanted: Wanted) -> Result<Nar> {
        let PathInfo { path, nar_hash, .. } = &wanted.info;
        let started = {
            let mut plan = self.prefetch.plan.lock();
            plan.taken.put(path.digest(), Instant::now());
            plan.started.remove(&path.digest()).filter(|(hash, _)| hash == nar_hash)
        };
        tokio::spawn(self.clone().look_ahead());
        let arrival =
            |coming| Awaited { prefetch: &self.prefetch, info: &wanted.info, coming: Some(coming) }.arrival();
        if let Some((_, coming)) = started
            && let Ok(nar) = arrival(coming).await
        {
            return Ok(nar);
        }
        arrival(self.send_for(wanted.clone())).await
    }

    fn send_for(self: &Arc<Self>, wanted: Wanted) -> Coming {
        let (this, (mut done, coming)) = (self.clone(), oneshot::channel());
        tokio::spawn(async move {
            tokio::select! {
                found = this.find(wanted) => drop(done.send(found)),
                () = done.closed() => {}
            }
        });
        coming
    }

    async fn look_ahead(self: Arc<Self>) {
        let (this, asked) = (self.clone(), std::mem::take(&mut *self.prefetch.asked.lock()));
        let more = if asked.is_empty() { Vec::new() } else { blocking(move || this.lacking(asked)).await };
        let mut plan = self.prefetch.plan.lock();
        plan.next.extend(more);
        let surplus = plan.next.len().saturating_sub(PATHS.get());
        plan.next.drain(..surplus);
        while plan.started.len() < WINDOW
            && let Some((wanted, asked)) = plan.next.pop_front()
        {
            let digest = wanted.info.path.digest();
            if plan.taken.peek(&digest).is_none_or(|taken| *taken < asked)
                && !plan.started.contains_key(&digest)
            {
                // After a failure, Nix's own request tries again and reports it.
                plan.started.insert(digest, (wanted.info.nar_hash, self.send_for(wanted)));
            }
        }
    }

    /// The recent paths that the store lacks, about in Nix's order: dependencies first, then by name.
    /// Of paths with equal contents only one is named, since it gives the others. Blocks.
    fn lacking(&self, asked: VecDeque<(Digest, Instant)>) -> Vec<(Wanted, Instant)> {
        let recent: HashMap<_, _> = asked.into_iter().filter(|(_, at)| at.elapsed() < RECENT).collect();
        let (mut left, mut contents) = (Vec::new(), HashSet::new());
        for found in recent.keys().filter_map(|digest| self.parts.catalog.servable(*digest).ok()?) {
            if found.info().nar_size <= LARGEST
                && self.parts.nix.real(&found.info().path).symlink_metadata().is_err()
            {
                left.push((found.key(), found.into_wanted()));
            }
        }
        left.sort_by(|(_, a), (_, b)| a.info.path.name().cmp(b.info.path.name()));
        let mut order = Vec::new();
        while !left.is_empty() {
            let waiting: HashSet<_> = left.iter().map(|(_, it)| it.info.path.digest()).collect();
            let is_ready =
                |(_, it): &mut (_, Wanted)| !it.info.dependencies().any(|it| waiting.contains(&it.digest()));
            let ready: Vec<_> = left.extract_if(.., is_ready).collect();
            if ready.is_empty() {
                break;
            }
            order.extend(ready.into_iter().filter(|(hash, _)| contents.insert(*hash)).map(|(_, it)| it));
        }
        order.into_iter().filter_map(|it| recent.get(&it.info.path.digest()).map(|at| (it, *at))).collect()
    }
}
