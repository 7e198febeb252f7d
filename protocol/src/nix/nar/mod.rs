//! The Nix archive format, as a stream of [`Event`]s in both directions.
//!
//! A NAR is a sequence of strings, each a 64-bit little-endian length, the bytes, and zeros up
//! to a multiple of eight. Names and link targets are bytes, not text.

mod read;
mod write;

pub use read::Reader;
pub use write::Writer;

const MAGIC: &[u8] = b"nix-archive-1";

/// One step of a depth-first walk over a file tree.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// A regular file. Its bytes follow.
    File {
        /// Whether the owner may run it: the only permission that a NAR keeps.
        executable: bool,
        /// Its length in bytes.
        size: u64,
    },
    /// A symbolic link, with its target.
    Symlink(Vec<u8>),
    /// The start of a directory: entries follow, in byte order of their names, and then `End`.
    Directory,
    /// The name of the node that follows.
    Entry(Vec<u8>),
    /// The end of the innermost directory.
    End,
}

fn padding(length: u64) -> usize {
    (length.wrapping_neg() % 8) as usize
}
