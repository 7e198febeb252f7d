//! Reading this node's own logs out, to publish them. All of it blocks.

use std::{
    ops::Range,
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    PublicKey, ReadError,
    log::{Hash, Head, Log, Page, published::Listed},
};

use super::Logs;

/// How far the node has come with keeping its logs published.
#[derive(Default)]
pub(crate) struct Publishing {
    /// Whether the place has been read since the start, or has failed. It may have more of the log than the node.
    pub is_tried: AtomicBool,
    /// The own entries whose outputs it has.
    pub cached: AtomicU64,
    /// Whether the next write is not to wait for its time.
    pub is_urgent: AtomicBool,
}

impl Logs {
    /// Whether the outputs of every own entry are published. If not, that is done as soon as can be.
    pub(crate) fn hurry_nars(&self) -> bool {
        let entries: u64 = self.own_keys().iter().map(|key| self.db.log(key.id()).size()).sum();
        let is_done = self.publishing.cached.load(Ordering::SeqCst) >= entries;
        self.publishing.is_urgent.store(!is_done, Ordering::SeqCst);
        is_done
    }

    /// This node's signing keys, past and present.
    pub(crate) fn own_keys(&self) -> Vec<PublicKey> {
        self.own.read().clone()
    }

    /// The end of each of their logs that has an entry.
    pub(crate) fn own_heads(&self) -> Result<Vec<Listed>> {
        let mut all = Vec::new();
        for key in self.own_keys() {
            // The time first, so that it is never of more entries than the head.
            let (timestamp, log) = (self.marks.get(key.id()).timestamp, self.db.log(key.id()));
            let Some(head) = log.head() else { continue };
            ensure!(
                head.size() == head.checkpoint().size(),
                "this node's log lacks its end; `attest status` says how to get that back"
            );
            all.push(Listed::new(head.clone(), timestamp));
        }
        all.sort_by_key(Listed::signer);
        Ok(all)
    }

    /// The first page of a range, with a proof that leads to a head which the log has or had.
    pub(crate) fn page_under(&self, head: &Head, range: Range<u64>) -> Result<Page> {
        let earlier = Earlier { log: self.db.log(head.checkpoint().signer()), head };
        let count = usize::try_from(range.end.saturating_sub(range.start))?;
        earlier.page(range.start, count)?.context("the log does not reach there")
    }
}

struct Earlier<'a, L> {
    log: L,
    head: &'a Head,
}

impl<L: Log> Log for Earlier<'_, L> {
    fn head(&self) -> Option<&Head> {
        Some(self.head)
    }

    fn entries(&self, range: Range<u64>, bytes: usize) -> Result<Vec<Vec<u8>>, ReadError> {
        self.log.entries(range, bytes)
    }

    fn node(&self, level: u8, index: u64) -> Result<Option<Hash>, ReadError> {
        self.log.node(level, index)
    }
}
