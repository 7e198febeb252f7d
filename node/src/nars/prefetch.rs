//! Fetching NARs before Nix asks for them.
//!
//! Nix reads the narinfo of all that it lacks, and then takes the NARs a few at a time, each after
//! those that it refers to. So once it takes a NAR, those of the other recent narinfos are fetched and
//! unpacked side by side. A guess costs only a download: the verdict is read when Nix asks.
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
use tokio::sync::{oneshot, watch};

use super::{Nars, arrivals::Partial, nar::Nar, unchecked::Unchecked};
use crate::{base::blocking, verdicts::Wanted};

/// Paths that are remembered as asked for, as planned, and as taken. The oldest goes. A desktop has 2,500.
const PATHS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(4095);
/// A peer sends only eight at once, and its link is too dear to waste on a large NAR.
const FROM_PEERS: Window = Window { nars: 16, largest: 16 << 20 };
/// A mirror may be far away, and a large NAR takes it longest to unpack.
const FROM_MIRRORS: Window = Window { nars: 64, largest: 128 << 20 };
/// The bytes of all NARs in a window.
const WINDOW_BYTES: u64 = 256 << 20;
/// NARs that are kept beyond the window, for a Nix that has hung up on them.
const ABANDONED: usize = 16;
/// How long a narinfo counts as recent, and how long a plan outlasts Nix's last request.
const RECENT: Duration = Duration::from_secs(30);

/// The NARs that may be on their way, or wait for Nix.
#[derive(Clone, Copy)]
struct Window {
    nars: usize,
    largest: u64,
}

pub(super) struct Prefetch {
    asked: Mutex<VecDeque<(Digest, Instant)>>,
    plan: Mutex<Plan>,
}

struct Plan {
    /// Each with when its narinfo was served.
    next: VecDeque<(Wanted, Instant)>,
    started: HashMap<Digest, Coming>,
    taken: LruCache<Digest, Instant>,
    window: Window,
    /// Requests that wait for a NAR, and when the last one ended.
    waiting: usize,
    answered: Instant,
}

/// What Nix can be sent.
pub(crate) enum Taken {
    Checked(Nar),
    Unchecked(Unchecked),
}

/// A NAR on its way. Dropping it ends the search.
struct Coming {
    digest: Digest,
    hash: NarHash,
    size: u64,
    found: oneshot::Receiver<Result<Nar>>,
    /// A download that may be passed on as it comes.
    start: watch::Receiver<Option<Partial>>,
}

/// A NAR that a request waits for. If the request ends first, the next one gets it.
struct Awaited {
    nars: Arc<Nars>,
    coming: Option<Coming>,
}

impl Prefetch {
    pub(super) fn new() -> Self {
        let (next, started, taken) = (VecDeque::new(), HashMap::new(), LruCache::sparse(PATHS));
        let plan = Plan { next, started, taken, window: FROM_PEERS, waiting: 0, answered: Instant::now() };
        Self { asked: Mutex::default(), plan: Mutex::new(plan) }
    }

