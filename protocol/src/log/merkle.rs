//! The tree: leaves are `BLAKE3(0 ‖ entry)`, inner nodes `BLAKE3(1 ‖ left ‖ right)`, and a range
//! splits after the largest power of two that is smaller than its length.

use std::ops::Range;

use crate::hash::Hash;

/// The root of the complete subtree over the `index`th run of `2^level` entries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[expect(missing_docs, reason = "described above")]
pub struct Node {
    pub level: u8,
    pub index: u64,
    pub hash: Hash,
}

/// The hash of one entry in the tree.
pub fn leaf(entry: &[u8]) -> Hash {
    // One contiguous input lets BLAKE3 hash the chunks of a large entry side by side.
    Hash(blake3::hash(&[&[0], entry].concat()).into())
}

fn parent(left: &Hash, right: &Hash) -> Hash {
    let mut bytes = [1; 65];
    bytes[1..33].copy_from_slice(&left.0);
    bytes[33..].copy_from_slice(&right.0);
    Hash(blake3::hash(&bytes).into())
}

/// The root over some leaves, or over equally large subtrees that lie side by side.
pub fn root_over(hashes: &[Hash]) -> Option<Hash> {
    let mut frontier = Frontier::default();
    hashes.iter().for_each(|hash| frontier.push(*hash, |_| {}));
    frontier.root()
}

fn halves(range: &Range<u64>) -> Option<(Range<u64>, Range<u64>)> {
    let middle = range.start + (1 << (range.end - range.start).checked_sub(1)?.checked_ilog2()?);
    Some((range.start..middle, middle..range.end))
}

/// The hash of a subtree, from those parts of it that `known` has.
pub(super) fn subtree<E>(
    range: Range<u64>,
    known: &mut impl FnMut(&Range<u64>) -> Result<Option<Hash>, E>,
) -> Result<Option<Hash>, E> {
    if let Some(hash) = known(&range)? {
        return Ok(Some(hash));
    }
    let Some((left, right)) = halves(&range) else { return Ok(None) };
    let Some(left) = subtree(left, known)? else { return Ok(None) };
    Ok(subtree(right, known)?.map(|right| parent(&left, &right)))
}

/// The complete subtrees that cover the first `size` entries, largest first.
pub(super) fn ranges_before(size: u64) -> impl Iterator<Item = Range<u64>> {
    (0..u64::BITS).rev().filter(move |bit| size >> bit & 1 == 1).map(move |bit| {
        let end = size >> bit << bit;
        end - (1 << bit)..end
    })
}

/// The largest subtrees of a tree of `size` entries that cover all from `start` on, in order.
pub(super) fn ranges_from(start: u64, size: u64) -> Vec<Range<u64>> {
    let (mut ranges, mut range) = (Vec::new(), 0..size);
    while range.end > start {
        match halves(&range) {
            Some((left, right)) if range.start < start && right.start >= start => {
                ranges.push(right);
                range = left;
            }
            Some((_, right)) if range.start < start => range = right,
            _ => {
                ranges.push(range);
                break;
            }
        }
    }
    ranges.reverse();
    ranges
}

/// The hashes of [`ranges_before`]: all that is needed to append to a tree.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Frontier {
    pub size: u64,
    pub peaks: Vec<Hash>,
}

impl Frontier {
    /// Appends a leaf and reports each subtree that it completes.
    pub(super) fn push(&mut self, leaf: Hash, mut completed: impl FnMut(Node)) {
        let mut hash = leaf;
        for level in 1..=self.size.trailing_ones() as u8 {
            if let Some(left) = self.peaks.pop() {
                hash = parent(&left, &hash);
                completed(Node { level, index: self.size >> level, hash });
            }
        }
        self.peaks.push(hash);
        self.size += 1;
    }

    /// The root of the tree so far, unless it is empty.
    pub(super) fn root(&self) -> Option<Hash> {
        self.peaks.iter().rev().copied().reduce(|right, left| parent(&left, &right))
    }

    /// The root of a tree of `size` entries that continues with the hashes of [`ranges_from`].
    pub(super) fn root_with(&self, right: &[Hash], size: u64) -> Option<Hash> {
        let later = ranges_from(self.size, size);
        if self.size > size || later.len() != right.len() {
            return None;
        }
        let mut parts = ranges_before(self.size).chain(later).zip(self.peaks.iter().chain(right)).peekable();
        let mut known =
            |range: &Range<u64>| Ok::<_, ()>(parts.next_if(|(part, _)| part == range).map(|(_, hash)| *hash));
        subtree(0..size, &mut known).ok()?
    }
}
