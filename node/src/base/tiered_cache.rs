//! The one mechanism behind both caches.
//!
//! A key is first only counted. On its Kth request its item enters, and pushes out the least
//! recently used. So one-off requests churn the counters, and never the items.

use std::{
    collections::{HashMap, HashSet},
    hash::Hash,
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use lru::LruCache;
use serde::{Deserialize, Serialize};

/// Keys being counted, about 4 MB. The one that was asked for longest ago is forgotten.
const COUNTERS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(65_535);

/// The figures of one cache. Sizes are in entries for narinfo, and in bytes for NARs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheStats {
    /// What it holds.
    pub size: u64,
    /// What it may hold; 0 is off.
    pub budget: u64,
    /// The request on which an item enters.
    pub threshold: u32,
    /// Requests that it answered.
    pub hits: u64,
    /// Requests that it could not.
    pub misses: u64,
    /// Items that it pushed out or swept.
    pub evictions: u64,
    /// How many items it holds.
    pub items: u64,
    /// How much of its size is pinned.
    pub pinned: u64,
    /// Keys that are being counted.
    pub counted: u64,
}

pub(crate) struct TieredCache<K: Hash + Eq, V> {
    counts: LruCache<K, u32>,
    items: LruCache<K, Item<V>>,
    /// Kept apart, so that eviction never has to step over them.
    held: HashMap<K, Item<V>>,
    pins: HashSet<K>,
    /// A pinned item was lost, or the budget has grown.
    pins_due: bool,
    stats: CacheStats,
}

struct Item<V> {
    value: V,
    weight: u64,
    used: Instant,
    hit: bool,
}

impl<K: Hash + Eq + Copy, V> TieredCache<K, V> {
    pub(crate) fn new() -> Self {
        let (counts, items) = (LruCache::unbounded(), LruCache::unbounded());
        let (held, pins) = (HashMap::new(), HashSet::new());
        Self { counts, items, held, pins, pins_due: false, stats: CacheStats::default() }
    }

    pub(crate) fn stats(&self) -> CacheStats {
        let (items, counted) = ((self.items.len() + self.held.len()) as u64, self.counts.len() as u64);
        CacheStats { items, counted, ..self.stats }
    }

    pub(crate) fn configure(&mut self, budget: u64, threshold: u32) {
        self.pins_due |= budget > self.stats.budget;
        (self.stats.budget, self.stats.threshold) = (budget, threshold);
        self.shrink_to(budget);
        if budget == 0 {
            self.counts.clear();
            self.held.clear();
            self.stats.size -= std::mem::take(&mut self.stats.pinned);
        }
    }

    /// An item, which now counts as recently used. Say with [`Self::count`] whether it served.
    pub(crate) fn get(&mut self, key: &K) -> Option<&V> {
        let item = self.held.get_mut(key).or_else(|| self.items.get_mut(key))?;
        (item.used, item.hit) = (Instant::now(), true);
        Some(&item.value)
    }

    pub(crate) fn holds(&self, key: &K) -> bool {
        self.held.contains_key(key) || self.items.contains(key)
    }

    /// Whether there has been cause to put pinned items back since this was last asked.
    pub(crate) fn take_pins_due(&mut self) -> bool {
        std::mem::take(&mut self.pins_due)
    }

    pub(crate) fn count(&mut self, hit: bool) {
        *(if hit { &mut self.stats.hits } else { &mut self.stats.misses }) += 1;
    }

    /// Counts a request that was answered from elsewhere. Returns whether to insert its item.
    pub(crate) fn wants(&mut self, key: K) -> bool {
        if self.stats.budget == 0 {
            return false;
        }
        if self.pins.contains(&key) || self.items.contains(&key) {
            return true;
        }
        let count = self.counts.get_or_insert_mut(key, || 0);
        *count = count.saturating_add(1);
        let wanted = *count >= self.stats.threshold;
        if self.counts.len() > COUNTERS.get() {
            self.counts.pop_lru();
        }
        wanted
    }

