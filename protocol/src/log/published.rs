//! A log as plain files: which file holds an entry, the one file that changes, and the batches by which
//! writers who share a key agree on an order.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{
    Checkpoint, Hash, Head, Page, Timestamp, VerifiedPage,
    merkle::{self, Frontier},
};
use crate::{DecodeError, KeyId, SecretKey, Signed, Statement, codec, codec::bounded, limits};

/// The entries in a file, unless it ends the log. The largest makes catching up cheap, and the
/// smallest keeps small what is written again for each new entry.
const BLOCKS: [u64; 3] = [4096, 256, 16];
const MAGIC: &[u8] = b"attest head\0";
const VERSION: u8 = 1;

/// The files that hold the entries from `start` on, in a log of `size` entries. The first may begin earlier.
pub fn files(start: u64, size: u64) -> impl Iterator<Item = Range<u64>> {
    let file_at = move |position: u64| {
        let blocks = BLOCKS.map(|block| position / block * block..(position / block + 1) * block);
        let last = blocks[BLOCKS.len() - 1].start..size;
        (position < size).then(|| blocks.into_iter().find(|block| block.end <= size).unwrap_or(last))
    };
    std::iter::successors(file_at(start), move |last| file_at(last.end))
}

/// The file that changes: how far each of one operator's logs is published.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Index {
    /// There are several once a key has been rotated.
    #[serde(deserialize_with = "bounded::<_, _, { limits::ROTATIONS + 1 }>")]
    pub logs: Vec<Listed>,
    /// Whether jobs append to it in [`Batch`]es, so that no node may.
    pub batched: bool,
    /// Whether the same place is a binary cache.
    pub nars: bool,
}

/// One log of an [`Index`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listed {
    /// Its end.
    pub head: Head,
    /// When its signer last said that it had no more.
    pub timestamp: Option<Signed<Timestamp>>,
    /// The outputs of so many entries have been put in the binary cache. Only a writer heeds this.
    pub cached: u64,
}

impl Listed {
    /// For a log of which the binary cache has nothing.
    pub fn new(head: Head, timestamp: Option<Signed<Timestamp>>) -> Self {
        Self { head, timestamp, cached: 0 }
    }

    /// Whose log it is.
    pub fn signer(&self) -> KeyId {
        self.head.checkpoint().signer()
    }
}

impl Index {
    /// The most bytes in its file.
    pub const BYTES: u64 = 256 << 10;

    /// Its file.
    pub fn to_bytes(&self) -> Vec<u8> {
        [MAGIC, &[VERSION], &codec::encode(self)].concat()
    }

    /// Reads its file, and checks every signature in it.
    pub fn parse(bytes: &[u8]) -> Result<Self, DecodeError> {
        let index: Self = match bytes.strip_prefix(MAGIC) {
            Some([VERSION, body @ ..]) => codec::decode(body)?,
            Some([_, ..]) => {
                return Err(DecodeError::new("it was written by a later release; upgrade attest"));
            }
            _ => return Err(DecodeError::new("it is not the head of a published log")),
        };
        let is_sound = |log: &Listed| {
            log.head.size() == log.head.checkpoint().size()
                && log.timestamp.as_ref().is_none_or(|time| time.signer() == log.signer())
        };
        match index.logs.iter().all(is_sound) {
            true => Ok(index),
            false => Err(DecodeError::new("it lists a log without its end, or with another key's time")),
        }
    }

    /// The log of a key.
    pub fn log(&self, signer: KeyId) -> Option<&Listed> {
        self.logs.iter().find(|log| log.signer() == signer)
    }
}

/// "If my log has this root at this position, these entries may come next." It is no checkpoint, so two that
/// compete for one position convict nobody.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    start: u64,
    before: Option<Hash>,
    #[serde(deserialize_with = "bounded::<_, _, { limits::PAGE_ENTRIES }>")]
    entries: Vec<ByteBuf>,
}

impl Statement for Batch {
    const DOMAIN: &'static str = "attest batch";
}

/// The end of a log, from the last of the largest files on. That is all that a writer needs.
#[derive(Debug, Clone)]
pub struct Tail {
    signer: KeyId,
    base: Frontier,
    end: Frontier,
    entries: Vec<Vec<u8>>,
}

