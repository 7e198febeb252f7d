//! Asking the store what it holds. None of this reaches a substituter.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    io::ErrorKind,
    path::Path,
};

use anyhow::{Context, Result};
use attest_protocol::nix::{Digest, PathInfo, StorePath};

use super::{
    Nix,
    printed::{self, Listed, Registered},
    process::PATHS_PER_CALL,
};

impl Nix {
    /// Those of `paths` that are not in the store.
    pub(crate) fn missing(&self, paths: &[StorePath]) -> Result<BTreeSet<StorePath>> {
        if let Some(missing) = (!paths.is_empty()).then(|| self.ask(|nix| nix.missing(paths))).flatten() {
            return Ok(missing);
        }
        printed::paths(&self.over_paths(&["--check-validity", "--print-invalid"], paths)?)
    }

    /// Those of `paths` that are in the store, in their order.
    pub(crate) fn present(&self, mut paths: Vec<StorePath>) -> Result<Vec<StorePath>> {
        let missing = self.missing(&paths)?;
        paths.retain(|path| !missing.contains(path));
        Ok(paths)
    }

    /// The hash parts of all that lies in the store's folder, valid or not, derivations left out.
    pub(crate) fn hash_parts(&self) -> Result<Vec<Digest>> {
        let mut all = Vec::new();
        let listed = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(all),
            listed => listed.with_context(|| format!("cannot list {}", self.folder.display()))?,
        };
        for file in listed {
            let name = file?.file_name();
            let name = name.to_str().filter(|name| !name.ends_with(".drv"));
            all.extend(name.and_then(|name| name.split_once('-')?.0.parse::<Digest>().ok()));
        }
        Ok(all)
    }

    /// Makes the store if it is new, which two Nix processes at once can fail to do.
    pub(crate) fn open_store(&self) {
        if !self.folder.exists() {
            drop(self.output(self.command("nix-store").arg("--init")));
        }
    }

    /// Everything that `paths` refer to, themselves included, dependencies first.
    pub(crate) fn closure(&self, paths: &[StorePath]) -> Result<Vec<PathInfo>> {
        let listed = (!paths.is_empty()).then(|| self.ask(|nix| nix.closure(paths))).flatten();
        if let Some(closure) = listed.and_then(|listed| printed::dependencies_first(listed, paths)) {
            return Ok(closure);
        }
        // One process is quicker than two, but `nix path-info` is experimental, and Nix 2.8 takes a
        // derivation there for its outputs.
        let is_plain =
            (1..=PATHS_PER_CALL).contains(&paths.len()) && !paths.iter().any(StorePath::is_derivation);
        if let Some(closure) = is_plain.then(|| self.closure_at_once(paths)).flatten() {
            return Ok(closure);
        }
        let mut seen = BTreeSet::new();
        let mut all: Vec<StorePath> = printed::paths(&self.over_paths(&["--query", "--requisites"], paths)?)?;
        all.retain(|path| seen.insert(path.clone()));
        let mut infos = self.infos(&all)?;
        all.iter().map(|path| infos.remove(path).with_context(|| format!("Nix left out {path}"))).collect()
    }

    /// The closure of `paths`, with those outputs of its derivations that the store has.
    pub(crate) fn closure_with_outputs(&self, paths: &[StorePath]) -> Result<Vec<StorePath>> {
        printed::paths(&self.over_paths(&["--query", "--requisites", "--include-outputs"], paths)?)
    }

    fn closure_at_once(&self, paths: &[StorePath]) -> Option<Vec<PathInfo>> {
        printed::dependencies_first(printed::listed(&self.path_info(&["--recursive"], paths).ok()?)?, paths)
    }

    fn path_info(&self, flags: &[&str], paths: &[StorePath]) -> Result<String> {
        let mut command = self.command("nix");
        command.args(["path-info", "--json", "--option", "substitute", "false"]).args(flags);
        self.output(command.args(paths.iter().map(ToString::to_string)))
    }

    /// What the store has registered for each path, but for its content address.
    pub(crate) fn infos(&self, paths: &[StorePath]) -> Result<BTreeMap<StorePath, PathInfo>> {
        if let Some(listed) = self.all_listed(paths) {
            let info = |(path, listed): (StorePath, Listed)| {
                (path.clone(), PathInfo { ca: None, ..listed.registered(path).info })
            };
            return Ok(listed.into_iter().map(info).collect());
        }
        let text = self.over_paths(&["--dump-db"], paths)?;
        printed::registrations(&text).context("cannot read what `nix-store --dump-db` gave")
    }

    /// What a session says of these paths, if the store has them all.
    fn all_listed(&self, paths: &[StorePath]) -> Option<BTreeMap<StorePath, Listed>> {
        let listed = (!paths.is_empty()).then(|| self.ask(|nix| nix.listed(paths))).flatten();
        listed.filter(|listed| paths.iter().all(|path| listed.contains_key(path)))
    }

    /// What the store has registered for those of `paths` that it holds, derivations left out.
    pub(crate) fn registered(&self, paths: &[StorePath]) -> Result<Vec<Registered>> {
        let is_there =
            |path: &&StorePath| !path.is_derivation() && self.real(path).symlink_metadata().is_ok();
        let mut all = Vec::new();
        for paths in Vec::from_iter(paths.iter().filter(is_there).cloned()).chunks(PATHS_PER_CALL) {
            let list = |paths: &[StorePath]| match paths {
                [] => Ok(BTreeMap::new()),
                _ => printed::listed(&self.path_info(&[], paths)?)
                    .context("cannot read what `nix path-info` gave"),
            };
            // Files can be there for a path that is not valid, which fails the whole call.
            let listed = list(paths).or_else(|_| list(&self.present(paths.to_vec())?))?;
            all.extend(listed.into_iter().map(|(path, listed)| listed.registered(path)));
        }
        Ok(all)
    }

    /// The derivation that the store says made a path.
    pub(crate) fn deriver(&self, path: &StorePath) -> Option<StorePath> {
        self.over_paths(&["--query", "--deriver"], std::slice::from_ref(path)).ok()?.trim().parse().ok()
    }

    /// Whether the store built every one of these paths itself.
    pub(crate) fn built_here(&self, paths: &[StorePath]) -> Result<bool> {
        // A list that cannot be read shows nothing, and the caller then builds again.
        let listed = match self.all_listed(paths) {
            Some(listed) => listed,
            None => printed::listed(&self.path_info(&[], paths)?).unwrap_or_default(),
        };
        Ok(paths.iter().all(|path| listed.get(path).is_some_and(|it| it.ultimate)))
    }

    /// Keeps valid paths from garbage collection while `link`, and links named after it, exist.
    /// For a derivation, that would build it: see [`Self::import`].
    pub(crate) fn root(&self, link: &Path, paths: &[StorePath]) -> Result<()> {
        if paths.is_empty() || self.root_in_session(link, paths) {
            return Ok(());
        }
        for (index, paths) in paths.chunks(PATHS_PER_CALL).enumerate() {
            let mut link = link.as_os_str().to_owned();
            link.push(if index == 0 { String::new() } else { format!(".{index}") });
            let mut command = self.command("nix-store");
            command.args(["--realise", "--indirect", "--option", "substitute", "false", "--add-root"]);
            self.output(command.arg(link).args(paths.iter().map(ToString::to_string)))?;
        }
        Ok(())
    }
}
