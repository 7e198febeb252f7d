//! The large attestations that were read last. One may have a thousand outputs, and each verdict reads it.

use std::sync::Arc;

use attest_protocol::{KeyId, record::Attestation};
use lru::LruCache;
use parking_lot::Mutex;

use super::run;

/// The length of all their entries. Parsed, they take about twice that.
const BYTES: usize = 8 << 20;

/// An attestation, with the length of its entry.
pub(super) type Weighed = (Arc<Attestation>, usize);

pub(super) struct Parsed(Mutex<Held>);

struct Held {
    by_place: LruCache<(KeyId, u64), Weighed>,
    bytes: usize,
}

impl Parsed {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Held { by_place: LruCache::unbounded(), bytes: 0 }))
    }

    pub(super) fn get(&self, place: (KeyId, u64)) -> Option<Weighed> {
        self.0.lock().by_place.get(&place).cloned()
    }

    /// Keeps it if it is large.
    pub(super) fn offer(&self, place: (KeyId, u64), parsed: &Weighed) {
        if parsed.1 <= run::ENTRY_BYTES {
            return;
        }
        let held = &mut *self.0.lock();
        held.bytes +=
            parsed.1 - held.by_place.put(place, parsed.clone()).map_or(0, |old| old.1.min(parsed.1));
        while held.bytes > BYTES
            && let Some((_, (_, bytes))) = held.by_place.pop_lru()
        {
            held.bytes = held.bytes.saturating_sub(bytes);
        }
    }

    /// A log that was cut back may grow other entries.
    pub(super) fn forget(&self) {
        *self.0.lock() = Held { by_place: LruCache::unbounded(), bytes: 0 };
    }
}
