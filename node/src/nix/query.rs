//! Asking the store what it holds. None of this reaches a substituter.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use anyhow::{Context, Result};
use attest_protocol::nix::{PathInfo, StorePath};
use serde_json::Value;

use super::{Nix, process::PATHS_PER_CALL};

impl Nix {
    /// Those of `paths` that are not in the store.
    pub(crate) fn missing(&self, paths: &[StorePath]) -> Result<BTreeSet<StorePath>> {
        parse_paths(&self.over_paths(&["--check-validity", "--print-invalid"], paths)?)
    }

    /// Everything that `paths` refer to, themselves included, dependencies first.
    pub(crate) fn closure(&self, paths: &[StorePath]) -> Result<Vec<PathInfo>> {
        let mut seen = BTreeSet::new();
        let mut all: Vec<StorePath> = parse_paths(&self.over_paths(&["--query", "--requisites"], paths)?)?;
        all.retain(|path| seen.insert(path.clone()));
        let mut infos = self.infos(&all)?;
        all.iter().map(|path| infos.remove(path).with_context(|| format!("Nix left out {path}"))).collect()
    }

    /// What the store has registered for each path, but for its content address.
    pub(crate) fn infos(&self, paths: &[StorePath]) -> Result<BTreeMap<StorePath, PathInfo>> {
        let text = self.over_paths(&["--dump-db"], paths)?;
        let (mut lines, mut infos) = (text.lines(), BTreeMap::new());
        while let Some(path) = lines.next() {
            let info =
                registration(path, &mut lines).context("cannot read what `nix-store --dump-db` gave")?;
            infos.insert(info.path.clone(), info);
        }
        Ok(infos)
    }

    /// The derivation that the store says made a path.
    pub(crate) fn deriver(&self, path: &StorePath) -> Option<StorePath> {
        self.over_paths(&["--query", "--deriver"], std::slice::from_ref(path)).ok()?.trim().parse().ok()
    }

    /// Whether the store built every one of these paths itself.
    pub(crate) fn built_here(&self, paths: &[StorePath]) -> Result<bool> {
        let mut command = self.command("nix");
        command.args(["path-info", "--json", "--option", "substitute", "false"]);
        let json = serde_json::from_str(&self.output(command.args(paths.iter().map(ToString::to_string)))?)?;
        // An array to 2.18 and in Lix, an object by path from 2.19.
        let infos: Vec<Value> = match json {
            Value::Array(infos) => infos,
            Value::Object(infos) => infos.into_values().collect(),
            _ => Vec::new(),
        };
        Ok(infos.len() == paths.len() && infos.iter().all(|info| info["ultimate"] == true))
    }

    /// Keeps valid paths from garbage collection while `link`, and links named after it, exist.
    /// For a derivation, that would build it: see [`Self::import`].
    pub(crate) fn root(&self, link: &Path, paths: &[StorePath]) -> Result<()> {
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

/// One record of `--dump-db`: path, hash, size, deriver, a count, and so many references.
fn registration<'a>(path: &str, lines: &mut impl Iterator<Item = &'a str>) -> Option<PathInfo> {
    let (nar_hash, nar_size) = (lines.next()?.parse().ok()?, lines.next()?.parse().ok()?);
    let count = lines.nth(1)?.parse().ok()?;
    let mut references = (0..count).map(|_| lines.next()?.parse().ok()).collect::<Option<Vec<_>>>()?;
    references.sort();
    Some(PathInfo { path: path.parse().ok()?, nar_hash, nar_size, references, ca: None })
}

pub(super) fn parse_paths<T: FromIterator<StorePath>>(text: &str) -> Result<T> {
    // A derivation may be followed by `!` and the names of some outputs.
    let paths = text.lines().filter_map(|line| line.split('!').next()).map(str::parse);
    paths.collect::<Result<_, _>>().context("Nix gave something unexpected")
}
