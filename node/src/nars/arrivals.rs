//! How far downloads have come. Nix sees nothing of a NAR until the node has all of it.

use std::{collections::HashMap, path::PathBuf};

use anyhow::Result;
use attest_protocol::nix::StorePath;
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::Nars;

/// The file of each download, with the path that it is for. `limits::DOWNLOADS` bounds them.
pub(super) type Arrivals = Mutex<HashMap<PathBuf, StorePath>>;

/// Lists a download until it is dropped.
pub(super) struct Arrival<'a>(&'a Arrivals, PathBuf);

impl Drop for Arrival<'_> {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

impl Nars {
    /// The paths that are being downloaded, each with its bytes so far. Blocks.
    pub(crate) fn arriving(&self) -> Vec<(StorePath, u64)> {
        let all = self.arrivals.lock().clone();
        all.into_iter().filter_map(|(file, path)| Some((path, file.metadata().ok()?.len()))).collect()
    }

    /// An empty file for a download of `path`.
    pub(super) fn begin_arrival(&self, path: &StorePath) -> Result<(NamedTempFile, Arrival<'_>)> {
        let file = self.spool_file()?;
        self.arrivals.lock().insert(file.path().to_owned(), path.clone());
        let arrival = Arrival(&self.arrivals, file.path().to_owned());
        Ok((file, arrival))
    }
}
