//! The disk cache of fetched and rewritten NARs.
//!
//! Its key is the reference-blanked hash, so contents that differ only in store hashes are held
//! once, and the other forms are patched from that one. An item is `KEY-N.nar`, with its
//! description in `KEY-N.json`. Anything else in the folder is dropped at the start.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Result;
use attest_protocol::{log::Hash, nix::PathInfo};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::nar;
use crate::base::{TieredCache, files, random};

pub(super) struct DiskCache {
    folder: PathBuf,
    pub items: Mutex<TieredCache<Hash, Arc<CachedNar>>>,
}

/// One NAR on disk. Its files go when it is dropped, unless the whole cache is closing.
pub(super) struct CachedNar {
    pub info: PathInfo,
    path: PathBuf,
    /// The file's change time when it was last known to be right.
    checked: Mutex<Option<(i64, i64)>>,
    open: std::sync::Weak<DiskCache>,
}

#[derive(Serialize, Deserialize)]
struct Label {
    version: u32,
    key: Hash,
    info: PathInfo,
}

impl DiskCache {
    /// Holds all that is in the folder until it is configured.
    pub(super) fn open(folder: PathBuf) -> Result<Arc<Self>> {
        files::make_private(&folder)?;
        let mut found = Vec::new();
        for path in fs::read_dir(&folder)?.filter_map(|entry| Some(entry.ok()?.path())) {
            let label = || {
                serde_json::from_slice::<Label>(&files::read(&path.with_extension("json"), 4 << 20).ok()?)
                    .ok()
            };
            let label = path.extension().filter(|kind| *kind == "nar").and_then(|_| label());
            if let Some((label, file)) = label.zip(path.metadata().ok())
                && (label.version, label.info.nar_size) == (1, file.len())
            {
                found.push((file.atime(), path, label));
            }
        }
        found.sort_by_key(|(used, ..)| *used);
        let wanted: std::collections::HashSet<_> = found.iter().map(|(_, path, _)| path.clone()).collect();
        for path in fs::read_dir(&folder)?.filter_map(|entry| Some(entry.ok()?.path())) {
            if !wanted.contains(&path.with_extension("nar")) {
                files::remove_tree(&path)?;
            }
        }
        let disk_cache = Arc::new(Self { folder, items: Mutex::new(TieredCache::new()) });
        disk_cache.items.lock().configure(u64::MAX, 1);
        for (_, path, label) in found {
            disk_cache.insert(label.key, label.info, path);
        }
        Ok(disk_cache)
    }

    /// The NAR under a key, opened and known to be right. A damaged one is dropped. Blocks.
    pub(super) fn get(&self, key: Hash) -> Option<(PathInfo, File)> {
        let item = self.items.lock().get(&key)?.clone();
        let open = || {
            let (mut file, mut checked) = (File::open(&item.path)?, item.checked.lock());
            let changed = Some(change_time(&file)?);
            if *checked != changed {
                nar::checked(&item.info, &mut io::sink(), |sink| nar::copy(&mut file, sink))?;
                io::Seek::rewind(&mut file)?;
                *checked = changed;
            }
            io::Result::Ok(file)
        };
        let opened = open().inspect_err(|error| {
            tracing::warn!("dropping a damaged cache file of {}: {error}", item.info.path);
            self.items.lock().remove(&key);
        });
        Some((item.info.clone(), opened.ok()?))
    }

    /// Takes a checked NAR, by a second link to its file. Returns whether it found room. Blocks.
    pub(super) fn put(self: &Arc<Self>, key: Hash, info: &PathInfo, spooled: &Path) -> bool {
        let save = || -> Result<_> {
            let path = self.folder.join(format!("{key}-{}.nar", hex::encode(random::<4>()?)));
            fs::write(
                path.with_extension("json"),
                serde_json::to_vec(&Label { version: 1, key, info: info.clone() })?,
            )?;
            Ok(fs::hard_link(spooled, &path).map(|()| path)?)
        };
        let saved = save().inspect_err(|error| tracing::warn!("cannot cache {}: {error:#}", info.path));
        saved.is_ok_and(|path| self.insert(key, info.clone(), path))
    }

    /// Evicts until the disk has `min_free` bytes to spare. Returns whether it has.
    pub(super) fn make_space(&self, min_free: u64) -> bool {
        let lacking = || {
            let disk = rustix::fs::statvfs(&self.folder).ok();
            disk.map_or(0, |disk| min_free.saturating_sub(disk.f_bavail.saturating_mul(disk.f_frsize)))
        };
        if let bytes @ 1.. = lacking() {
            let mut items = self.items.lock();
            let size = items.stats().size;
            items.shrink_to(size.saturating_sub(bytes));
        }
        lacking() == 0
    }

    fn insert(self: &Arc<Self>, key: Hash, info: PathInfo, path: PathBuf) -> bool {
        let weight = info.nar_size;
        let item = CachedNar { info, path, checked: Mutex::default(), open: Arc::downgrade(self) };
        self.items.lock().insert(key, Arc::new(item), weight)
    }
}

impl Drop for CachedNar {
    fn drop(&mut self) {
        if self.open.strong_count() > 0 {
            drop(fs::remove_file(&self.path));
            drop(fs::remove_file(self.path.with_extension("json")));
        }
    }
}

fn change_time(file: &File) -> io::Result<(i64, i64)> {
    file.metadata().map(|found| (found.ctime(), found.ctime_nsec()))
}
