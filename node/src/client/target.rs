//! From what a user typed to store paths.

use std::{
    cell::OnceCell,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    nix::{STORE_DIR, StorePath},
    text,
};

use super::Client;
use crate::{contents, nix::Nix};

/// Links followed from a target, as many as Linux follows.
const LINKS: usize = 40;

impl Client {
    /// Resolves store paths, links to them, `FLAKE#ATTR`, and attributes of `file`. Expressions
    /// are evaluated by the caller's Nix, into the node's store.
    pub fn resolve(&self, file: Option<&Path>, targets: &[String]) -> Result<Vec<StorePath>> {
        let opened = OnceCell::new();
        let nix = || match opened.get() {
            Some(nix) => anyhow::Ok(nix),
            None => Nix::new(self.home.config()?.nix.store.as_deref()).map(|nix| opened.get_or_init(|| nix)),
        };
        let (mut paths, mut attributes) = (Vec::new(), Vec::new());
        for target in targets.iter().map(|target| target.trim()) {
            if file.is_some() && !target.contains('/') {
                attributes.push(target);
            } else if target.contains('#') && !Path::new(target).is_symlink() {
                paths.extend(nix()?.flake_derivation(target)?);
            } else {
                paths.push(store_path(target)?);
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

/// The `$cas` of a path in a store. It needs no node, and writes nothing.
pub fn cas(store: Option<&str>, target: &str) -> Result<StorePath> {
    let (path, nix) = (store_path(target.trim())?, Nix::new(store)?);
    let present = nix.real(&path).symlink_metadata().is_ok();
    ensure!(present, "{path} is not in the Nix store; build it first, or name its store with --nix-store");
    contents::cas_of(&nix, &path)
}

/// The store path that a name is in or leads to. Links are read one by one, because in a store
/// under another root they lead nowhere.
fn store_path(target: &str) -> Result<StorePath> {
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
