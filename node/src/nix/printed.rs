//! Reading what Nix prints as its results.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anyhow::{Context, Result};
use attest_protocol::{
    nix::{NarHash, PathInfo, StorePath},
    text,
};
use serde::Deserialize;

/// One path of `nix path-info --json`, or of a session.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Listed {
    pub path: Option<StorePath>,
    pub nar_hash: NarHash,
    pub nar_size: u64,
    pub references: Vec<StorePath>,
    /// Whether the store built it itself.
    #[serde(default)]
    pub ultimate: bool,
    #[serde(default)]
    pub signatures: Vec<String>,
    pub deriver: Option<String>,
    pub ca: Option<serde_json::Value>,
}

/// What a store has registered for a path. None of it is checked.
pub(crate) struct Registered {
    pub info: PathInfo,
    pub deriver: Option<StorePath>,
    pub signatures: Vec<String>,
}

impl Listed {
    pub(super) fn registered(mut self, path: StorePath) -> Registered {
        self.references.sort();
        let ca = self.ca.and_then(|ca| ca.as_str()?.parse().ok());
        let Self { nar_hash, nar_size, references, signatures, .. } = self;
        let deriver = self.deriver.and_then(|drv| drv.parse().ok()).filter(StorePath::is_derivation);
        Registered { info: PathInfo { path, nar_hash, nar_size, references, ca }, deriver, signatures }
    }
}

/// A path to a line. A derivation may be followed by `!` and the names of some outputs.
pub(super) fn paths<T: FromIterator<StorePath>>(text: &str) -> Result<T> {
    let paths = text.lines().filter_map(|line| line.split('!').next()).map(str::parse);
    paths.collect::<Result<_, _>>().context("Nix gave something unexpected")
}

/// The same with those names. Nix leaves out a lone `out`.
pub(super) fn paths_with_outputs(text: &str) -> Result<Vec<(StorePath, Vec<String>)>> {
    let names = |line: &str| line.split(['!', ',']).skip(1).map(str::to_owned).collect();
    Ok(paths::<Vec<_>>(text)?.into_iter().zip(text.lines().map(names)).collect())
}

/// What `nix-store --version` gives, as `2.34.8`, `2.95.3 (Lix)` or `2.35.2 (Determinate Nix 3.22.2)`.
/// Lix prints its settings on further lines.
pub(super) fn version(printed: &str) -> String {
    let line = text::one_line(printed.trim_start().lines().next().unwrap_or_default());
    let parts = line.split_once('(').and_then(|(_, rest)| rest.rsplit_once(") "));
    let version = match parts {
        Some(("Nix", number)) => number.to_owned(),
        Some((maker, number)) => format!("{number} ({})", maker.trim_end_matches(", like Nix")),
        None => line.rsplit(' ').next().unwrap_or_default().to_owned(),
    };
    text::tail(&version, 100).to_owned()
}

/// The paths that `nix-store --realise --dry-run` would download. They are listed below a heading.
pub(super) fn to_be_fetched(said: &str) -> BTreeSet<StorePath> {
    let below = said.lines().skip_while(|line| !line.contains("will be fetched")).skip(1);
    below.map_while(|line| line.split_whitespace().next()?.parse().ok()).collect()
}

/// What `nix show-config` gives.
pub(super) fn settings(text: &str) -> BTreeMap<String, String> {
    let pairs = text.lines().filter_map(|line| line.split_once(" ="));
    pairs.map(|(name, value)| (name.to_owned(), value.trim().to_owned())).collect()
}

/// What `nix path-info --json` gives: an array to 2.18 and in Lix, an object by path from 2.19.
pub(super) fn listed(json: &str) -> Option<BTreeMap<StorePath, Listed>> {
    if !json.starts_with('[') {
        return serde_json::from_str(json).ok();
    }
    let all: Vec<Listed> = serde_json::from_str(json).ok()?;
    all.into_iter().map(|it| Some((it.path.clone()?, it))).collect()
}

/// What `nix-store --dump-db` gives.
pub(super) fn registrations(text: &str) -> Option<BTreeMap<StorePath, PathInfo>> {
    let (mut lines, mut infos) = (text.lines(), BTreeMap::new());
    while let Some(path) = lines.next() {
        let info = registration(path, &mut lines)?;
        infos.insert(info.path.clone(), info);
    }
    Some(infos)
}

/// The closure of `roots`, or `None` if the list lacks some of it.
pub(super) fn dependencies_first(
    mut listed: BTreeMap<StorePath, Listed>,
    roots: &[StorePath],
) -> Option<Vec<PathInfo>> {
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