impl Tail {
    /// Where the tail of a log of `size` entries begins.
    pub fn start_in(size: u64) -> u64 {
        size - size % BLOCKS[0]
    }

    /// That of a log which has no entry yet.
    pub fn empty(signer: KeyId) -> Self {
        Self { signer, base: Frontier::default(), end: Frontier::default(), entries: Vec::new() }
    }

    /// That of the log which ends in `head`, from its pages since [`Self::start_in`].
    pub fn of(head: &Head, pages: &[VerifiedPage]) -> Result<Self, DecodeError> {
        let before =
            |first: &VerifiedPage| Frontier { size: first.page.start, peaks: first.page.left.clone() };
        let base = pages.first().map_or_else(|| head.frontier(), before);
        let mut tail = Self { end: base.clone(), base, ..Self::empty(head.checkpoint().signer()) };
        pages.iter().flat_map(VerifiedPage::entries).for_each(|(_, entry)| tail.push(entry));
        match tail.start() == Self::start_in(head.size()) && tail.end == head.frontier() {
            true => Ok(tail),
            false => Err(DecodeError::new("its pages do not lead to its head")),
        }
    }

    /// The position of its first entry.
    pub fn start(&self) -> u64 {
        self.base.size
    }

    /// How many entries the log has.
    pub fn size(&self) -> u64 {
        self.end.size
    }

    /// Proposes as many of `entries` as fit a batch, and tells how many those are.
    pub fn propose(&self, key: &SecretKey, entries: &[Vec<u8>]) -> (Signed<Batch>, usize) {
        let entries = Vec::from_iter(first_page(entries).iter().cloned().map(ByteBuf::from));
        let count = entries.len();
        (Signed::new(key, Batch { start: self.size(), before: self.end.root(), entries }), count)
    }

    /// Appends the batch that has won the next position. Nothing else may be passed here, or the key forks its log.
    pub fn settle(&mut self, batch: &Signed<Batch>) -> Result<(), DecodeError> {
        let place = (batch.signer(), batch.start, batch.before);
        if place != (self.signer, self.size(), self.end.root()) || batch.entries.is_empty() {
            return Err(DecodeError::new("it is not what this key proposed for this place in its log"));
        }
        batch.entries.iter().for_each(|entry| self.push(entry));
        Ok(())
    }

    /// Signs the end of the log, unless it is empty.
    pub fn head(&self, key: &SecretKey) -> Option<Head> {
        Some(Head::new(Checkpoint::sign(key, self.size(), self.end.root()?), self.end.clone(), Vec::new()))
    }

    /// The pages of one file. Each is signed at its own end, so every writer makes the same ones.
    pub fn pages(&self, key: &SecretKey, file: Range<u64>) -> Option<Vec<Page>> {
        let place = |position: u64| usize::try_from(position.checked_sub(self.start())?).ok();
        let (before, mut left) =
            self.entries.get(..place(file.end)?)?.split_at_checked(place(file.start)?)?;
        let (mut frontier, mut pages) = (self.base.clone(), Vec::new());
        before.iter().for_each(|entry| frontier.push(merkle::leaf(entry), |_| {}));
        while !left.is_empty() {
            let (entries, first) = (left.split_off(..first_page(left).len())?, frontier.clone());
            entries.iter().for_each(|entry| frontier.push(merkle::leaf(entry), |_| {}));
            pages.push(Page {
                checkpoint: Checkpoint::sign(key, frontier.size, frontier.root()?),
                start: first.size,
                left: first.peaks,
                entries: entries.iter().cloned().map(ByteBuf::from).collect(),
                right: Vec::new(),
            });
        }
        Some(pages)
    }

    fn push(&mut self, entry: &[u8]) {
        self.end.push(merkle::leaf(entry), |_| {});
        self.entries.push(entry.to_vec());
    }
}

/// As many of the first entries as fit a page, and at least one.
fn first_page(entries: &[Vec<u8>]) -> &[Vec<u8>] {
    let mut bytes = 0;
    let fitting = entries.iter().take(limits::PAGE_ENTRIES).take_while(|entry| {
        bytes += entry.len();
        bytes <= limits::PAGE_BYTES
    });
    &entries[..fitting.count().max(1).min(entries.len())]
}
