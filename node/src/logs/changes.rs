//! Which paths the latest changes bear on, so that what was worked out for the others can be kept.
//!
//! An attestation bears only on the paths that it names. Any other change, such as a retraction, a
//! revocation, a fork or an edit of the policy, counts as bearing on all.

use std::{
    collections::HashSet,
    num::NonZeroUsize,
    sync::atomic::{AtomicU64, Ordering},
};

use attest_protocol::{log::Extension, nix::Digest, record::Entry};
use lru::LruCache;
use parking_lot::Mutex;

use super::Logs;

/// Paths whose last change is remembered, about 1 MB. What is older than the oldest counts as changed.
const PATHS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(16_383);
/// A longer page is part of a catch-up, which is not slowed by reading it once more.
const PAGE_ENTRIES: usize = 256;

/// The state of the logs at one time. Take it before reading them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Moment {
    /// How many changes have borne on all paths.
    wide: u64,
    /// How many have borne on some.
    narrow: u64,
}

/// The changes that bear on some paths only. They are numbered from 1.
pub(super) struct Narrow {
    count: AtomicU64,
    latest: Mutex<Latest>,
}

struct Latest {
    by_path: LruCache<Digest, u64>,
    /// The last change of which a path has been forgotten.
    forgotten: u64,
}

impl Logs {
    pub(crate) fn moment(&self) -> Moment {
        let wide = self.changes.load(Ordering::SeqCst) + u64::from(self.db.has_failed());
        Moment { wide, narrow: self.narrow.count() }
    }

    /// Says that the evidence under these hash parts has changed, and no other.
    pub(crate) fn note_change_to(&self, paths: &[Digest]) {
        self.narrow.note(paths);
    }

    /// Whether the trust, and the evidence under a hash part, are as they were.
    pub(crate) fn is_unchanged(&self, since: Moment, path: Digest) -> bool {
        let now = self.moment();
        now == since || (now.wide == since.wide && self.narrow.spares(since.narrow, path))
    }

    /// The same for many. It takes time for each change, and none for each path.
    pub(crate) fn are_unchanged(&self, since: Moment, paths: &HashSet<Digest>) -> bool {
        let now = self.moment();
        now == since || (now.wide == since.wide && self.narrow.spares_all(since.narrow, paths))
    }
}

impl Narrow {
    pub(super) fn new() -> Self {
        let latest = Latest { by_path: LruCache::sparse(PATHS), forgotten: 0 };
        Self { count: AtomicU64::new(0), latest: Mutex::new(latest) }
    }

    pub(super) fn count(&self) -> u64 {
        self.count.load(Ordering::SeqCst)
    }

    fn note(&self, paths: &[Digest]) {
        let mut latest = self.latest.lock();
        let change = self.count() + 1;
        for path in paths {
            if let Some((_, old)) = latest.by_path.push(*path, change).filter(|(gone, _)| gone != path) {
                latest.forgotten = old;
            }
        }
        self.count.store(change, Ordering::SeqCst);
    }

    fn spares(&self, since: u64, path: Digest) -> bool {
        let latest = self.latest.lock();
        latest.by_path.peek(&path).copied().unwrap_or(latest.forgotten) <= since
    }

    fn spares_all(&self, since: u64, paths: &HashSet<Digest>) -> bool {
        let latest = self.latest.lock();
        let mut changed = latest.by_path.iter().take_while(|(_, change)| **change > since);
        latest.forgotten <= since && !changed.any(|(path, _)| paths.contains(path))
    }
}

/// The hash parts that new entries bear on, or `None` if that may be any.
pub(super) fn touched_by(extension: &Extension) -> Option<Vec<Digest>> {
    if extension.entries().nth(PAGE_ENTRIES).is_some() {
        return None;
    }
    let mut paths = Vec::new();
    for (_, entry) in extension.entries() {
        match Entry::parse(entry) {
            Ok(Entry::Attestation(it)) => {
                let outputs = it.outputs.iter().map(|output| &output.contents.path);
                let named = outputs.chain(it.sources.iter().map(|source| &source.contents.path));
                paths.extend(named.flat_map(|it| [it.path().digest(), it.cas_digest()]));
            }
            Ok(Entry::Failure(_) | Entry::Evaluation(_)) | Err(_) => {}
            Ok(_) => return None,
        }
    }
    (paths.len() <= PATHS.get()).then_some(paths)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(number: usize) -> Digest {
        Digest(std::array::from_fn(|at| number.to_le_bytes().get(at).copied().unwrap_or(0)))
    }

    #[test]
    fn a_change_is_never_missed_even_once_its_path_is_forgotten() {
        let narrow = Narrow::new();
        let spares = |since, number| {
            let one = narrow.spares(since, path(number));
            assert_eq!(one, narrow.spares_all(since, &[path(number)].into()));
            one
        };
        narrow.note(&[path(0), path(1)]);
        narrow.note(&[path(1)]);
        assert_eq!([0, 1, 2].map(|since| spares(since, 0)), [false, true, true]);
        assert_eq!([0, 1, 2].map(|since| spares(since, 1)), [false, false, true]);
        assert!(spares(0, 2));
        narrow.note(&Vec::from_iter((10..10 + PATHS.get()).map(path)));
        assert_eq!([0, 1, 2].map(|since| spares(since, 1)), [false, false, true]);
        assert_eq!([2, 3].map(|since| spares(since, 10)), [false, true]);
    }
}
