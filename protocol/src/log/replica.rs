//! What a holder of a log does: append to its own, serve pages, and take in others' pages.

use std::ops::Range;

use serde_bytes::ByteBuf;

use super::{Checkpoint, Fork, Hash, Head, Node, Page, VerifiedPage, merkle};
use crate::{DecodeError, ReadError, SecretKey, limits};

/// The lowest tree level that holders store. Lower nodes are hashed again from at most eight
/// entries, which saves fifteen of sixteen rows.
pub const STORED_LEVEL: u8 = 4;

/// What a verified page means for a held log.
#[derive(Debug)]
pub enum Admission {
    /// It continues the log.
    Extends(Box<Extension>),
    /// It has nothing new.
    Known,
    /// It starts beyond the end of the log.
    Gap,
    /// It contradicts the log.
    Forks(Fork),
}

/// Verified entries that continue a log. Store all of it at once, or none.
#[derive(Debug)]
pub struct Extension {
    page: VerifiedPage,
    start: u64,
}

impl Extension {
    /// Signs `entries` onto the end of the key's own log.
    pub fn sign(key: &SecretKey, head: Option<&Head>, entries: Vec<Vec<u8>>) -> Result<Self, DecodeError> {
        if head.is_some_and(|head| {
            head.size() < head.checkpoint().size() || head.checkpoint().signer() != key.id()
        }) {
            return Err(DecodeError::new("the log is not whole, so signing would fork it"));
        }
        if entries.len() > limits::PAGE_ENTRIES {
            return Err(DecodeError::new("too many entries for one checkpoint"));
        }
        let before = head.map(Head::frontier).unwrap_or_default();
        let mut after = before.clone();
        entries.iter().for_each(|entry| after.push(merkle::leaf(entry), |_| {}));
        let root = after.root().ok_or_else(|| DecodeError::new("there is nothing to sign"))?;
        let page = Page {
            checkpoint: Checkpoint::sign(key, after.size, root),
            start: before.size,
            left: before.peaks,
            entries: entries.into_iter().map(ByteBuf::from).collect(),
            right: Vec::new(),
        };
        Ok(Self { page: page.verify()?, start: before.size })
    }

    /// The size that the log must have for this to continue it.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// The new entries, with their positions.
    pub fn entries(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.page.entries().filter(|(position, _)| *position >= self.start)
    }

    /// The tree nodes to store.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.page
            .nodes
            .iter()
            .filter(|node| node.level >= STORED_LEVEL && (node.index + 1) << node.level > self.start)
    }

    /// The log's head afterwards.
    pub fn head(&self) -> Head {
        self.page.head()
    }

    /// The page that tells others.
    pub fn page(&self) -> &Page {
        &self.page.page
    }
}

/// One held log, on disk or in memory.
pub trait Log {
    /// Its head, unless it is empty.
    fn head(&self) -> Option<&Head>;

    /// The held entries in `range`, in order. Stops before the entry that would pass `bytes`.
    fn entries(&self, range: Range<u64>, bytes: usize) -> Result<Vec<Vec<u8>>, ReadError>;

    /// A stored tree node.
    fn node(&self, level: u8, index: u64) -> Result<Option<Hash>, ReadError>;

    /// The tree's hashes of a few held entries. A holder that prunes keeps these apart from the entries.
    fn leaves(&self, range: Range<u64>) -> Result<Vec<Hash>, ReadError> {
        Ok(self.entries(range, usize::MAX)?.iter().map(|entry| merkle::leaf(entry)).collect())
    }

    /// Whether the holder has only tree nodes of [`STORED_LEVEL`] and above left around this position.
    fn lacks_leaves(&self, _position: u64) -> Result<bool, ReadError> {
        Ok(false)
    }

    /// A page of up to `count` entries from `start`, or `None` if the log does not reach there.
    fn page(&self, start: u64, count: usize) -> Result<Option<Page>, ReadError> {
        self.page_within(start, count, limits::PAGE_BYTES)
    }

