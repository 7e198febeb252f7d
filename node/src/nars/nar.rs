//! A NAR that is ready to be sent, and the check that no wrong one gets past.

use std::{
    fs::File,
    io::{self, BufReader, ErrorKind, Read, Seek, Write},
    os::unix::fs::MetadataExt,
    path::PathBuf,
};

use attest_protocol::nix::PathInfo;
use sha2::{Digest, Sha256};

use crate::{
    base::{CHUNK, pipe},
    nix::tree,
};

/// A NAR up to this size is held in memory, which saves a file and Nix's wait for a thread.
pub(super) const IN_MEMORY: u64 = 1 << 20;

pub(crate) struct Nar {
    info: PathInfo,
    bytes: Bytes,
    /// The BLAKE3 hash of bytes that once had the right SHA-256.
    known: Option<blake3::Hash>,
    report: Option<Box<dyn FnOnce(Seen) + Send>>,
}

/// What sending a NAR showed.
#[derive(Clone, Copy)]
pub(super) enum Seen {
    /// It was right. Its BLAKE3 hash proves as much from now on, several times faster than SHA-256.
    Right(blake3::Hash),
    /// It was wrong, so a retry should go elsewhere.
    Wrong,
}

pub(super) enum Bytes {
    /// In memory, and right.
    Checked(Vec<u8>),
    /// In a file that was checked as it was written.
    Spooled(File),
    /// In a file that has lain on disk.
    OnDisk(File),
    /// In the store.
    Tree(PathBuf),
}

impl Bytes {
    /// Writes them unchecked, as often as it is called.
    pub(super) fn write(&self, sink: &mut dyn Write) -> io::Result<()> {
        match self {
            Self::Checked(bytes) => sink.write_all(bytes),
            Self::Spooled(file) | Self::OnDisk(file) => {
                let mut file: &File = file;
                file.rewind().and_then(|()| copy(&mut file, sink))
            }
            Self::Tree(real) => tree::dump(real, sink),
        }
    }
}

impl Nar {
    pub(super) fn new(info: PathInfo, bytes: Bytes) -> Self {
        Self { info, bytes, known: None, report: None }
    }

    pub(super) fn watched(
        self,
        known: Option<blake3::Hash>,
        report: impl FnOnce(Seen) + Send + 'static,
    ) -> Self {
        Self { known, report: Some(Box::new(report)), ..self }
    }

    pub(crate) fn size(&self) -> u64 {
        self.info.nar_size
    }

    /// Whether it is this very file.
    pub(super) fn is_spooled_in(&self, file: &File) -> bool {
        let inode = |file: &File| file.metadata().ok().map(|it| (it.dev(), it.ino()));
        matches!(&self.bytes, Bytes::Spooled(own) if inode(own).is_some_and(|own| Some(own) == inode(file)))
    }

    /// Its bytes, if they are in memory.
    pub(crate) fn into_memory(self) -> Result<Vec<u8>, Box<Self>> {
        if let Bytes::Checked(bytes) = self.bytes { Ok(bytes) } else { Err(Box::new(self)) }
    }

    /// Writes it. If this fails, what was written must not be used.
    pub(crate) fn write(self, sink: &mut dyn Write) -> io::Result<()> {
        let outcome = match (&self.bytes, self.known) {
            (Bytes::Checked(_) | Bytes::Spooled(_), _) => return self.bytes.write(sink),
            (bytes, None) => fingerprint(&self.info, sink, bytes),
            (bytes, Some(known)) => {
                let mut hashed = Hashed { sink, hasher: blake3::Hasher::new() };
                let written = bytes.write(&mut hashed);
                written.and_then(|()| {
                    if hashed.hasher.finalize() == known { Ok(known) } else { Err(wrong(&self.info)) }
                })
            }
        };
        match (&outcome, self.report) {
            (Ok(known), Some(report)) => report(Seen::Right(*known)),
            (Err(error), Some(report)) if error.kind() == ErrorKind::InvalidData => {
                tracing::warn!("{error}; run `nix-store --verify --check-contents`");
                report(Seen::Wrong);
            }
            _ => {}
        }
        outcome.map(drop)
    }
}

/// Writes a NAR as [`checked`] does, and returns its BLAKE3 hash.
pub(super) fn fingerprint(info: &PathInfo, sink: &mut dyn Write, bytes: &Bytes) -> io::Result<blake3::Hash> {
    let mut hashed = Hashed { sink, hasher: blake3::Hasher::new() };
    pipe::beside(info.nar_size, |sink| checked(info, sink, |sink| bytes.write(sink)), &mut hashed)?;
    Ok(hashed.hasher.finalize())
}

struct Hashed<'a> {
    sink: &'a mut dyn Write,
    hasher: blake3::Hasher,
}

impl Write for Hashed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.hasher.update(bytes);
        self.sink.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

/// Passes on what `write` writes, and fails with `InvalidData` unless it is the NAR of `info`.
pub(crate) fn checked(
    info: &PathInfo,
    sink: &mut dyn Write,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let mut check = Check { info, sink, hasher: Sha256::new(), left: info.nar_size };
    write(&mut check)?;
    let right = check.left == 0 && check.hasher.finalize()[..] == info.nar_hash.0;
    if right { Ok(()) } else { Err(wrong(info)) }
}

pub(super) fn copy(source: &mut dyn Read, sink: &mut dyn Write) -> io::Result<()> {
    io::copy(&mut BufReader::with_capacity(CHUNK, source), sink).map(drop)
}

struct Check<'a> {
    info: &'a PathInfo,
    sink: &'a mut dyn Write,
    hasher: Sha256,
    left: u64,
}

impl Write for Check<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.left = self.left.checked_sub(bytes.len() as u64).ok_or_else(|| wrong(self.info))?;
        self.hasher.update(bytes);
        self.sink.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

fn wrong(info: &PathInfo) -> io::Error {
    io::Error::new(
        ErrorKind::InvalidData,
        format!("the bytes of {} do not have the expected hash", info.path),
    )
}