    /// Drops what Nix has not come for.
    pub(super) fn expire(&self) {
        let mut plan = self.plan.lock();
        if plan.waiting == 0 && plan.answered.elapsed() > RECENT {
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
    pub(crate) async fn take(self: &Arc<Self>, wanted: Wanted) -> Result<Taken> {
        let PathInfo { path, nar_hash, .. } = &wanted.info;
        let started = {
            let mut plan = self.prefetch.plan.lock();
            plan.taken.put(path.digest(), Instant::now());
            plan.started.remove(&path.digest()).filter(|coming| coming.hash == *nar_hash)
        };
        tokio::spawn(self.clone().look_ahead());
        if let Some(coming) = started
            && let Ok(taken) = Awaited::new(self, coming).first().await
        {
            return Ok(taken);
        }
        Awaited::new(self, self.send_for(wanted)).first().await
    }

    fn send_for(self: &Arc<Self>, wanted: Wanted) -> Coming {
        let (this, (mut done, found), (early, start)) =
            (self.clone(), oneshot::channel(), watch::channel(None));
        let PathInfo { path, nar_hash, nar_size, .. } = &wanted.info;
        let coming = Coming { digest: path.digest(), hash: *nar_hash, size: *nar_size, found, start };
        tokio::spawn(async move {
            tokio::select! {
                found = this.find_early(wanted, Some(&early)) => drop(done.send(found)),
                () = done.closed() => {}
            }
        });
        coming
    }

    async fn look_ahead(self: Arc<Self>) {
        let (this, asked) = (self.clone(), std::mem::take(&mut *self.prefetch.asked.lock()));
        let more = if asked.is_empty() { None } else { Some(blocking(move || this.lacking(asked)).await) };
        let mut plan = self.prefetch.plan.lock();
        if let Some((more, window)) = more {
            plan.next.extend(more);
            plan.window = window;
        }
        let surplus = plan.next.len().saturating_sub(PATHS.get());
        plan.next.drain(..surplus);
        let mut bytes = plan.started.values().map(|it| it.size).fold(0, u64::saturating_add);
        while plan.started.len() < plan.window.nars
            && let Some((wanted, asked)) = plan.next.pop_front()
        {
            let PathInfo { path, nar_size, .. } = &wanted.info;
            let digest = path.digest();
            if plan.taken.peek(&digest).is_some_and(|taken| *taken >= asked)
                || plan.started.contains_key(&digest)
            {
                continue;
            }
            bytes = bytes.saturating_add(*nar_size);
            if bytes > WINDOW_BYTES {
                plan.next.push_front((wanted, asked));
                break;
            }
            // After a failure, Nix's own request tries again and reports it.
            plan.started.insert(digest, self.send_for(wanted));
        }
    }

    /// The recent paths that the store lacks, about in Nix's order: dependencies first, then by name.
    /// Of paths with equal contents only one is named, since it gives the others. Blocks.
    fn lacking(&self, asked: VecDeque<(Digest, Instant)>) -> (Vec<(Wanted, Instant)>, Window) {
        let window = if self.mirror_urls().is_empty() { FROM_PEERS } else { FROM_MIRRORS };
        let recent: HashMap<_, _> = asked.into_iter().filter(|(_, at)| at.elapsed() < RECENT).collect();
        let look_up = |(digest, at)| Some((self.parts.catalog.servable(digest).ok()??.into_wanted(), at));
        let mut all =
            Vec::from_iter(recent.into_iter().filter_map(look_up).filter(|(Wanted { info, .. }, _)| {
                info.nar_size <= window.largest && self.parts.nix.real(&info.path).symlink_metadata().is_err()
            }));
        let depths = depths(&Vec::from_iter(all.iter().map(|(it, _)| &it.info)));
        all.sort_by_cached_key(|(Wanted { info, .. }, _)| {
            (depths.get(&info.path.digest()).copied(), info.path.name().to_owned())
        });
        let mut contents = HashSet::new();
        all.retain(|(it, _)| depths.contains_key(&it.info.path.digest()) && contents.insert(it.key()));
        (all, window)
    }
}

/// For each path, the longest chain of the others below it. What rests on a cycle is left out.
fn depths(all: &[&PathInfo]) -> HashMap<Digest, usize> {
    let mut open: HashMap<_, _> = all.iter().map(|info| (info.path.digest(), 0_usize)).collect();
    let mut referrers: HashMap<Digest, Vec<Digest>> = HashMap::new();
    for info in all {
        let below =
            Vec::from_iter(info.dependencies().map(|it| it.digest()).filter(|it| open.contains_key(it)));
        open.insert(info.path.digest(), below.len());
        below.into_iter().for_each(|it| referrers.entry(it).or_default().push(info.path.digest()));
    }
    let mut ready = VecDeque::from_iter(open.iter().filter(|(_, left)| **left == 0).map(|(it, _)| (*it, 0)));
    let mut depths = HashMap::new();
    while let Some((digest, depth)) = ready.pop_front() {
        depths.insert(digest, depth);
        for referrer in referrers.remove(&digest).into_iter().flatten() {
            let left = open.entry(referrer).and_modify(|left| *left -= 1).or_default();
            ready.extend((*left == 0).then_some((referrer, depth + 1)));
        }
    }
    depths
}

impl Awaited {
    fn new(nars: &Arc<Nars>, coming: Coming) -> Self {
        nars.prefetch.plan.lock().waiting += 1;
        Self { nars: nars.clone(), coming: Some(coming) }
    }

    /// The checked NAR or the start of a download, whichever is there first.
    async fn first(mut self) -> Result<Taken> {
        let coming = self.coming.as_ref().context("nothing is on its way")?;
        let (mut start, size) = (coming.start.clone(), coming.size);
        let is_going = |it: &Option<Partial>| it.as_ref().is_some_and(|it| it.progress.so_far().is_some());
        let start = tokio::select! {
            biased;
            nar = self.checked() => return nar.map(Taken::Checked),
            Some(start) = async { start.wait_for(is_going).await.ok()?.clone() } => start,
        };
        Ok(Taken::Unchecked(Unchecked::new(start, size, Box::pin(async move { self.checked().await }))))
    }

    async fn checked(&mut self) -> Result<Nar> {
        let found = (&mut self.coming.as_mut().context("nothing is on its way")?.found).await;
        self.coming = None;
        found?
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        let mut plan = self.nars.prefetch.plan.lock();
        plan.waiting -= 1;
        plan.answered = Instant::now();
        if let Some(coming) = self.coming.take()
            && plan.started.len() < plan.window.nars + ABANDONED
        {
            plan.taken.put(coming.digest, Instant::now());
            plan.started.insert(coming.digest, coming);
        }
    }
}