    /// Adds or replaces an item, unless it cannot fit beside the pinned ones.
    pub(crate) fn insert(&mut self, key: K, value: V, weight: u64) -> bool {
        self.remove(&key);
        let pinned = self.stats.pinned;
        let Some(room) = self.stats.budget.checked_sub(weight).filter(|room| pinned <= *room) else {
            return false;
        };
        self.shrink_to(room);
        self.counts.pop(&key);
        self.stats.size += weight;
        self.place(key, Item { value, weight, used: Instant::now(), hit: false });
        true
    }

    pub(crate) fn remove(&mut self, key: &K) {
        self.pins_due |= self.held.contains_key(key);
        self.stats.size -= self.take(key).map_or(0, |item| item.weight);
    }

    /// Pins a key or unpins it, whether or not its item is here yet.
    pub(crate) fn set_pinned(&mut self, key: K, is_pinned: bool) {
        let has_changed = if is_pinned { self.pins.insert(key) } else { self.pins.remove(&key) };
        if has_changed && let Some(item) = self.take(&key) {
            self.place(key, item);
            self.shrink_to(self.stats.budget);
        }
    }

    /// Evicts, least recently used first, until it holds at most `size` or only pinned items.
    pub(crate) fn shrink_to(&mut self, size: u64) {
        while self.stats.size > size
            && let Some((_, item)) = self.items.pop_lru()
        {
            self.stats.size -= item.weight;
            self.stats.evictions += 1;
        }
    }

    /// Evicts what has gone unused for `age`. With `unproven`, also what has had no request since
    /// it entered, and all counters.
    pub(crate) fn sweep(&mut self, age: Duration, unproven: bool) {
        let cold =
            self.items.iter().filter(|(_, item)| item.used.elapsed() >= age || (unproven && !item.hit));
        for key in cold.map(|(key, _)| *key).collect::<Vec<_>>() {
            self.remove(&key);
            self.stats.evictions += 1;
        }
        if unproven {
            self.counts.clear();
        }
    }

    /// Forgets all but the pinned items, and starts the figures again.
    pub(crate) fn reset(&mut self) {
        self.shrink_to(0);
        self.counts.clear();
        (self.stats.hits, self.stats.misses, self.stats.evictions) = (0, 0, 0);
    }

    fn take(&mut self, key: &K) -> Option<Item<V>> {
        self.held.remove(key).inspect(|item| self.stats.pinned -= item.weight).or_else(|| self.items.pop(key))
    }

    fn place(&mut self, key: K, item: Item<V>) {
        if self.pins.contains(&key) {
            self.stats.pinned += item.weight;
            self.held.insert(key, item);
        } else {
            self.items.put(key, item);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(cache: &mut TieredCache<u32, ()>, key: u32) -> bool {
        let hit = cache.get(&key).is_some();
        cache.count(hit);
        if !hit && cache.wants(key) {
            cache.insert(key, (), 1);
        }
        hit
    }

    #[test]
    fn one_off_requests_neither_push_out_the_hot_set_nor_grow_the_counters() {
        let mut cache = TieredCache::new();
        cache.configure(500, 4);
        let mut hot_hits = 0;
        for step in 0..100_000 {
            hot_hits += u32::from(request(&mut cache, step % 400));
            request(&mut cache, 1000 + step);
            assert!(cache.stats.size <= 500 && cache.counts.len() <= COUNTERS.get());
        }
        assert_eq!(hot_hits, 100_000 - 4 * 400);
        assert_eq!(cache.stats().evictions, 0);
    }

    #[test]
    fn the_least_recently_used_goes_first_and_a_pinned_item_never() {
        let mut cache = TieredCache::new();
        cache.configure(3, 1);
        cache.set_pinned(1, true);
        for key in [1, 2, 3, 2, 4] {
            request(&mut cache, key);
        }
        assert_eq!([1, 2, 3, 4].map(|key| cache.get(&key).is_some()), [true, true, false, true]);
        assert!(!cache.insert(5, (), 3), "it cannot fit beside the pin");
        cache.reset();
        assert_eq!((cache.stats().size, cache.get(&1).is_some()), (1, true));
        cache.set_pinned(1, false);
        assert_eq!((cache.stats().size, cache.stats().pinned), (1, 0));
        cache.set_pinned(1, true);
        assert_eq!(cache.stats().pinned, 1);
        cache.configure(0, 1);
        assert_eq!((cache.stats().size, request(&mut cache, 1), request(&mut cache, 1)), (0, false, false));
    }
}
