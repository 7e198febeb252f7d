//! Downloads in progress: where their bytes go, and how far each has come.

use std::{
    fs::File,
    io::{self, Write},
    sync::{Arc, Weak},
};

use anyhow::Result;
use attest_protocol::nix::{PathInfo, StorePath};
use parking_lot::Mutex;
use tempfile::NamedTempFile;
use tokio::sync::watch;

use super::{
    Nars,
    nar::{Bytes, IN_MEMORY},
};

/// The path of each download, with its bytes so far. The slots for downloads bound them.
pub(super) type Arrivals = Mutex<Vec<(StorePath, Progress)>>;

/// Takes the bytes of one download from one source.
pub(super) struct Arrival {
    spool: Spool,
    length: watch::Sender<u64>,
    interest: Weak<Interest>,
}

/// A download fails once this is dropped. Nothing else would stop its thread.
pub(super) struct Interest;

/// Where a download lies.
pub(super) enum Spool {
    Memory(Vec<u8>),
    File(NamedTempFile),
}

/// How many bytes of a download have come.
#[derive(Clone)]
pub(super) struct Progress(watch::Receiver<u64>);

/// The file of a download that is still going on. Nothing in it is checked.
#[derive(Clone)]
pub(super) struct Partial {
    pub file: Arc<File>,
    pub progress: Progress,
}

impl Nars {
    /// The paths that are being downloaded, each with its bytes so far.
    pub(crate) fn arriving(&self) -> Vec<(StorePath, u64)> {
        let all = self.arrivals.lock();
        all.iter().filter_map(|(path, progress)| Some((path.clone(), progress.so_far()?))).collect()
    }

    /// An empty place for a download.
    pub(super) fn begin_arrival(&self, info: &PathInfo) -> Result<(Arrival, Arc<Interest>)> {
        let spool = match info.nar_size {
            size @ ..=IN_MEMORY => Spool::Memory(Vec::with_capacity(size as usize)),
            _ => Spool::File(self.spool_file()?),
        };
        let ((length, progress), interest) = (watch::channel(0), Arc::new(Interest));
        let mut all = self.arrivals.lock();
        all.retain(|(_, progress)| progress.so_far().is_some());
        all.push((info.path.clone(), Progress(progress)));
        Ok((Arrival { spool, length, interest: Arc::downgrade(&interest) }, interest))
    }
}

impl Arrival {
    /// A view of its file, if it has one.
    pub(super) fn partial(&self) -> Option<Partial> {
        let Spool::File(file) = &self.spool else { return None };
        Some(Partial { file: Arc::new(file.reopen().ok()?), progress: Progress(self.length.subscribe()) })
    }

    pub(super) fn end(self) -> Spool {
        self.spool
    }
}

impl Write for Arrival {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.interest.strong_count() == 0 {
            return Err(io::Error::other("it is no longer wanted"));
        }
        match &mut self.spool {
            Spool::Memory(held) => held.extend_from_slice(bytes),
            Spool::File(file) => file.write_all(bytes)?,
        }
        self.length.send_modify(|length| *length += bytes.len() as u64);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Spool {
    /// Only for one that has passed its check.
    pub(super) fn into_checked(self) -> Bytes {
        match self {
            Self::Memory(bytes) => Bytes::Checked(bytes),
            Self::File(file) => Bytes::Spooled(file.into_file()),
        }
    }
}

impl Progress {
    /// `None` once the download has ended, well or not.
    pub(super) fn so_far(&self) -> Option<u64> {
        self.0.has_changed().is_ok().then(|| *self.0.borrow())
    }

    /// The same, once it is more than `bytes`.
    pub(super) async fn beyond(&mut self, bytes: u64) -> Option<u64> {
        drop(self.0.wait_for(|length| *length > bytes).await.ok()?);
        self.so_far()
    }
}
