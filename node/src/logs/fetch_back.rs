//! Getting pruned votes back when their path is asked for. `serve/peers/fetch_back` finds the pages.

use std::{
    collections::{BTreeSet, HashSet},
    num::NonZeroUsize,
    sync::mpsc,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{
    KeyId,
    limits::DEEP_PATHS,
    nix::Digest,
    record::Entry,
    trust::{Evidence, Vote},
};
use lru::LruCache;
use parking_lot::Mutex;
use prometheus::IntCounter;

use super::Logs;
use crate::{
    base::{Metrics, limits::PATIENCE},
    db::{Short, short, signatures::Unsurveyed},
};

/// How long votes that were asked for are safe from pruning. By then Nix has installed the path.
const SAFE_FOR: Duration = Duration::from_secs(3600);
/// How long a path's inputs are not walked again.
const WALKED_FOR: Duration = Duration::from_secs(60);
/// The paths for which that is remembered. The oldest goes.
const ASKED: NonZeroUsize = NonZeroUsize::MIN.saturating_add(65_535);
/// Wishes that wait to be taken up. The askers of more wait too.
const WISHES: usize = 64;

/// Entries that should be fetched back. Dropping it tells the asker that all has been tried.
pub(crate) struct Wish {
    pub places: BTreeSet<(KeyId, u64)>,
    _tried: mpsc::SyncSender<()>,
}

pub(super) struct Asked {
    /// When each path was last asked for, and whether all of its inputs were there then.
    paths: Mutex<LruCache<Short, (Digest, Instant, bool)>>,
    wishes: Mutex<Option<tokio::sync::mpsc::Sender<Wish>>>,
    fetched: IntCounter,
}

impl Asked {
    pub(super) fn new(metrics: &Metrics) -> Result<Self> {
        let fetched =
            IntCounter::new("entries_fetched_back_total", "Pruned log entries that were stored again.")?;
        let (paths, fetched) = (Mutex::new(LruCache::sparse(ASKED)), metrics.add(fetched)?);
        Ok(Self { paths, wishes: Mutex::default(), fetched })
    }
}

impl Logs {
    /// For the one task that grants wishes.
    pub(crate) fn wishes(&self) -> tokio::sync::mpsc::Receiver<Wish> {
        let (sender, wishes) = tokio::sync::mpsc::channel(WISHES);
        *self.asked.wishes.lock() = Some(sender);
        wishes
    }

    /// Fetches the pruned votes on these paths back, as far as that can be done now. Under `deep` or a deep
    /// policy, it does the same for all that they were built from. Blocks.
    pub(crate) fn fetch_back(&self, paths: impl IntoIterator<Item = Digest>, deep: bool) -> Result<()> {
        if !self.db.has_pruned() {
            return Ok(());
        }
        let deep = deep || self.read(|trust, _| trust.policy().deep());
        let is_walked = |path: &Digest| {
            let asked = self.asked.paths.lock().peek(&short(*path)).copied();
            deep && asked.is_some_and(|(_, when, is_whole)| is_whole && when.elapsed() < WALKED_FOR)
        };
        let (mut seen, mut next, mut is_whole) = (HashSet::new(), Vec::from_iter(paths), true);
        while seen.len() < DEEP_PATHS && !next.is_empty() {
            let mut open = std::mem::take(&mut next);
            open.retain(|path| !is_walked(path) && seen.insert(*path));
            is_whole &= self.fetch_votes(&open)?;
            for path in open.into_iter().filter(|_| deep) {
                let inputs = |vote: &Vote| {
                    Vec::from_iter(vote.attestation().inputs.iter().map(|it| it.path().digest()))
                };
                let inputs = BTreeSet::from_iter(self.db.votes(path)?.iter().flat_map(inputs));
                next.extend(inputs.into_iter().take(DEEP_PATHS.saturating_sub(next.len())));
            }
        }
        if deep && is_whole {
            seen.into_iter().for_each(|path| self.note_asked(path, true));
        }
        Ok(())
    }

    /// Returns whether all are there now.
    fn fetch_votes(&self, paths: &[Digest]) -> Result<bool> {
        let (mut places, mut pruned) = (BTreeSet::new(), Vec::new());
        for path in paths {
            // Also if a neighbour's page has brought them back, since the next round would take them again.
            let (outs, mut lacking) = self.db.to_fetch_back(*path)?;
            let mut asked = self.asked.paths.lock();
            outs.into_iter().for_each(|out| _ = asked.put(out, (*path, Instant::now(), false)));
            pruned.extend((!lacking.is_empty()).then_some(*path));
            places.append(&mut lacking);
        }
        let wishes = self.asked.wishes.lock().clone();
        if let Some(wishes) = wishes.filter(|_| !places.is_empty()) {
            let ((tried, wait), patience) =
                (mpsc::sync_channel(0), PATIENCE * (1 + places.len() as u32 / 64));
            drop(futures::executor::block_on(wishes.send(Wish { places, _tried: tried })));
            // What takes longer still comes, for the next asker.
            _ = wait.recv_timeout(patience);
        }
        pruned
            .into_iter()
            .try_fold(true, |is_whole, path| Ok(is_whole && self.db.to_fetch_back(path)?.1.is_empty()))
    }

    /// Stores again the pruned ones among some consecutive entries. Fails if they are not those that were checked once. Blocks.
    pub(crate) fn put_back(&self, signer: KeyId, start: u64, entries: &[Vec<u8>]) -> Result<()> {
        let _writing = self.writing.lock();
        let entries = self.db.put_back(signer, start, entries);
        self.note_change();
        for entry in entries? {
            self.asked.fetched.inc();
            let Ok(Entry::Attestation(attestation)) = Entry::parse(entry) else { continue };
            self.note_differing_from_caches(&attestation)?;
            for out in attestation.outputs.iter().map(|output| output.contents.out()) {
                self.db.put(&out.digest().0, &Unsurveyed(out.clone()))?;
            }
        }
        Ok(())
    }

    fn note_asked(&self, path: Digest, is_whole: bool) {
        self.asked.paths.lock().put(short(path), (path, Instant::now(), is_whole));
    }

    pub(super) fn asked_lately(&self) -> Vec<Digest> {
        let paths = self.asked.paths.lock();
        paths
            .iter()
            .filter(|(_, (_, when, _))| when.elapsed() < SAFE_FOR)
            .map(|(_, (path, ..))| *path)
            .collect()
    }

    pub(super) fn was_asked_lately(&self, out: Short) -> bool {
        self.asked.paths.lock().peek(&out).is_some_and(|(_, when, _)| when.elapsed() < SAFE_FOR)
    }
}
