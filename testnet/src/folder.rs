//! The folder of a network.

use std::{fs, path::Path, process::Command};

use tempfile::TempDir;

use crate::Must;

/// A temporary folder that may hold Nix stores.
#[derive(Debug)]
pub(crate) struct Folder(TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(TempDir::with_prefix("attest-").must("make a temporary folder"))
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Nix makes its folders read-only, and only root can empty those.
        if fs::remove_dir_all(self.path()).is_err() {
            let _ = Command::new("chmod").args(["-R", "u+rwX"]).arg(self.path()).output();
        }
    }
}
