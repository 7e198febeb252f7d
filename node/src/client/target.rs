//! From what a user typed to store paths.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    nix::{STORE_DIR, StorePath},
    record::Package,
    text,
};

use super::Client;
use crate::{contents, nix::Nix};

/// Links followed from a target, as many as Linux follows.
const LINKS: usize = 40;

impl Client {
    /// Resolves store paths, links to them, `FLAKE#ATTR`, and attributes of `file`. A flake's
    /// attribute is looked up in accepted evaluations, and its `.drv` may then not be in the store.
    /// Everything else is evaluated by the caller's Nix, into the node's store.
    pub fn resolve(&self, file: Option<&Path>, targets: &[String]) -> Result<Vec<StorePath>> {
        self.resolve_as(file, targets, false)
    }

    /// The same, and the `.drv` of each flake attribute is brought into the store.
    pub fn resolve_with_derivations(
        &self,
        file: Option<&Path>,
        targets: &[String],
    ) -> Result<Vec<StorePath>> {
        self.resolve_as(file, targets, true)
    }

    /// As [`Self::resolve`], each with the outputs that its target chooses: by `^NAME,…`, or else
    /// as its attribute does for Nix. No names stand for all.
    pub fn resolve_outputs(
        &self,
        file: Option<&Path>,
        targets: &[String],
    ) -> Result<Vec<(StorePath, Vec<String>)>> {
        self.choose(file, targets, false)
    }

    fn resolve_as(&self, file: Option<&Path>, targets: &[String], needed: bool) -> Result<Vec<StorePath>> {
        let (chosen, mut seen) = (self.choose(file, targets, needed)?, std::collections::HashSet::new());
        Ok(chosen.into_iter().map(|(path, _)| path).filter(|path| seen.insert(path.clone())).collect())
    }

    pub(crate) fn choose(
        &self,
        file: Option<&Path>,
        targets: &[String],
        needed: bool,
    ) -> Result<Vec<(StorePath, Vec<String>)>> {
        let nix = || Nix::new(self.home.config()?.nix.store.as_deref());
        let (mut paths, mut attributes) = (Vec::new(), Vec::new());
        for target in targets.iter().map(|target| target.trim()) {
            let named =
                |names: &str| Vec::from_iter(names.split(',').filter(|it| *it != "*").map(str::to_owned));
            if is_flake(file, target) {
                let typed = target.split_once('#').and_then(|(_, attribute)| attribute.rsplit_once('^'));
                for Package { drv, output, specified, install, .. } in self.flake_packages(target, needed)? {
                    let own = output.filter(|_| specified == Some(true)).map(|name| vec![name]).or(install);
                    paths.push((drv, typed.map(|(_, names)| named(names)).or(own).unwrap_or_default()));
                }
            } else if file.is_some() && !target.contains('/') {
                attributes.push(target);
            } else {
                paths.push(match target.rsplit_once(['^', '!']).filter(|(drv, _)| drv.ends_with(".drv")) {
                    Some((drv, names)) => (store_path(drv)?, named(names)),
                    None => (store_path(target)?, Vec::new()),
                });
            }
        }
        if let Some(file) = file.filter(|_| !attributes.is_empty() || targets.is_empty()) {
            let looked_up = file.to_string_lossy().starts_with('<') || file.to_string_lossy().contains(':');
            ensure!(
                looked_up || file.exists(),
                "there is no file {}; check the path after -f",
                file.display()
            );
            paths.extend(nix()?.instantiate(file, &attributes)?);
        }
        let mut seen = std::collections::HashSet::new();
        paths.retain(|path| seen.insert(path.clone()));
        ensure!(!paths.is_empty(), "that names no derivation; name an attribute that is one");
        Ok(paths)
    }
}

/// Whether a target is `FLAKE#ATTR`, and not an attribute of `file` or a link with such a name.
pub(crate) fn is_flake(file: Option<&Path>, target: &str) -> bool {
    target.contains('#') && (file.is_none() || target.contains('/')) && !Path::new(target).is_symlink()
}

/// The `$cas` of a path in a store. It needs no node, and writes nothing.
pub fn cas(store: Option<&str>, target: &str) -> Result<StorePath> {
    let (path, nix) = (store_path(target.trim())?, Nix::new(store)?);
    let present = nix.real(&path).symlink_metadata().is_ok();
    ensure!(present, "{path} is not in the Nix store; build it first, or name its store with --nix-store");
    contents::cas_of(&nix, &path)
}

/// The store path that a name is in or leads to. Links are read one by one, because in a store
/// under another root they lead nowhere.
pub(crate) fn store_path(target: &str) -> Result<StorePath> {
    let mut path = PathBuf::from(target);
    for _ in 0..LINKS {
        if let Some((_, inside)) = path.to_string_lossy().split_once(&format!("{STORE_DIR}/")) {
            let base = inside.split('/').next().unwrap_or_default();
            return Ok(format!("{STORE_DIR}/{base}").parse()?);
        }
        let Some((link, next)) =
            path.ancestors().find_map(|part| Some((part, fs::read_link(part.components().as_path()).ok()?)))
        else {
            bail!(
                "`{}` is not a store path or a link to one; name a /nix/store path, a result link, -f FILE ATTR or FLAKE#ATTR",
                text::one_line(target)
            );
        };
        let below = path.strip_prefix(link)?;
        path = link.parent().unwrap_or(Path::new("")).join(next).join(below);
    }
    None.with_context(|| format!("`{}` is a loop of links", text::one_line(target)))
}
