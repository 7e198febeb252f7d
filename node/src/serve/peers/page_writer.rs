//! The one thread that stores peers' pages.
//!
//! The allocator keeps freed memory apart for each thread. The database's write buffers are made
//! by whoever writes, so with many writers a catch-up would leave a set of them in each.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::mpsc,
    thread,
};

use anyhow::{Context, Result};

type Job = Box<dyn FnOnce() + Send>;

/// The thread ends with the last handle.
#[derive(Clone)]
pub(super) struct PageWriter(mpsc::SyncSender<Job>);

impl PageWriter {
    pub(super) fn start() -> Result<Self> {
        let (sender, jobs) = mpsc::sync_channel::<Job>(0);
        let work = move || jobs.into_iter().for_each(|job| drop(catch_unwind(AssertUnwindSafe(job))));
        thread::Builder::new().name("page-writer".into()).spawn(work).context("cannot start threads")?;
        Ok(Self(sender))
    }

    /// Blocks until the work is done. `None` means that it crashed.
    pub(super) fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let (done, result) = mpsc::sync_channel(1);
        self.0.send(Box::new(move || drop(done.send(work())))).ok()?;
        result.recv().ok()
    }
}
