//! A run of entries that proves its own place in a log.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{
    Checkpoint, Hash,
    merkle::{self, Frontier, Node},
};
use crate::{DecodeError, KeyId, codec::bounded, limits};

/// Entries as they travel, not yet checked.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub(super) checkpoint: Checkpoint,
    pub(super) start: u64,
    /// The subtrees before the entries.
    #[serde(deserialize_with = "bounded::<_, _, 64>")]
    pub(super) left: Vec<Hash>,
    #[serde(deserialize_with = "bounded::<_, _, { limits::PAGE_ENTRIES }>")]
    pub(super) entries: Vec<ByteBuf>,
    /// The subtrees after the entries.
    #[serde(deserialize_with = "bounded::<_, _, 64>")]
    pub(super) right: Vec<Hash>,
}

impl Page {
    /// Whose log it claims to be from.
    pub fn signer(&self) -> KeyId {
        self.checkpoint.signer()
    }

    pub(crate) fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    /// Checks the page against its checkpoint. Whoever sent a page that fails is to blame.
    pub fn verify(self) -> Result<VerifiedPage, DecodeError> {
        if self.start > self.checkpoint.size() || self.left.len() != self.start.count_ones() as usize {
            return Err(DecodeError::new("the page's proof has the wrong shape"));
        }
        if self.entries.iter().any(|entry| entry.len() > limits::ENTRY_BYTES) {
            return Err(DecodeError(format!("an entry is over the limit of {} bytes", limits::ENTRY_BYTES)));
        }
        if !self.checkpoint.is_signed() {
            return Err(DecodeError::new("the checkpoint has a wrong signature"));
        }
        let leaves: Vec<Hash> = self.entries.iter().map(|entry| merkle::leaf(entry)).collect();
        let mut end = Frontier { size: self.start, peaks: self.left.clone() };
        let mut nodes = Vec::new();
        leaves.iter().for_each(|leaf| end.push(*leaf, |node| nodes.push(node)));
        if end.root_with(&self.right, self.checkpoint.size()) != Some(self.checkpoint.root()) {
            return Err(DecodeError::new("the page's entries do not lead to its checkpoint"));
        }
        Ok(VerifiedPage { page: self, leaves, nodes, end })
    }
}

/// A page whose entries its signer is known to have signed.
#[derive(Debug, Clone)]
pub struct VerifiedPage {
    pub(super) page: Page,
    leaves: Vec<Hash>,
    pub(super) nodes: Vec<Node>,
    end: Frontier,
}

impl VerifiedPage {
    /// The checkpoint that it leads to.
    pub fn checkpoint(&self) -> &Checkpoint {
        &self.page.checkpoint
    }

    /// The positions of its entries.
    pub fn range(&self) -> Range<u64> {
        self.page.start..self.end.size
    }

    /// Its entries, with their positions.
    pub fn entries(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.range().zip(self.page.entries.iter().map(|entry| entry.as_slice()))
    }

    /// The head of a log that ends where this page ends.
    pub(super) fn head(&self) -> Head {
        Head::new(self.checkpoint().clone(), self.end.clone(), self.page.right.clone())
    }

    /// The head of a log that ends at `size`, if that lies within this page or between two hashes of its proof.
    pub(super) fn head_at(&self, size: u64) -> Option<Head> {
        let (start, end) = (self.page.start, self.head());
        let mut known = |range: &Range<u64>| {
            let index = range.start.checked_sub(start).filter(|_| range.end - range.start == 1);
            let leaf = index.and_then(|index| self.leaves.get(usize::try_from(index).ok()?));
            let left = || self.page.left.get(merkle::ranges_before(start).position(|part| part == *range)?);
            let covers = |node: &&Node| (node.index << node.level..(node.index + 1) << node.level) == *range;
            let node = || self.nodes.iter().find(covers).map(|node| &node.hash);
            Ok::<_, ()>(leaf.or_else(left).or_else(node).copied().or_else(|| end.subtree(range)))
        };
        // Below a hash of the proof, the search fails at the first leaf.
        let mut hash = |range| merkle::subtree(range, &mut known).ok().flatten();
        let peaks = merkle::ranges_before(size).map(&mut hash).collect::<Option<_>>()?;
        let later = merkle::ranges_from(size, self.checkpoint().size());
        let right = later.into_iter().map(hash).collect::<Option<_>>()?;
        Some(Head::new(self.checkpoint().clone(), Frontier { size, peaks }, right))
    }
}

/// How much of a log is held, with the proof that ties it to a checkpoint: a page without
/// entries. The checkpoint may cover more than is held, while catching up.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Page", into = "Page")]
pub struct Head(pub(super) Page);

impl Head {
    pub(super) fn new(checkpoint: Checkpoint, frontier: Frontier, right: Vec<Hash>) -> Self {
        Self(Page { checkpoint, start: frontier.size, left: frontier.peaks, entries: Vec::new(), right })
    }

    /// How many entries are held.
    pub fn size(&self) -> u64 {
        self.0.start
    }

    /// The checkpoint that they lead to.
    pub fn checkpoint(&self) -> &Checkpoint {
        &self.0.checkpoint
    }

    /// The root of the tree over the held entries.
    pub fn root(&self) -> Option<Hash> {
        self.frontier().root()
    }

    pub(super) fn frontier(&self) -> Frontier {
        Frontier { size: self.0.start, peaks: self.0.left.clone() }
    }

    /// The hash of a subtree, if it is one of those in the proof.
    pub(super) fn subtree(&self, range: &Range<u64>) -> Option<Hash> {
        if range.start < self.size() {
            let index = merkle::ranges_before(self.size()).position(|part| part == *range)?;
            self.0.left.get(index).copied()
        } else {
            let later = merkle::ranges_from(self.size(), self.checkpoint().size());
            self.0.right.get(later.iter().position(|part| part == range)?).copied()
        }
    }
}

impl TryFrom<Page> for Head {
    type Error = DecodeError;

    fn try_from(page: Page) -> Result<Self, DecodeError> {
        if !page.entries.is_empty() {
            return Err(DecodeError::new("a head has no entries"));
        }
        Ok(page.verify()?.head())
    }
}

impl From<Head> for Page {
    fn from(head: Head) -> Self {
        head.0
    }
}
