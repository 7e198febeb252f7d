//! HTTP binary caches as sources of bytes. Nothing that a mirror says is believed, its signatures
//! included: the accepted hash alone decides. All of it blocks.

use std::{
    collections::{HashMap, HashSet},
    io::Write,
    num::NonZeroUsize,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::nix::{PathInfo, StorePath};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::nar::{self, IN_MEMORY};
use crate::{
    base::{limits, pipe},
    home::CacheUrl,
    upstream::{Http, Unreachable},
};

/// How long a mirror that gave no answer is set aside. Nix leaves a substituter alone for as long.
const ASIDE_FOR: Duration = Duration::from_secs(60);
/// A failure that comes sooner than this costs nothing worth saving.
const SLOW_FAILURE: Duration = Duration::from_secs(1);

/// The way to mirrors, and which of them are set aside.
pub(super) struct Mirrors {
    http: Arc<Http>,
    aside: Mutex<HashMap<String, Aside>>,
    /// Those whose bytes went to Nix unchecked, and were wrong. The mirrors that the user names bound them.
    discredited: Mutex<HashSet<String>>,
    /// For small NARs. More than one a core would only cost memory.
    decoders: Semaphore,
}

#[derive(Clone)]
pub(super) struct Aside {
    until: Instant,
    pub reason: String,
    /// Whether it is worth asking when no other source has a path. Two slow failures in a row end that.
    pub is_last_resort: bool,
    was_slow: bool,
}

/// What asking a mirror came to, if not to wrong bytes.
pub(super) enum Asked<T> {
    Given(T),
    Absent,
    Unreachable(String),
}

impl Mirrors {
    pub(super) fn new(http: Arc<Http>) -> Self {
        let cores = thread::available_parallelism().map_or(2, NonZeroUsize::get);
        let decoders = Semaphore::new(cores.clamp(2, limits::DOWNLOADS));
        Self { http, aside: Mutex::default(), discredited: Mutex::default(), decoders }
    }

    pub(super) fn discredit(&self, mirror: &CacheUrl) {
        self.discredited.lock().insert(mirror.to_string());
    }

    pub(super) fn is_discredited(&self, mirror: &CacheUrl) -> bool {
        self.discredited.lock().contains(&mirror.to_string())
    }

    pub(super) fn aside(&self, mirror: &CacheUrl) -> Option<Aside> {
        self.aside.lock().get(&mirror.to_string()).filter(|it| Instant::now() < it.until).cloned()
    }

    /// Writes the NAR of `info` to `sink`. An error means that what was written is wrong.
    pub(super) fn fetch(
        &self,
        mirror: &CacheUrl,
        info: &PathInfo,
        sink: &mut dyn Write,
    ) -> Result<Asked<()>> {
        self.ask(mirror, || {
            let is_small = info.nar_size <= IN_MEMORY;
            let share = if is_small { limits::SMALL_DOWNLOADS / limits::DOWNLOADS } else { 1 };
            let Some(packed) = self.http.cache(mirror).nar(info, share as u64)? else { return Ok(None) };
            let (packed, _turn) = match is_small {
                true => (packed.load()?, Some(futures::executor::block_on(self.decoders.acquire())?)),
                false => (packed, None),
            };
            let mut unpacked = packed.unpack()?;
            let unpack = |sink: &mut dyn Write| nar::copy(&mut unpacked, sink);
            Ok(Some(nar::checked(info, sink, |sink| pipe::beside(info.nar_size, unpack, sink))?))
        })
    }

    /// What a mirror says of a path.
    pub(super) fn describe(&self, mirror: &CacheUrl, path: &StorePath) -> Option<PathInfo> {
        if self.aside(mirror).is_some_and(|it| !it.is_last_resort) {
            return None;
        }
        match self.ask(mirror, || self.http.cache(mirror).narinfo(path.digest())).ok()? {
            Asked::Given(narinfo) => narinfo.info().ok(),
            Asked::Absent | Asked::Unreachable(_) => None,
        }
    }

    fn ask<T>(&self, mirror: &CacheUrl, question: impl FnOnce() -> Result<Option<T>>) -> Result<Asked<T>> {
        let (start, before) = (Instant::now(), self.aside(mirror));
        let (answer, mut aside) = (question(), self.aside.lock());
        aside.retain(|_, it| Instant::now() < it.until);
        let Some(reason) = answer.as_ref().err().and_then(Unreachable::behind).map(ToString::to_string)
        else {
            aside.remove(&mirror.to_string());
            return Ok(answer?.map_or(Asked::Absent, Asked::Given));
        };
        if before.is_none() {
            tracing::warn!("the mirror {mirror} is set aside for a minute: {reason}");
        }
        let was_slow = start.elapsed() > SLOW_FAILURE;
        let is_last_resort = !(was_slow && before.is_some_and(|it| it.was_slow));
        aside.insert(
            mirror.to_string(),
            Aside { until: Instant::now() + ASIDE_FOR, reason: reason.clone(), is_last_resort, was_slow },
        );
        Ok(Asked::Unreachable(reason))
    }
}
