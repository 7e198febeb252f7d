//! Binary caches as voters: asking them, checking their signatures, and remembering those.
//!
//! A cache is asked when Nix or a command asks about a path. What it signed is kept within a budget,
//! so verdicts work offline. That it lacks a path is not kept, since it may have it a moment later.

mod ask;
mod memory;
mod own_keys;

use std::{
    collections::{BTreeMap, HashMap},
    num::NonZeroUsize,
    sync::Arc,
};

use anyhow::Result;
use attest_protocol::{
    ReadError,
    nix::{Digest, StorePath},
    trust::Confirmation,
};
use lru::LruCache;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, Opts};

use self::ask::Health;
pub(crate) use self::ask::signatures_in;
use crate::{
    base::Metrics,
    db::signatures::Differing,
    home::{CacheUrl, Settings, hide_login},
    logs::Logs,
    nix::Nix,
    upstream::Http,
};

/// Paths for which the reason is kept why a cache gave no vote. The oldest goes.
const TROUBLES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(4095);

pub(crate) struct Voters {
    logs: Arc<Logs>,
    nix: Nix,
    settings: Arc<Settings>,
    http: Arc<Http>,
    answers: IntCounterVec,
    /// By URL, for the caches that the policy names.
    health: Mutex<HashMap<String, Health>>,
    troubles: Mutex<LruCache<Digest, Vec<String>>>,
    /// The bytes of remembered signatures, once they have been counted. Held while they change.
    held: Mutex<Option<u64>>,
    /// With the generation of the logs that the list holds for.
    contradicted: Mutex<Option<(u64, Arc<[StorePath]>)>>,
}

impl Voters {
    pub(crate) fn new(
        logs: Arc<Logs>,
        nix: Nix,
        settings: Arc<Settings>,
        http: Arc<Http>,
        metrics: &Metrics,
    ) -> Result<Self> {
        let help = Opts::new("cache_answers_total", "Questions to caches that vote, by what came of them.");
        let answers = metrics.add(IntCounterVec::new(help, &["result"])?)?;
        ["signed", "absent", "invalid", "unreachable"]
            .iter()
            .for_each(|it| drop(answers.with_label_values(&[it])));
        let (health, held, contradicted) = Default::default();
        let troubles = Mutex::new(LruCache::sparse(TROUBLES));
        Ok(Self { logs, nix, settings, http, answers, health, troubles, held, contradicted })
    }

    /// Whether any cache has a vote.
    pub(crate) fn exist(&self) -> bool {
        self.logs.read(|trust, _| trust.caches().next().is_some())
    }

    /// The caches of the policy, as sources of bytes. One that may not vote is still that.
    pub(crate) fn mirrors(&self) -> Vec<CacheUrl> {
        let urls = self
            .logs
            .read(|trust, _| Vec::from_iter(trust.policy().caches().iter().map(|it| it.url.clone())));
        urls.into_iter().filter_map(|url| CacheUrl::try_from(url).ok()).collect()
    }

    /// Why caches gave no vote when they were last asked about a path, unless they only lack it.
    pub(crate) fn troubles(&self, out: &StorePath) -> Vec<String> {
        let troubles = self.exist().then(|| self.troubles.lock().peek(&out.digest()).cloned());
        troubles.flatten().unwrap_or_default()
    }

    /// What is wrong with each cache that has not since given a good answer, by its URL.
    pub(crate) fn problems(&self) -> BTreeMap<String, String> {
        let health = self.health.lock();
        health.iter().filter_map(|(url, health)| Some((hide_login(url), health.problem.clone()?))).collect()
    }

    /// The paths whose bytes in a cache are contradicted by builds. Blocks.
    pub(crate) fn contradicted(&self) -> Result<Arc<[StorePath]>, ReadError> {
        let (mut known, generation) = (self.contradicted.lock(), self.logs.generation());
        if let Some((_, paths)) = known.as_ref().filter(|(then, _)| *then == generation) {
            return Ok(paths.clone());
        }
        let mut paths = Vec::new();
        for row in self.logs.db().list(&[]) {
            let Differing(path) = row?;
            if self.is_contradicted(&path)? {
                paths.push(path);
            }
        }
        paths.sort_by(|a, b| (a.name(), a).cmp(&(b.name(), b)));
        Ok(known.insert((generation, paths.into())).1.clone())
    }

    fn is_contradicted(&self, path: &StorePath) -> Result<bool, ReadError> {
        let found = self.logs.read(|trust, db| trust.verdict(path, db).map(|it| it.confirmation()));
        Ok(found? == Some(Confirmation::Contradicted))
    }
}
