//! The names in the store, for finding a path's relatives without asking Nix.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
    time::{Duration, Instant, SystemTime},
};

use attest_protocol::nix::{Digest, STORE_DIR, StorePath};

/// An install changes the store with every path, so listing it may take one part in this many.
const SHARE_OF_TIME: u32 = 20;
/// A listing of this many names is simply made again.
const FEW: usize = 2000;
/// Changes to the folder that are this close together may leave it with one time.
const CLOCK_TICK: Duration = Duration::from_millis(20);

pub(crate) struct Listing {
    folder: PathBuf,
    by_name: HashMap<String, Vec<Digest>>,
    modified: Option<SystemTime>,
    fresh_until: Instant,
}

impl Listing {
    pub(crate) fn new(folder: &Path) -> Self {
        Self {
            folder: folder.to_owned(),
            by_name: HashMap::new(),
            modified: None,
            fresh_until: Instant::now(),
        }
    }

    /// The other paths with this one's name. Some may be gone, or not yet valid.
    pub(crate) fn namesakes(&mut self, path: &StorePath) -> Vec<StorePath> {
        self.refresh();
        let digests = self.by_name.get(path.name()).into_iter().flatten();
        digests.filter(|digest| **digest != path.digest()).map(|digest| path.with_digest(*digest)).collect()
    }

    pub(crate) fn derivations(&mut self) -> Vec<StorePath> {
        self.refresh();
        let files = self.by_name.iter().filter(|(name, _)| name.ends_with(".drv"));
        files
            .flat_map(|(name, digests)| {
                digests.iter().filter_map(|digest| StorePath::new(*digest, name).ok())
            })
            .collect()
    }

    fn refresh(&mut self) {
        let (start, modified) =
            (Instant::now(), fs::metadata(&self.folder).and_then(|found| found.modified()).ok());
        if modified == self.modified || start < self.fresh_until {
            return;
        }
        self.modified = modified.filter(|at| !at.elapsed().is_ok_and(|age| age < CLOCK_TICK));
        self.by_name.clear();
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            if let Ok(path) = format!("{STORE_DIR}/{}", entry.file_name().display()).parse::<StorePath>() {
                self.by_name.entry(path.name().to_owned()).or_default().push(path.digest());
            }
        }
        if self.by_name.values().map(Vec::len).sum::<usize>() > FEW {
            self.fresh_until = start + start.elapsed() * SHARE_OF_TIME;
        }
    }
}
