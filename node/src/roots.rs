//! This node's garbage collector roots, and how much they keep. All of it blocks.

use std::{
    collections::{HashMap, HashSet},
    fs,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::Result;
use attest_protocol::nix::{PathInfo, StorePath};

use crate::nix::Nix;

pub(crate) struct Root {
    pub made: SystemTime,
    pub link: PathBuf,
    pub path: StorePath,
}

/// The roots in some folders under `roots`.
pub(crate) fn list(roots: &Path, folders: &[&str]) -> Vec<Root> {
    let root = |link: PathBuf| {
        let path = link.read_link().ok()?.to_str()?.parse().ok()?;
        Some(Root { made: link.symlink_metadata().ok()?.modified().ok()?, link, path })
    };
    let folders = folders.iter().filter_map(|folder| fs::read_dir(roots.join(folder)).ok());
    folders.flatten().filter_map(|entry| root(entry.ok()?.path())).collect()
}

/// A growing set of closures, in which a path counts once.
pub(crate) struct Kept {
    infos: HashMap<StorePath, PathInfo>,
    paths: HashSet<StorePath>,
    /// The size of their NARs.
    pub bytes: u64,
}

impl Kept {
    /// An empty one, to which those of `candidates` can be added that are in the store.
    pub(crate) fn among(nix: &Nix, candidates: Vec<StorePath>) -> Result<Self> {
        let infos = nix
            .closure(&nix.present(candidates)?)?
            .into_iter()
            .map(|info| (info.path.clone(), info))
            .collect();
        Ok(Self { infos, paths: HashSet::new(), bytes: 0 })
    }

    pub(crate) fn is_in_store(&self, path: &StorePath) -> bool {
        self.infos.contains_key(path)
    }

    /// Adds the closure of `paths`, unless that would pass `limit`.
    pub(crate) fn add(&mut self, paths: &[&StorePath], limit: u64) -> bool {
        let (mut added, mut next, mut bytes) = (HashSet::new(), paths.to_vec(), self.bytes);
        while let Some(path) = next.pop() {
            if let Some(info) =
                self.infos.get(path).filter(|_| !self.paths.contains(path) && added.insert(path))
            {
                bytes += info.nar_size;
                next.extend(info.dependencies());
            }
        }
        let fits = bytes <= limit;
        if fits {
            self.paths.extend(added.into_iter().cloned());
            self.bytes = bytes;
        }
        fits
    }
}
