//! Keeping what the builder puts in the store within `builder.disk`. All of it blocks.
//!
//! What counts is what the builder kept at the last collection, and every path that has entered
//! the store since. That takes in inputs, which nothing roots. No one knows a build's size beforehand, so the
//! node makes room once half of the budget is used.

use std::{
    collections::{HashMap, HashSet},
    ffi::OsString,
    fs,
    path::PathBuf,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, bail};
use attest_protocol::nix::{Digest, PathInfo, STORE_DIR, StorePath};
use bytesize::ByteSize;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::{
    home::Config,
    nix::Nix,
    roots::{self, Kept, Root},
};

/// The folders of roots that stay while their work is open.
const OPEN_WORK: [&str; 3] = ["queue", "releases", "watches"];
pub(super) const MAKING_ROOM: &str =
    "it collects garbage as soon as its evaluations have ended and its outputs are published";
/// The rest between collections while the work is paused for want of room, and after one that failed.
const REST: Duration = Duration::from_secs(60);

pub(super) struct Disk {
    nix: Nix,
    roots: PathBuf,
    usage: Mutex<Option<Usage>>,
    /// When the last collection failed, and why.
    failed: Mutex<Option<(Instant, String)>>,
    /// Read while an evaluation has derivations that are not rooted yet.
    collecting: RwLock<()>,
}

struct Usage {
    budget: u64,
    /// The names in the store that are counted, or were there before.
    known: HashSet<OsString>,
    /// When the store's folder had last changed, if all in it was valid then.
    looked: Option<SystemTime>,
    bytes: u64,
    /// How many of those the last collection left, and when that was.
    left: u64,
    collected: Instant,
}

impl Disk {
    pub(super) fn new(nix: Nix, roots: PathBuf) -> Self {
        Self { nix, roots, usage: Mutex::default(), failed: Mutex::default(), collecting: RwLock::default() }
    }

