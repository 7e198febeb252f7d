//! From what a user typed to store paths.

use std::{
    collections::{HashMap, HashSet},
    fs,
    hash::Hash,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    nix::{STORE_DIR, StorePath},
    text,
};

use super::Client;
use crate::{
    contents,
    nix::{Choice, Nix},
    verdicts::OutputReport,
};

/// Links followed from a target, as many as Linux follows.
const LINKS: usize = 40;

impl Client {
    /// Resolves store paths, links to them, `FLAKE#ATTR`, and attributes of `file`. A flake's
    /// attribute is looked up in accepted evaluations, and its `.drv` may then not be in the store.
    /// Everything else is evaluated by the caller's Nix, into the node's store.
    pub fn resolve(&self, file: Option<&Path>, targets: &[String]) -> Result<Vec<StorePath>> {
        self.chosen_paths(self.choose(file, targets, false)?)
    }

    /// The outputs that were chosen by name, if their paths are known, and otherwise what was named.
    pub(super) fn chosen_paths(&self, choices: Vec<Choice>) -> Result<Vec<StorePath>> {
        let mut paths = Vec::new();
        for choice in choices {
            let mut outs = None;
            if choice.is_typed && !choice.outputs.is_empty() {
                let results =
                    narrow(std::slice::from_ref(&choice), self.query(vec![choice.path.clone()], false)?)?;
                outs = results.into_iter().map(|result| result.out).collect();
            }
            paths.extend(outs.unwrap_or_else(|| vec![choice.path]));
        }
        Ok(distinct(paths))
    }

    /// The same with each derivation for itself, whichever outputs are chosen. The `.drv` of each flake
    /// attribute is brought into the store.
    pub fn resolve_with_derivations(
        &self,
        file: Option<&Path>,
        targets: &[String],
    ) -> Result<Vec<StorePath>> {
        Ok(paths_of(&self.choose(file, targets, true)?))
    }

    /// As [`Self::resolve`], each derivation with the outputs that its target chooses: by `^NAME,…`, or else
    /// as its attribute does for Nix. No names stand for all.
    pub fn resolve_outputs(
        &self,
        file: Option<&Path>,
        targets: &[String],
    ) -> Result<Vec<(StorePath, Vec<String>)>> {
        self.choose_to_install(file, targets, false)
    }

    pub(super) fn choose_to_install(
        &self,
        file: Option<&Path>,
        targets: &[String],
        needed: bool,
    ) -> Result<Vec<(StorePath, Vec<String>)>> {
        let mut all = self.choose(file, targets, needed)?;
        if let Some(file) = file {
            let nix = self.nix()?;
            let is_split = |it: &Choice| nix.derivation(&it.path).is_ok_and(|drv| drv.outputs().count() > 1);
            // This takes a second evaluation, so only where it can matter.
            if all.iter().any(|it| !it.is_typed && it.path.is_derivation() && is_split(it)) {
                let attributes = targets.iter().map(|it| it.trim()).filter(|it| !it.contains(['/', '^']));
                for (drv, outputs) in attributes
                    .chain(targets.is_empty().then_some(""))
                    .filter_map(|it| nix.outputs_to_install(file, it))
                {
                    all.iter_mut()
                        .filter(|it| !it.is_typed && it.path == drv)
                        .for_each(|it| it.outputs.clone_from(&outputs));
                }
            }
        }
        Ok(all.into_iter().map(|it| (it.path, it.outputs)).collect())
    }

    pub(super) fn choose(
        &self,
        file: Option<&Path>,
        targets: &[String],
        needed: bool,
    ) -> Result<Vec<Choice>> {
        let (mut choices, mut attributes) = (Vec::new(), Vec::new());
        for target in targets.iter().map(|target| target.trim()) {
            if is_flake(file, target) {
                choices.extend(self.flake_choices(target, needed)?);
            } else if is_attribute(file, target) {
                attributes.push(target);
            } else {
                choices.push(match target.rsplit_once(['^', '!']).filter(|(drv, _)| drv.ends_with(".drv")) {
                    Some((drv, names)) => Choice::typed(store_path(drv)?, names),
                    None => Choice::whole(store_path(target)?),
                });
            }
        }
        if let Some(file) = file.filter(|_| !attributes.is_empty() || targets.is_empty()) {
            expect_file(file)?;
            let instantiated = self.nix()?.instantiate(file, &attributes);
            choices.extend(instantiated.or_else(|error| self.sound_members(file, &attributes).ok_or(error))?);
        }
        ensure!(!choices.is_empty(), "that names no derivation; name an attribute that is one");
        Ok(distinct(choices))
    }
}

