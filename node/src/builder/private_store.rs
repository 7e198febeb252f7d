//! A store of our own in a temporary folder. A build there cannot touch the main store, cannot run
//! without the sandbox, and gives all of its outputs, whichever of them the main store has.

use std::{collections::HashMap, path::Path};

use anyhow::Result;
use attest_protocol::nix::{PathInfo, StorePath};

use crate::{base::files::Scratch, nix::Nix};

/// Bytes of earlier builds' inputs that may stay, in case a later build needs them.
const SPARE_BYTES: u64 = 4 << 30;

pub(crate) struct PrivateStore {
    pub nix: Nix,
    /// What was copied in, with its NAR size.
    copied: HashMap<StorePath, u64>,
    /// Whether a build may have left something that is not in `copied`.
    is_spoilt: bool,
    folder: Scratch,
}

impl PrivateStore {
    pub(crate) fn new(main: &Nix, parent: &Path) -> Result<Self> {
        let folder = Scratch::new(parent)?;
        Ok(Self {
            nix: main.scratch(&folder.path().join("store")),
            copied: HashMap::new(),
            is_spoilt: false,
            folder,
        })
    }

    /// The bytes that [`Self::fill`] would copy.
    pub(super) fn lacks(&self, needed: &[PathInfo]) -> u64 {
        needed.iter().filter(|info| !self.copied.contains_key(&info.path)).map(|info| info.nar_size).sum()
    }

    /// Makes it hold the main store's copies of `needed`, dependencies first, and none of `outputs`.
    pub(super) fn fill(&mut self, main: &Nix, needed: &[PathInfo], outputs: &[StorePath]) -> Result<()> {
        let stale = Vec::from_iter(outputs.iter().filter(|out| self.copied.contains_key(out)).cloned());
        self.remove(&stale);
        let wanted: u64 = needed.iter().filter_map(|info| self.copied.get(&info.path)).sum();
        if self.is_spoilt || self.copied.values().sum::<u64>() - wanted > SPARE_BYTES {
            *self = Self::new(main, self.folder.path().parent().unwrap_or(Path::new("/")))?;
        }
        let lacking = Vec::from_iter(needed.iter().filter(|info| !self.copied.contains_key(&info.path)));
        self.is_spoilt = true;
        main.copy_to(&self.nix, &Vec::from_iter(lacking.iter().map(|info| info.path.clone())))?;
        self.copied.extend(lacking.into_iter().map(|info| (info.path.clone(), info.nar_size)));
        Ok(())
    }

    /// Gives the main store outputs that it lacks, so that what needs them takes no second build. A daemon
    /// takes them only from a user whom it trusts.
    pub(super) fn hand_over(&self, main: &Nix, outputs: &[StorePath]) {
        let hand_over = || {
            let closure = self.nix.closure(outputs)?.into_iter().map(|info| info.path);
            self.nix.copy_to(main, &Vec::from_iter(closure.filter(|path| outputs.contains(path))))
        };
        drop(
            hand_over().inspect_err(|error| {
                tracing::debug!("the store does not take a rebuild's outputs: {error:#}")
            }),
        );
    }

    /// Makes it ready for another build, which must get the main store's copies of these outputs.
    pub(crate) fn clear(&mut self, outputs: &[StorePath]) {
        self.is_spoilt = false;
        let built = outputs.iter().filter(|out| self.nix.real(out).symlink_metadata().is_ok());
        self.remove(&Vec::from_iter(built.cloned()));
    }

    fn remove(&mut self, paths: &[StorePath]) {
        match self.nix.delete(paths) {
            Ok(gone) => gone.iter().for_each(|path| _ = self.copied.remove(path)),
            Err(_) => self.is_spoilt = true,
        }
    }
}
