//! Asking the store what it holds. None of this reaches a substituter.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    path::Path,
};

use anyhow::{Context, Result};
use attest_protocol::nix::{NarHash, PathInfo, StorePath};
use serde::Deserialize;
use serde_json::Value;

use super::{Nix, process::PATHS_PER_CALL};

impl Nix {
    /// Those of `paths` that are not in the store.
    pub(crate) fn missing(&self, paths: &[StorePath]) -> Result<BTreeSet<StorePath>> {
        parse_paths(&self.over_paths(&["--check-validity", "--print-invalid"], paths)?)
    }

    /// Everything that `paths` refer to, themselves included, dependencies first.
    pub(crate) fn closure(&self, paths: &[StorePath]) -> Result<Vec<PathInfo>> {
        // One process is quicker than two, but `nix path-info` is experimental, and Nix 2.8 takes a
        // derivation there for its outputs.
        let is_plain =
            (1..=PATHS_PER_CALL).contains(&paths.len()) && !paths.iter().any(StorePath::is_derivation);
        if let Some(closure) = is_plain.then(|| self.closure_at_once(paths)).flatten() {
            return Ok(closure);
        }
        let mut seen = BTreeSet::new();
        let mut all: Vec<StorePath> = parse_paths(&self.over_paths(&["--query", "--requisites"], paths)?)?;
        all.retain(|path| seen.insert(path.clone()));
        let mut infos = self.infos(&all)?;
        all.iter().map(|path| infos.remove(path).with_context(|| format!("Nix left out {path}"))).collect()
    }

    fn closure_at_once(&self, paths: &[StorePath]) -> Option<Vec<PathInfo>> {
        let json = self.path_info(&["--recursive"], paths).ok()?;
        let listed: BTreeMap<StorePath, Listed> = if json.starts_with('[') {
            let all: Vec<Listed> = serde_json::from_str(&json).ok()?;
            all.into_iter().map(|it| Some((it.path.clone()?, it))).collect::<Option<_>>()?
        } else {
            serde_json::from_str(&json).ok()?
        };
        dependencies_first(listed, paths)
    }

    /// An array to 2.18 and in Lix, an object by path from 2.19.
    fn path_info(&self, flags: &[&str], paths: &[StorePath]) -> Result<String> {
        let mut command = self.command("nix");
        command.args(["path-info", "--json", "--option", "substitute", "false"]).args(flags);
        self.output(command.args(paths.iter().map(ToString::to_string)))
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
        let infos: Vec<Value> = match serde_json::from_str(&self.path_info(&[], paths)?)? {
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

/// One path of `nix path-info --json`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Listed {
    path: Option<StorePath>,
    nar_hash: NarHash,
    nar_size: u64,
    references: Vec<StorePath>,
}

/// The closure of `roots`, or `None` if the list lacks some of it.
fn dependencies_first(mut listed: BTreeMap<StorePath, Listed>, roots: &[StorePath]) -> Option<Vec<PathInfo>> {
    let (mut order, mut seen) = (Vec::new(), HashSet::new());
    let mut stack: Vec<_> = roots.iter().rev().map(|root| (root.clone(), None)).collect();
    while let Some((path, finished)) = stack.pop() {
        if let Some(info) = finished {
            order.push(info);
        } else if seen.insert(path.clone()) {
            let Listed { nar_hash, nar_size, mut references, .. } = listed.remove(&path)?;
            references.sort();
            let below: Vec<_> = references.iter().rev().map(|it| (it.clone(), None)).collect();
            stack.push((path.clone(), Some(PathInfo { path, nar_hash, nar_size, references, ca: None })));
            stack.extend(below);
        }
    }
    Some(order)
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