/// What targets mean to Nix alone, with no node to ask: each path with the names of its chosen outputs.
pub(super) fn evaluate_alone(
    nix: &Nix,
    file: Option<&Path>,
    targets: &[String],
) -> Result<Vec<(StorePath, Vec<String>)>> {
    let (mut named, mut attributes) = (Vec::new(), Vec::new());
    for target in targets.iter().map(|target| target.trim()) {
        let (base, outputs) = target.rsplit_once(['^', '!']).unwrap_or((target, "*"));
        let outputs = Vec::from_iter(outputs.split(',').filter(|name| *name != "*").map(str::to_owned));
        if is_flake(file, target) {
            named.extend(nix.instantiate_flake(base)?.into_iter().map(|drv| (drv, outputs.clone())));
        } else if file.is_some() && !target.contains('/') {
            attributes.push(target);
        } else {
            named.push(if base.ends_with(".drv") {
                (store_path(base)?, outputs)
            } else {
                (store_path(target)?, Vec::new())
            });
        }
    }
    if let Some(file) = file.filter(|_| !attributes.is_empty() || targets.is_empty()) {
        named.extend(nix.instantiate(file, &attributes)?.into_iter().map(|it| (it.path, it.outputs)));
    }
    Ok(named)
}

pub(super) fn paths_of(choices: &[Choice]) -> Vec<StorePath> {
    distinct(choices.iter().map(|choice| choice.path.clone()).collect())
}

/// Leaves out the outputs that the user has passed over by choosing others of their derivation.
pub(super) fn narrow(choices: &[Choice], mut results: Vec<OutputReport>) -> Result<Vec<OutputReport>> {
    let is_narrow = |choice: &&Choice| choice.is_typed && !choice.outputs.is_empty();
    let (mut by_path, mut known) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
    choices.iter().for_each(|choice| by_path.entry(&choice.path).or_default().push(choice));
    results.iter().for_each(|it| known.entry(it.drv.clone()).or_default().extend(it.output.clone()));
    for Choice { path, outputs, .. } in choices.iter().filter(is_narrow) {
        let known = known.get(&Some(path.clone())).map_or(&[][..], Vec::as_slice);
        if let Some(name) = outputs.iter().find(|name| !known.is_empty() && !known.contains(name)) {
            bail!("{path} has no output `{}`; choose from {}", text::one_line(name), known.join(", "));
        }
    }
    results.retain(|result| {
        let is_named = |it: &Choice| result.output.as_ref().is_none_or(|name| it.outputs.contains(name));
        let its = result.drv.as_ref().and_then(|drv| by_path.get(drv));
        its.is_none_or(|its| its.iter().any(|it| !is_narrow(it) || is_named(it)))
            || result.out.as_ref().is_some_and(|out| by_path.contains_key(out))
    });
    Ok(results)
}

pub(super) fn distinct<T: Clone + Eq + Hash>(mut items: Vec<T>) -> Vec<T> {
    let mut seen = HashSet::new();
    items.retain(|item| seen.insert(item.clone()));
    items
}

pub(super) fn expect_file(file: &Path) -> Result<()> {
    let looked_up = file.to_string_lossy().starts_with('<') || file.to_string_lossy().contains(':');
    ensure!(looked_up || file.exists(), "there is no file {}; check the path after -f", file.display());
    Ok(())
}

pub(super) fn is_attribute(file: Option<&Path>, target: &str) -> bool {
    file.is_some() && !target.contains('/')
}

/// Whether a target is `FLAKE#ATTR`, and not an attribute of `file` or a link with such a name. As for Nix, a
/// flake's URL or folder by itself means its default package.
pub(crate) fn is_flake(file: Option<&Path>, target: &str) -> bool {
    let flake = target.rsplit_once('^').map_or(target, |(flake, _)| flake);
    let is_url = flake.split_once(':').is_some_and(|(scheme, _)| {
        let kinds =
            ["flake", "git", "github", "gitlab", "hg", "http", "https", "path", "sourcehut", "tarball"];
        kinds.contains(&scheme.split('+').next().unwrap_or_default())
    });
    let (path, has_flake) =
        (flake.split('?').next().unwrap_or_default(), |folder: &Path| folder.join("flake.nix").is_file());
    // Nix looks for the flake upwards.
    let is_folder = || {
        store_path(path).is_err()
            && fs::canonicalize(path).is_ok_and(|it| it.is_dir() && it.ancestors().any(has_flake))
    };
    !is_attribute(file, target)
        && ((!Path::new(target).is_symlink() && (target.contains('#') || is_url)) || is_folder())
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
            let what = if target.starts_with(['.', '/']) && !Path::new(target).exists() {
                "does not exist"
            } else {
                "is not a store path or a link to one"
            };
            bail!(
                "`{}` {what}; name a /nix/store path, a result link, -f FILE ATTR or FLAKE#ATTR",
                text::one_line(target)
            );
        };
        let below = path.strip_prefix(link)?;
        path = link.parent().unwrap_or(Path::new("")).join(next).join(below);
    }
    None.with_context(|| format!("`{}` is a loop of links", text::one_line(target)))
}