    /// Keeps this node from collecting.
    pub(super) fn hold(&self) -> RwLockReadGuard<'_, ()> {
        self.collecting.read()
    }

    /// Makes room if it is short, and says why no build should start if it still is. `needed` gives the hash
    /// parts of the derivations whose outputs are still of use, which go last, or `None` if nothing may go yet.
    pub(super) fn make_room(
        &self,
        config: &Config,
        needed: impl FnOnce() -> Result<Option<HashSet<Digest>>>,
    ) -> Result<Option<String>> {
        let is_full = || self.free().is_some_and(|free| free < config.rebuild.min_free.0);
        let full = || {
            let least = config.rebuild.min_free;
            is_full().then(|| format!("the store's disk has less than {least} free, the limit `rebuild.min_free`; free some space"))
        };
        let (mut usage, Some(ByteSize(budget))) = (self.usage.lock(), config.builder.disk) else {
            return Ok(full());
        };
        usage.take_if(|usage| usage.budget != budget);
        usage.iter_mut().try_for_each(|usage| self.count_new(usage))?;
        // What an earlier run left behind is not known, so the first look collects.
        let is_due = usage.as_ref().is_none_or(|it| {
            let (has_grown, is_paused) = (it.bytes > it.left + budget / 16, it.bytes > budget || is_full());
            (it.bytes > budget / 2 && has_grown) || (is_paused && it.collected.elapsed() > REST)
        });
        if is_due {
            if let Some((_, reason)) = self.failed.lock().as_ref().filter(|(at, _)| at.elapsed() < REST) {
                bail!("{reason}");
            }
            // `needed` reads the whole backlog, so it is not asked while an evaluation is in the way.
            let collecting = self.collecting.try_write();
            let Some(needed) = collecting.is_some().then(needed).transpose()?.flatten() else {
                return Ok(Some(MAKING_ROOM.to_owned()));
            };
            let collected = self.collect(budget, is_full(), &needed, usage.take());
            *usage =
                Some(collected.inspect_err(|error| {
                    *self.failed.lock() = Some((Instant::now(), format!("{error:#}")))
                })?);
        }
        let over = usage.as_ref().map(|it| ByteSize(it.bytes)).filter(|bytes| bytes.0 > budget);
        let over =
            over.map(|bytes| format!("the open work alone keeps {bytes} in the store; raise `builder.disk`"));
        Ok(over.or_else(full))
    }

    /// Releases outputs, has Nix collect, and counts what is left.
    fn collect(
        &self,
        budget: u64,
        is_full: bool,
        needed: &HashSet<Digest>,
        last: Option<Usage>,
    ) -> Result<Usage> {
        self.release(if is_full { 0 } else { budget / 4 }, budget / 4 * 3, needed)?;
        let before = last.map_or_else(|| self.names().map(HashSet::from_iter), |it| Ok(it.known))?;
        self.nix.collect_garbage()?;
        let kept = self.kept()?;
        let known = self
            .names()?
            .filter(|name| before.contains(name))
            .chain(kept.iter().map(|it| it.path.base_name().into()))
            .collect();
        let bytes = kept.iter().map(|info| info.nar_size).sum();
        tracing::info!(
            "collected garbage; the builder keeps {} of its {}",
            ByteSize(bytes),
            ByteSize(budget)
        );
        Ok(Usage { budget, known, looked: None, bytes, left: bytes, collected: Instant::now() })
    }

    fn free(&self) -> Option<u64> {
        rustix::fs::statvfs(self.nix.folder()).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    fn names(&self) -> Result<impl Iterator<Item = OsString>> {
        Ok(fs::read_dir(self.nix.folder())
            .context("cannot list the store")?
            .flatten()
            .map(|entry| entry.file_name()))
    }

    fn count_new(&self, usage: &mut Usage) -> Result<()> {
        let changed = fs::metadata(self.nix.folder())?.modified().ok();
        if changed.is_some() && changed == usage.looked {
            return Ok(());
        }
        let is_path = |name: &String| ![".lock", ".chroot", ".check"].iter().any(|end| name.ends_with(end));
        let names =
            self.names()?.filter(|name| !usage.known.contains(name)).filter_map(|it| it.into_string().ok());
        let mut new =
            Vec::from_iter(names.filter(is_path).filter_map(|it| format!("{STORE_DIR}/{it}").parse().ok()));
        let unfinished = self.nix.missing(&new)?;
        new.retain(|path: &StorePath| !unfinished.contains(path));
        usage.bytes += self.nix.infos(&new)?.values().map(|info| info.nar_size).sum::<u64>();
        usage.known.extend(new.iter().map(|path| path.base_name().into()));
        // Two changes that are close together may leave the folder with one time.
        let is_settled = |time: &SystemTime| time.elapsed().is_ok_and(|age| age > Duration::from_secs(1));
        usage.looked = changed.filter(|time| unfinished.is_empty() && is_settled(time));
        Ok(())
    }

    /// Removes the oldest roots of outputs, until those that are `needed` keep `most` bytes and all keep `spare`.
    fn release(&self, spare: u64, most: u64, needed: &HashSet<Digest>) -> Result<()> {
        let (open, mut outputs) =
            (roots::list(&self.roots, &OPEN_WORK), roots::list(&self.roots, &["outputs"]));
        let mut all = Vec::from_iter(open.iter().chain(&outputs).map(|root| root.path.clone()));
        let derivers = self.derivers(&all)?;
        all.extend(derivers.values().cloned());
        let mut kept = Kept::among(&self.nix, all)?;
        kept.add(&Vec::from_iter(open.iter().map(|root| &root.path)), u64::MAX);
        let is_needed = |root: &Root| {
            let digest = root.link.file_name().and_then(|name| name.to_str()?.get(..32)?.parse().ok());
            digest.is_some_and(|digest| needed.contains(&digest))
        };
        outputs.sort_by_cached_key(|root| std::cmp::Reverse((is_needed(root), root.made)));
        for root in &outputs {
            let paths = Vec::from_iter([&root.path].into_iter().chain(derivers.get(&root.path)));
            if !kept.is_in_store(&root.path) || !kept.add(&paths, if is_needed(root) { most } else { spare })
            {
                fs::remove_file(&root.link)
                    .with_context(|| format!("cannot remove {}", root.link.display()))?;
            }
        }
        Ok(())
    }

    /// All that the builder's roots keep, and the inputs that its running jobs have brought in.
    fn kept(&self) -> Result<Vec<PathInfo>> {
        let paths =
            |folders| Vec::from_iter(roots::list(&self.roots, folders).into_iter().map(|root| root.path));
        // A job's root goes after its outputs have theirs, so in this order none is missed.
        let mut all = self.nix.closure_with_outputs(&self.nix.present(paths(&["queue"]))?)?;
        all.extend([paths(&OPEN_WORK), paths(&["outputs"])].concat());
        all.extend(self.derivers(&all)?.into_values());
        self.nix.closure(&self.nix.present(all)?)
    }

    /// Nix keeps the derivation of an output too, with its sources.
    fn derivers(&self, paths: &[StorePath]) -> Result<HashMap<StorePath, StorePath>> {
        Ok(self
            .nix
            .registered(paths)?
            .into_iter()
            .filter_map(|it| Some((it.info.path, it.deriver?)))
            .collect())
    }
}
