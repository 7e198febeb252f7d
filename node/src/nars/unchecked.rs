//! Sending the start of a large NAR while its end is still being downloaded.
//!
//! A NAR has one hash, so its start cannot be checked, and Nix cannot be told to forget it. The end
//! therefore follows only once the whole is known to be right, and to begin with what was sent.

use std::{
    fs::File,
    io::{self, ErrorKind, Write},
    os::unix::fs::FileExt,
    sync::Arc,
};

use anyhow::Result;
use bytes::Bytes;
use futures::future::BoxFuture;

use super::{arrivals::Partial, nar::Nar};
use crate::base::{CHUNK, blocking};

/// The bytes at the end that wait for the check.
const HELD_BACK: u64 = 4096;

/// A NAR of which only the start is here.
pub(crate) struct Unchecked {
    start: Partial,
    sent: u64,
    most: u64,
    whole: BoxFuture<'static, Result<Nar>>,
}

/// A checked NAR, of which a start has been sent from a file.
pub(crate) struct Remainder {
    nar: Nar,
    start: Arc<File>,
    sent: u64,
}

impl Unchecked {
    pub(super) fn new(start: Partial, size: u64, whole: BoxFuture<'static, Result<Nar>>) -> Self {
        Self { start, sent: 0, most: size.saturating_sub(HELD_BACK), whole }
    }

    /// The next bytes, or `None` if all others have to wait for the check.
    pub(crate) async fn next(&mut self) -> io::Result<Option<Bytes>> {
        let length = if self.sent < self.most { self.start.progress.beyond(self.sent).await } else { None };
        let Some(length) = length else { return Ok(None) };
        let (file, at, end) = (self.start.file.clone(), self.sent, length.min(self.most));
        let chunk = blocking(move || read_chunk(&file, at, end)).await?;
        self.sent += chunk.len() as u64;
        Ok(Some(chunk.into()))
    }

    /// Waits until some source has given the right NAR.
    pub(crate) async fn remainder(self) -> Result<Remainder> {
        Ok(Remainder { nar: self.whole.await?, start: self.start.file, sent: self.sent })
    }
}

impl Remainder {
    /// Writes what has not been sent. If what was sent is wrong, it fails and writes nothing.
    pub(crate) fn write(self, sink: &mut dyn Write) -> io::Result<()> {
        let (size, mut at) = (self.nar.size(), self.sent);
        if !self.nar.is_spooled_in(&self.start) {
            return self.nar.write(&mut After { start: &self.start, compared: 0, sent: self.sent, sink });
        }
        while at < size {
            let chunk = read_chunk(&self.start, at, size)?;
            sink.write_all(&chunk)?;
            at += chunk.len() as u64;
        }
        Ok(())
    }
}

/// Compares its first bytes with those that were sent, and passes on the others.
struct After<'a> {
    start: &'a File,
    compared: u64,
    sent: u64,
    sink: &'a mut dyn Write,
}

impl Write for After<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.compared == self.sent {
            return self.sink.write(bytes);
        }
        let sent = read_chunk(self.start, self.compared, self.sent.min(self.compared + bytes.len() as u64))?;
        if !bytes.starts_with(&sent) {
            return Err(io::Error::new(ErrorKind::ConnectionAborted, "a mirror gave a wrong start of it"));
        }
        self.compared += sent.len() as u64;
        Ok(sent.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

/// The first chunk of the bytes from `at` to `end`.
fn read_chunk(file: &File, at: u64, end: u64) -> io::Result<Vec<u8>> {
    let mut chunk = vec![0; (end - at).min(CHUNK as u64) as usize];
    file.read_exact_at(&mut chunk, at).map(|()| chunk)
}
