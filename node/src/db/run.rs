//! The stored form of sixteen neighbouring entries of a log, and the dictionary that sixteen such runs share.
//!
//! Most of an entry is the `$out → $cas` of its inputs, which its neighbours name too. zstd finds those in
//! the dictionary, so reading one entry unpacks 20 kB, and the size is that of packing 256 entries together.
//!
//! A run is one zstd frame. In it, each [`Cell`] is two little-endian bytes: 0 for one that is apart, 1 before
//! a hash, or else 2 more than the length of the entry that follows.

use std::{collections::HashMap, io, ops::Range};

use attest_protocol::log::{Hash, STORED_LEVEL};
use zstd::{bulk::Compressor, zstd_safe::DCtx};

/// The entries under one stored node of the tree.
pub(crate) const RUN: u64 = 1 << STORED_LEVEL;
/// The entries that share a dictionary.
pub(super) const GROUP: u64 = 16 * RUN;
/// A larger entry has a row of its own, so that it does not slow down reading its neighbours.
pub(super) const ENTRY_BYTES: usize = 8 << 10;
const RUN_BYTES: usize = RUN as usize * (2 + ENTRY_BYTES);
const DICTIONARY_BYTES: usize = 64 << 10;
/// Higher levels gain under 1%.
const LEVEL: i32 = 1;

/// What is stored for one position.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Cell<B = Vec<u8>> {
    Entry(B),
    /// An entry that has a row of its own.
    Apart,
    /// The tree's hash of an entry that was pruned.
    Leaf(Hash),
    /// Nothing. No run holds this.
    Gone,
}

/// The dictionary of a group, and the frame of each of its runs that is not gone.
pub(super) type Packed = (Vec<u8>, Vec<Option<Vec<u8>>>);

/// An unpacked run.
pub(super) struct Run {
    plain: Vec<u8>,
    cells: Vec<Cell<Range<usize>>>,
}

impl Run {
    /// `None` means that it is damaged.
    pub(super) fn unpack(frame: &[u8], dictionary: &[u8], zstd: &mut DCtx) -> Option<Self> {
        let length = usize::try_from(zstd::zstd_safe::get_frame_content_size(frame).ok()??).ok()?;
        let mut plain = Vec::with_capacity(length.min(RUN_BYTES));
        zstd.decompress_using_dict(&mut plain, frame, dictionary).ok()?;
        let (mut cells, mut at) = (Vec::with_capacity(RUN as usize), 0);
        while at < plain.len() && cells.len() < RUN as usize {
            let (kind, rest) = plain.get(at..)?.split_first_chunk()?;
            let (cell, length) = match usize::from(u16::from_le_bytes(*kind)) {
                0 => (Cell::Apart, 0),
                1 => (Cell::Leaf(Hash(*rest.first_chunk()?)), size_of::<Hash>()),
                more => (Cell::Entry(at + 2..at + more), more - 2),
            };
            cells.push(cell);
            at += 2 + length;
        }
        (at == plain.len()).then_some(Self { plain, cells })
    }

    pub(super) fn cell(&self, position: u64) -> Cell {
        match self.cells.get((position % RUN) as usize) {
            Some(Cell::Entry(range)) => Cell::Entry(self.plain[range.clone()].to_vec()),
            Some(Cell::Apart) => Cell::Apart,
            Some(Cell::Leaf(hash)) => Cell::Leaf(*hash),
            Some(Cell::Gone) | None => Cell::Gone,
        }
    }
}

pub(super) fn pack<B: AsRef<[u8]>>(group: &[Cell<B>]) -> io::Result<Packed> {
    let dictionary = dictionary(group);
    let (mut zstd, mut plain) = (Compressor::with_dictionary(LEVEL, &dictionary)?, Vec::new());
    let mut frame = |run: &[Cell<B>]| {
        plain.clear();
        for cell in run {
            let (kind, bytes): (_, &[u8]) = match cell {
                Cell::Apart => (0, &[]),
                Cell::Leaf(hash) => (1, &hash.0),
                Cell::Entry(it) if it.as_ref().len() <= ENTRY_BYTES => {
                    (2 + it.as_ref().len() as u16, it.as_ref())
                }
                _ if run.iter().all(|cell| matches!(cell, Cell::Gone)) => return Ok(None),
                _ => return Err(io::Error::other("a run of entries has a gap")),
            };
            plain.extend_from_slice(&kind.to_le_bytes());
            plain.extend_from_slice(bytes);
        }
        zstd.compress(&plain).map(Some)
    };
    let frames = group.chunks(RUN as usize).map(&mut frame).collect::<io::Result<_>>()?;
    Ok((dictionary, frames))
}

/// The same for a group of entries that are all held.
pub(super) fn pack_entries(group: &[&[u8]]) -> io::Result<Packed> {
    pack(&Vec::from_iter(
        group.iter().map(|it| if it.len() > ENTRY_BYTES { Cell::Apart } else { Cell::Entry(it) }),
    ))
}

/// The mappings that more than one run has. It never starts as zstd's own kind of dictionary does.
fn dictionary(group: &[Cell<impl AsRef<[u8]>>]) -> Vec<u8> {
    // By its first bytes, which are random: the run that has it, unless it has been taken.
    let (mut seen, mut shared) = (HashMap::<u64, Option<usize>>::with_capacity(2048), Vec::new());
    for (index, cell) in group.iter().enumerate() {
        let (Cell::Entry(entry), run) = (cell, index / RUN as usize) else { continue };
        for (start, mapping) in mappings(entry.as_ref()) {
            if seen.entry(start).or_insert(Some(run)).take_if(|first| *first != run).is_some()
                && shared.len() + mapping.len() <= DICTIONARY_BYTES
            {
                shared.extend_from_slice(mapping);
            }
        }
    }
    shared
}

/// What looks like CBOR's byte strings of 32 to 255 bytes. A wrong guess costs only space.
fn mappings(mut rest: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    std::iter::from_fn(move || {
        let at = rest.windows(2).position(|head| head[0] == 0x58 && head[1] >= 32)?;
        let string;
        (string, rest) = rest[at..].split_at_checked(2 + usize::from(rest[at + 1]))?;
        Some((u64::from_le_bytes(*string[2..].first_chunk()?), string))
    })
}