    /// The same with at most `bytes` of entries, or else with the first alone.
    fn page_within(&self, start: u64, count: usize, bytes: usize) -> Result<Option<Page>, ReadError> {
        let Some(head) = self.head().filter(|head| start <= head.size()) else { return Ok(None) };
        let end = head.size().min(start + count.min(limits::PAGE_ENTRIES) as u64);
        let mut entries = self.entries(start..end, bytes.min(limits::PAGE_BYTES))?;
        if entries.is_empty() && start < end {
            entries = self.entries(start..start + 1, limits::PAGE_BYTES)?;
        }
        if entries.is_empty() && start < end {
            return Err(damaged());
        }
        let hashes = |ranges: Vec<Range<u64>>| {
            let mut known = |range: &Range<u64>| held_subtree(self, head, range);
            let hash = |range| merkle::subtree(range, &mut known)?.ok_or_else(damaged);
            ranges.into_iter().map(hash).collect::<Result<Vec<_>, _>>()
        };
        Ok(Some(Page {
            checkpoint: head.checkpoint().clone(),
            start,
            left: hashes(merkle::ranges_before(start).collect())?,
            right: hashes(merkle::ranges_from(start + entries.len() as u64, head.checkpoint().size()))?,
            entries: entries.into_iter().map(ByteBuf::from).collect(),
        }))
    }

    /// The head that the log had at `size`. It is verified, so damage on disk is an error and
    /// never passes for a fork. There is none past the log's end, or where the leaves are lacking.
    fn head_at(&self, size: u64) -> Result<Option<Head>, ReadError> {
        match self.head() {
            Some(head) if head.size() == size => Ok(Some(head.clone())),
            _ if !size.is_multiple_of(1 << STORED_LEVEL) && self.lacks_leaves(size)? => Ok(None),
            _ => self.page(size, 0)?.map(|page| Head::try_from(page).map_err(|_| damaged())).transpose(),
        }
    }

    /// Decides what a page of this log's signer means for it.
    fn admit(&self, page: VerifiedPage) -> Result<Admission, ReadError> {
        let size = self.head().map_or(0, Head::size);
        let shared = size.min(page.range().end);
        let mut pairs = vec![self.head().cloned().zip(Some(page.head()))];
        match self.head_at(shared)? {
            Some(head) => pairs.push(page.head_at(shared).map(|theirs| (head, theirs))),
            // The stored nodes on either side show a contradiction too, unless it begins and ends between them.
            None => {
                for size in
                    [shared >> STORED_LEVEL << STORED_LEVEL, shared.next_multiple_of(1 << STORED_LEVEL)]
                {
                    pairs.push(self.head_at(size)?.zip(page.head_at(size)));
                }
            }
        }
        Ok(match pairs.into_iter().flatten().find_map(|heads| Fork::try_from(heads).ok()) {
            Some(fork) => Admission::Forks(fork),
            None if page.range().start > size => Admission::Gap,
            None if page.range().end <= size => Admission::Known,
            None => Admission::Extends(Box::new(Extension { page, start: size })),
        })
    }
}

fn held_subtree<L: Log + ?Sized>(
    log: &L,
    head: &Head,
    range: &Range<u64>,
) -> Result<Option<Hash>, ReadError> {
    let length = range.end - range.start;
    if let Some(hash) = head.subtree(range) {
        return Ok(Some(hash));
    }
    if range.end > head.size() || !length.is_power_of_two() {
        return Ok(None);
    }
    let level = length.ilog2() as u8;
    if level >= STORED_LEVEL {
        return log.node(level, range.start >> level);
    }
    let leaves = log.leaves(range.clone())?;
    if leaves.len() as u64 == length { Ok(merkle::root_over(&leaves)) } else { Err(damaged()) }
}

fn damaged() -> ReadError {
    ReadError("a stored log is damaged; run `attest db verify`".into())
}
