//! Finds store hashes in a stream.
//!
//! A hash part is 32 characters of Nix's base-32 alphabet. The search tests a window from its
//! end and jumps past the first other byte, so on most data it reads one byte in thirty. Bytes
//! are handed on in blocks, each with the hashes that lie in it; no hash spans two blocks.

use std::io::{self, Write};

use crate::nix::StorePath;

pub(super) const HASH_CHARS: usize = 32;
const PREFIX: &[u8] = b"/nix/store/";
/// Held back from each block: room for a hash, its dash and the longest name (211 bytes).
const LOOKAHEAD: usize = 256;
/// Small enough to stay in the processor's cache while several hashes pass over it.
const BLOCK: usize = 128 << 10;

const IS_BASE32: [bool; 256] = {
    let (alphabet, mut table, mut i) = (b"0123456789abcdfghijklmnpqrsvwxyz", [false; 256], 0);
    while i < alphabet.len() {
        table[alphabet[i] as usize] = true;
        i += 1;
    }
    table
};

/// One mention of a hash part.
#[derive(Clone, Copy)]
pub(super) struct Hit {
    /// Where it starts in the block.
    pub at: usize,
    /// Which of the scanner's paths it belongs to.
    pub path: usize,
    /// Whether it stands inside the full store path, as opposed to bare.
    pub full: bool,
}

pub(super) fn hash_part(path: &StorePath) -> [u8; HASH_CHARS] {
    let mut part = [0; HASH_CHARS];
    part.copy_from_slice(path.digest().to_string().as_bytes());
    part
}

/// Receives blocks and may change them in place.
pub(super) trait Blocks {
    fn block(&mut self, bytes: &mut [u8], hits: &[Hit]) -> io::Result<()>;
}

impl<F: FnMut(&mut [u8], &[Hit]) -> io::Result<()>> Blocks for F {
    fn block(&mut self, bytes: &mut [u8], hits: &[Hit]) -> io::Result<()> {
        self(bytes, hits)
    }
}

pub(super) struct Scanner<B> {
    needles: Needles,
    /// The last bytes before the current block, as they came in, then the block.
    buffer: Vec<u8>,
    hits: Vec<Hit>,
    receiver: B,
}

impl<B: Blocks> Scanner<B> {
    pub(super) fn new<'a>(paths: impl IntoIterator<Item = &'a StorePath>, receiver: B) -> Self {
        Self { needles: Needles::new(paths), buffer: vec![0; PREFIX.len()], hits: Vec::new(), receiver }
    }

    pub(super) fn finish(mut self) -> io::Result<B> {
        self.emit(self.buffer.len())?;
        Ok(self.receiver)
    }

    /// Hands on the bytes before `end`, or slightly fewer so that no hash is split.
    fn emit(&mut self, mut end: usize) -> io::Result<()> {
        self.hits.clear();
        self.needles.find(&self.buffer, end, &mut self.hits);
        while let Some(last) = self.hits.last().filter(|hit| PREFIX.len() + hit.at + HASH_CHARS > end) {
            if last.at == 0 {
                return Err(io::Error::other("the data is one endless run of overlapping store hashes"));
            }
            end = PREFIX.len() + last.at;
            self.hits.pop();
        }
        let mut context = [0; PREFIX.len()];
        context.copy_from_slice(&self.buffer[end - PREFIX.len()..end]);
        self.receiver.block(&mut self.buffer[PREFIX.len()..end], &self.hits)?;
        self.buffer.splice(..end, context);
        Ok(())
    }
}

impl<B: Blocks> Write for Scanner<B> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(BLOCK - self.buffer.len());
        self.buffer.extend_from_slice(&bytes[..taken]);
        if self.buffer.len() == BLOCK {
            self.emit(BLOCK - LOOKAHEAD)?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Needles {
    /// Hash part, `-name`, and the caller's index, sorted.
    sorted: Vec<([u8; HASH_CHARS], Vec<u8>, usize)>,
    /// One bit for each needle's first bytes. It keeps long runs of hex digits from being slow.
    filter: Vec<u64>,
}

impl Needles {
    fn new<'a>(paths: impl IntoIterator<Item = &'a StorePath>) -> Self {
        let needle =
            |(index, path)| (hash_part(path), format!("-{}", StorePath::name(path)).into_bytes(), index);
        let mut sorted: Vec<_> = paths.into_iter().enumerate().map(needle).collect();
        sorted.sort();
        let mut filter = vec![0; 1024];
        for (part, ..) in &sorted {
            let (word, bit) = filter_slot(part);
            filter[word] |= bit;
        }
        Self { sorted, filter }
    }

    /// Collects the hits that start between the context and `end`, overlapping ones included.
    fn find(&self, buffer: &[u8], end: usize, hits: &mut Vec<Hit>) {
        if self.sorted.is_empty() {
            return;
        }
        let mut at = PREFIX.len();
        while let Some(window) = buffer[at..].first_chunk::<HASH_CHARS>().filter(|_| at < end) {
            if let Some(other) = window.iter().rposition(|&byte| !IS_BASE32[usize::from(byte)]) {
                at += other + 1;
                continue;
            }
            // Inside a run, each step has only one new byte to test.
            while let Some(window) = buffer[at..].first_chunk::<HASH_CHARS>().filter(|_| at < end) {
                if !IS_BASE32[usize::from(window[HASH_CHARS - 1])] {
                    at += HASH_CHARS;
                    break;
                }
                hits.extend(self.identify(buffer, at, window));
                at += 1;
            }
        }
    }

    fn identify(&self, buffer: &[u8], at: usize, window: &[u8; HASH_CHARS]) -> Option<Hit> {
        let (word, bit) = filter_slot(window);
        if self.filter[word] & bit == 0 {
            return None;
        }
        let found = self.sorted.binary_search_by(|(part, ..)| part.cmp(window)).ok()?;
        let (_, suffix, path) = &self.sorted[found];
        let full = buffer[..at].ends_with(PREFIX) && buffer[at + HASH_CHARS..].starts_with(suffix);
        Some(Hit { at: at - PREFIX.len(), path: *path, full })
    }
}

fn filter_slot(part: &[u8; HASH_CHARS]) -> (usize, u64) {
    let mixed = u32::from_le_bytes([part[0], part[1], part[2], part[3]]).wrapping_mul(0x9e37_79b1) >> 16;
    (mixed as usize / 64, 1 << (mixed % 64))
}
