//! Builds that this builder saw while it got another derivation's inputs, and did not sign.
//!
//! If it is later asked for one of them, that build is the evidence. A second one would cost the time
//! again, and if the package does not reproduce it would not be what the dependents were built from.

use std::num::NonZeroUsize;

use attest_protocol::nix::{Digest, StorePath};
use lru::LruCache;
use parking_lot::Mutex;

/// Builds that are remembered, until the node stops. The oldest goes, and is then built again.
const BUILDS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(65_535);

/// A hash of the inputs that a build had and of the outputs that it gave, with the version of its Nix.
type Seen = (blake3::Hash, String);

pub(crate) struct Witness(Mutex<LruCache<Digest, Seen>>);

impl Witness {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(BUILDS)))
    }

    pub(super) fn note(&self, drv: &StorePath, build: Seen) {
        self.0.lock().put(drv.digest(), build);
    }

    pub(super) fn knows(&self, drv: &StorePath) -> bool {
        self.0.lock().contains(&drv.digest())
    }

    /// Gives each build only once, or one could pass for two that agree.
    pub(super) fn take(&self, drv: &StorePath) -> Option<Seen> {
        self.0.lock().pop(&drv.digest())
    }
}
