//! What the catalog has worked out, kept for as long as nothing changes that it was worked out from.

use std::{cell::RefCell, collections::HashSet, hash::Hash, sync::Arc};

use attest_protocol::{
    KeyId, ReadError, limits,
    nix::Digest,
    trust::{CacheSignature, Computed, Evidence, PrunedVote, Standing, Vote},
};
use parking_lot::Mutex;

use crate::{
    base::TieredCache,
    db::Db,
    logs::{Logs, Moment},
};

/// The memo of walks through many paths. A change to any path that they have read empties it.
#[derive(Default)]
pub(super) struct Walked<T>(Mutex<(Moment, HashSet<Digest>, T)>);

/// The database, noting which paths are read.
pub(super) struct Noting<'a> {
    db: &'a Db,
    read: RefCell<&'a mut HashSet<Digest>>,
}

impl<T: Default> Walked<T> {
    /// Call it inside [`Logs::read`], so that the trust stays as it is.
    pub(super) fn walk<R>(&self, logs: &Logs, walk: impl FnOnce(&Noting, &mut T) -> R) -> R {
        let (since, read, memo) = &mut *self.0.lock();
        let then = std::mem::replace(since, logs.moment());
        if !logs.are_unchanged(then, read) || read.len() > limits::DEEP_PATHS {
            (*read, *memo) = Default::default();
        }
        walk(&Noting { db: logs.db(), read: RefCell::new(read) }, memo)
    }
}

impl Noting<'_> {
    fn about(&self, path: Digest) -> &Db {
        self.read.borrow_mut().insert(path);
        self.db
    }
}

/// A change to a retraction or a standing bears on all paths, so those need no note.
#[deny(clippy::missing_trait_methods, reason = "a default would hide what the database has")]
impl Evidence for Noting<'_> {
    fn votes(&self, out: Digest) -> Result<Vec<Vote>, ReadError> {
        self.about(out).votes(out)
    }

    fn retraction(&self, signer: KeyId, position: u64) -> Result<Option<u64>, ReadError> {
        self.db.retraction(signer, position)
    }

    fn standing(&self, signer: KeyId) -> Result<Standing, ReadError> {
        self.db.standing(signer)
    }

    fn signatures(&self, out: Digest) -> Result<Vec<CacheSignature>, ReadError> {
        self.about(out).signatures(out)
    }

    fn computed(&self, out: Digest) -> Result<Option<Computed>, ReadError> {
        self.about(out).computed(out)
    }

    fn pruned(&self, out: Digest) -> Result<Vec<PrunedVote>, ReadError> {
        self.about(out).pruned(out)
    }

    fn pruned_behind(&self, digest: Digest) -> Result<Vec<PrunedVote>, ReadError> {
        self.about(digest).pruned_behind(digest)
    }
}

/// Values that take the reading of whole entries, within a budget. The least recently used goes.
pub(super) struct Kept<K: Hash + Eq, V>(Mutex<TieredCache<K, Arc<V>>>);

impl<K: Hash + Eq + Copy, V> Kept<K, V> {
    pub(super) fn new(bytes: u64) -> Self {
        let mut cache = TieredCache::new();
        cache.configure(bytes, 1);
        Self(Mutex::new(cache))
    }

    /// The kept value if it still `holds`. Otherwise `make` gives a new one, and about how many bytes it has.
    pub(super) fn get(
        &self,
        key: K,
        holds: impl FnOnce(&V) -> bool,
        make: impl FnOnce() -> Result<(V, usize), ReadError>,
    ) -> Result<Arc<V>, ReadError> {
        let kept = self.0.lock().get(&key).cloned();
        if let Some(value) = kept.filter(|value| holds(value)) {
            return Ok(value);
        }
        let (value, bytes) = make().map(|(value, bytes)| (Arc::new(value), bytes))?;
        // The cache's own rows count too.
        self.0.lock().insert(key, value.clone(), (bytes + size_of::<V>() + 160) as u64);
        Ok(value)
    }
}
