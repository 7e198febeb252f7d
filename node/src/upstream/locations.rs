//! Where caches have lately said that their NARs are. A cache that was just asked for its vote then
//! need not be asked for the same narinfo again, which would cost each NAR a round trip.

use std::{
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use attest_protocol::nix::{Digest, NarHash, PathInfo};
use lru::LruCache;
use parking_lot::Mutex;

use crate::home::{CacheUrl, Scope};

/// The oldest goes. A desktop has 2,500 paths.
const LOCATIONS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(4095);
/// A location with more text than this is not kept. Usual ones have 70 bytes.
const LONGEST: usize = 1024;
const KEPT_FOR: Duration = Duration::from_secs(300);

/// What a narinfo says of how to get its NAR.
pub(super) struct Location {
    pub url: String,
    pub compression: String,
    /// The nearest addresses that `url` may lead to.
    pub reach: Scope,
}

type Key = (String, Digest, NarHash);

pub(super) struct Locations(Mutex<LruCache<Key, (Location, Instant)>>);

impl Locations {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(LOCATIONS)))
    }

    pub(super) fn note(&self, cache: &CacheUrl, info: &PathInfo, location: Location) {
        if location.url.len() + location.compression.len() <= LONGEST {
            self.0.lock().put(key(cache, info), (location, Instant::now()));
        }
    }

    /// Each is given once, so a second try asks the cache.
    pub(super) fn take(&self, cache: &CacheUrl, info: &PathInfo) -> Option<Location> {
        let (location, noted) = self.0.lock().pop(&key(cache, info))?;
        (noted.elapsed() < KEPT_FOR).then_some(location)
    }
}

fn key(cache: &CacheUrl, info: &PathInfo) -> Key {
    (cache.to_string(), info.path.digest(), info.nar_hash)
}
