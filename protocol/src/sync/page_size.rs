//! How large a page to ask a peer for. A page is stored only once it is whole, so on a slow link a
//! large one may break off every time.

use crate::limits::PAGE_BYTES;

/// Four seconds of the slowest link that attest supports.
const FIRST: usize = 64 << 10;
const SMALLEST: usize = 4 << 10;
/// Milliseconds that a page should take: long enough that the round trip costs little.
const TARGET: u64 = 4000;
/// The factor by which a page grows at most, and by which it shrinks after a failure.
const STEP: usize = 4;

/// The bytes of entries to ask one peer for. It starts small, and follows the speed of the link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PageSize(usize);

impl Default for PageSize {
    fn default() -> Self {
        Self(FIRST)
    }
}

impl PageSize {
    /// The size.
    pub fn bytes(self) -> usize {
        self.0
    }

    /// Notes that a page of `bytes` came in so many milliseconds.
    pub fn arrived(&mut self, bytes: usize, milliseconds: u64) {
        let fits = (bytes as u64).saturating_mul(TARGET) / milliseconds.max(1);
        // The last page of a log is short, and its time is then mostly the round trip's.
        let least = if milliseconds < TARGET { self.0 } else { SMALLEST };
        self.0 = fits.clamp(least as u64, (self.0 * STEP).min(PAGE_BYTES) as u64) as usize;
    }

    /// Notes that a page did not come.
    pub fn failed(&mut self) {
        self.0 = (self.0 / STEP).max(SMALLEST);
    }
}
