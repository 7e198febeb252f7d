//! What the owner of the caches may do with those that hold NARs.

use std::time::Duration;

use attest_protocol::log::Hash;

use super::{Nars, outgoing};
use crate::{base::CacheStats, home::config};

impl Nars {
    /// The figures of the disk cache.
    pub(crate) fn stats(&self) -> CacheStats {
        self.disk_cache.items.lock().stats()
    }

    /// Blocks.
    pub(crate) fn configure(&self, config: &config::Cache) {
        self.disk_cache.items.lock().configure(config.nar_budget.0, config.nar_threshold.get());
        self.packed.lock().configure(outgoing::BUDGET.min(config.nar_budget.0), outgoing::THRESHOLD);
    }

    pub(crate) fn reset(&self) {
        self.disk_cache.items.lock().reset();
        self.packed.lock().reset();
    }

    /// Evicts what is unused for `age`. With `unproven`, also what has not been used since it entered.
    pub(crate) fn sweep(&self, age: Duration, unproven: bool) {
        self.disk_cache.items.lock().sweep(age, unproven);
        self.packed.lock().sweep(age, unproven);
    }

    /// Drops what was fetched ahead in vain, and keeps `cache.min_free` free on the disk. Blocks.
    pub(crate) fn tidy(&self) {
        self.prefetch.expire();
        self.disk_cache.make_space(self.parts.settings.config().cache.min_free.0);
    }

    /// Says whether a key in the disk cache is never evicted.
    pub(crate) fn set_pinned(&self, key: Hash, is_pinned: bool) {
        self.disk_cache.items.lock().set_pinned(key, is_pinned);
    }

    /// Whether pinned NARs may have been lost since this was last asked.
    pub(crate) fn take_pins_due(&self) -> bool {
        self.disk_cache.items.lock().take_pins_due()
    }

    /// Whether the disk cache has this key.
    pub(crate) fn holds(&self, key: &Hash) -> bool {
        self.disk_cache.items.lock().holds(key)
    }
}
