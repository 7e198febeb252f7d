//! Putting content-addressed copies of paths, and resolved derivations, into the store.

use std::{
    collections::HashMap,
    fs::File,
    io::{BufWriter, Write},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering},
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    log::Hash,
    nix::{
        ContentAddress, PathInfo, StorePath,
        cas::{self, Patch, Subject},
    },
    record::{Contents, Mapping},
};
use parking_lot::Mutex;

use crate::{
    aliases::Made,
    nars::{Unrewritable, is_canonical},
    nix::{Nix, Spool, tree},
};

pub(super) struct Converter<'a> {
    nix: &'a Nix,
    work: &'a Path,
    /// Whether it only works out the paths.
    dry_run: bool,
    links: AtomicU64,
    /// `$cas` paths that this build has made valid and rooted, so that Nix need not be asked again.
    held: Mutex<HashMap<StorePath, PathInfo>>,
}

impl<'a> Converter<'a> {
    pub(super) fn new(nix: &'a Nix, work: &'a Path, dry_run: bool) -> Self {
        Self { nix, work, dry_run, links: AtomicU64::new(0), held: Mutex::default() }
    }

    /// A new name for a root that lasts until the build ends.
    pub(super) fn link(&self) -> PathBuf {
        self.work.join(format!("root{}", self.links.fetch_add(1, Ordering::Relaxed)))
    }

    /// The closure of `$cas` paths, in no order, if this build already holds all of it.
    pub(super) fn held_closure(&self, paths: &[StorePath]) -> Option<Vec<PathInfo>> {
        let (held, mut closure) = (self.held.lock(), HashMap::new());
        let mut next = Vec::from_iter(paths);
        while let Some(path) = next.pop() {
            let info = held.get(path)?;
            if closure.insert(path, info).is_none() {
                next.extend(info.dependencies());
            }
        }
        Some(closure.into_values().cloned().collect())
    }

    /// The `$cas` of each source, dependencies first. Most are their own.
    pub(super) fn sources(&self, sources: &[PathInfo]) -> Result<HashMap<StorePath, Made>> {
        let is_own = |info: &&PathInfo| {
            info.references.is_empty()
                && ContentAddress::of_source(info.nar_hash).path(info.path.name(), &[]).as_ref()
                    == Some(&info.path)
        };
        let own: Vec<PathInfo> = sources.iter().filter(is_own).cloned().collect();
        let mut made = self.convert(sources, &own, &HashMap::new())?;
        let itself =
            |info: &PathInfo| Made { cas: info.path.clone(), blanked: Hash(info.nar_hash.0), derived: false };
        made.extend(own.iter().map(|info| (info.path.clone(), itself(info))));
        Ok(made)
    }

    /// Adds the `$cas` of every path in `closure` that is not in `done` or `swap`. The paths of
    /// `done` are their own `$cas`, and a reference to a key of `swap` becomes its value.
    pub(super) fn convert(
        &self,
        closure: &[PathInfo],
        done: &[PathInfo],
        swap: &HashMap<StorePath, StorePath>,
    ) -> Result<HashMap<StorePath, Made>> {
        let mut known: HashMap<_, _> =
            done.iter().map(|info| (info.path.clone(), info.path.digest())).collect();
        known.extend(swap.iter().map(|(old, new)| (old.clone(), new.digest())));
        let (spool, mut infos, mut made) = (Spool::for_checked(self.work)?, done.to_vec(), HashMap::new());
        for info in closure {
            if known.contains_key(&info.path) {
                continue;
            }
            let mapping = |path: &StorePath| Some(Mapping::new(path.clone(), *known.get(path)?));
            let references: Option<Vec<_>> = info.dependencies().map(mapping).collect();
            let references = references
                .with_context(|| format!("{} refers to a derivation, so it has no $cas", info.path))?;
            let contents = self.rewrite(info, &references, &spool)?;
            known.insert(info.path.clone(), contents.path.cas_digest());
            infos.push(contents.cas_info());
            made.insert(
                info.path.clone(),
                Made { cas: contents.path.cas(), blanked: contents.blanked_hash, derived: false },
            );
        }
        if !made.is_empty() && !self.dry_run {
            self.nix.import(&spool, &infos, &self.link())?;
            self.held.lock().extend(infos.into_iter().map(|info| (info.path.clone(), info)));
        }
        Ok(made)
    }

    fn rewrite(&self, info: &PathInfo, references: &[Mapping], spool: &Spool) -> Result<Contents> {
        let real = self.nix.real(&info.path);
        let nar = |sink: &mut dyn Write| tree::dump(&real, sink);
        let subject =
            Subject { path: &info.path, references, self_reference: info.references.contains(&info.path) };
        let contents =
            cas::describe(subject, &nar).with_context(|| format!("cannot read {}", real.display()))?;
        ensure!(
            contents.nar_hash == info.nar_hash,
            "{} has been changed on disk; run `nix-store --verify --repair`",
            info.path
        );
        if self.dry_run {
            return Ok(contents);
        }
        let place = spool.nar(&contents.path.cas());
        let write = || {
            let mut file = BufWriter::new(File::create(&place)?);
            Patch::to_cas(&contents.path, references.iter()).apply(&nar, &mut file)?;
            file.flush().and_then(|()| File::open(&place))
        };
        ensure!(is_canonical(write().context("cannot write to the spool")?), Unrewritable(info.path.clone()));
        Ok(contents)
    }
}
