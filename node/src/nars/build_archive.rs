//! What a builder keeps so that a dispute can be looked into: build logs, and results that the
//! store has no place for because it holds another version. The oldest give way at the budget.

use std::{
    collections::VecDeque,
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::PathBuf,
};

use anyhow::{Context, Result};
use attest_protocol::nix::{NarHash, StorePath};
use parking_lot::Mutex;

use crate::base::files;

pub(crate) struct BuildArchive {
    folder: PathBuf,
    /// Files with their sizes, oldest first, and the sum of those.
    held: Mutex<(VecDeque<(PathBuf, u64)>, u64)>,
}

impl BuildArchive {
    pub(crate) fn open(folder: PathBuf) -> Result<Self> {
        files::make_private(&folder)?;
        let mut found = Vec::new();
        for entry in fs::read_dir(&folder).with_context(|| format!("cannot read {}", folder.display()))? {
            let entry = entry?;
            let metadata = entry.metadata()?;
            found.push((metadata.modified()?, entry.path(), blocks(metadata.len())));
        }
        found.sort();
        let total = found.iter().map(|(.., size)| size).sum();
        let held = found.into_iter().map(|(_, path, size)| (path, size)).collect();
        Ok(Self { folder, held: Mutex::new((held, total)) })
    }

    /// For reading only, beside the node that keeps it.
    pub(crate) fn reading(folder: PathBuf) -> Self {
        Self { folder, held: Mutex::default() }
    }

    pub(crate) fn log(&self, drv: &StorePath) -> Option<File> {
        File::open(self.log_path(drv)).ok()
    }

    pub(crate) fn nar(&self, hash: NarHash) -> Option<File> {
        File::open(self.nar_path(hash)).ok()
    }

    pub(crate) fn keep_log(&self, drv: &StorePath, log: &str, budget: u64) {
        self.keep(self.log_path(drv), log.len() as u64, budget, |sink| sink.write_all(log.as_bytes()));
    }

    pub(crate) fn keep_nar(
        &self,
        hash: NarHash,
        size: u64,
        budget: u64,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) {
        self.keep(self.nar_path(hash), size, budget, write);
    }

    /// A vote does not depend on this, so a failure is only logged.
    fn keep(
        &self,
        path: PathBuf,
        size: u64,
        budget: u64,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) {
        let size = blocks(size);
        let (held, total) = &mut *self.held.lock();
        if let Some(old) = path.exists().then(|| held.iter().position(|(known, _)| *known == path)).flatten()
        {
            *total -= held.remove(old).map_or(0, |(_, size)| size);
            drop(fs::remove_file(&path));
        }
        let needed = if size <= budget { size } else { 0 };
        while *total + needed > budget
            && let Some((oldest, size)) = held.pop_front()
        {
            drop(fs::remove_file(oldest));
            *total -= size;
        }
        let save = || {
            let mut file = BufWriter::new(tempfile::NamedTempFile::new_in(&self.folder)?);
            write(&mut file)?;
            file.into_inner()?.persist(&path).map(drop).map_err(io::Error::from)
        };
        match (size <= budget).then(save) {
            Some(Ok(())) => {
                held.push_back((path, size));
                *total += size;
            }
            Some(Err(error)) => tracing::warn!("cannot keep {}: {error}", path.display()),
            None => tracing::info!("not keeping {}: it is over `builder.keep`", path.display()),
        }
    }

    fn log_path(&self, drv: &StorePath) -> PathBuf {
        self.folder.join(format!("{}.log", drv.digest()))
    }

    fn nar_path(&self, hash: NarHash) -> PathBuf {
        self.folder.join(format!("{}.nar", hex::encode(hash.0)))
    }
}

/// Sizes count in whole blocks, so the budget also bounds the number of files.
fn blocks(size: u64) -> u64 {
    size.max(1).next_multiple_of(4096)
}
