//! The runtime closure of the targets, as its files are on disk.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, bail, ensure};
use attest_protocol::{
    nix::{Derivation, StorePath},
    record::{Contents, Mapping},
};

use super::{
    CheckOptions, Event,
    report::{Checked, Finding},
};
use crate::{
    client::target::evaluate_alone,
    contents::{self, Describer, Memory},
    nix::{Nix, Registered},
};

pub(super) struct Installed {
    pub roots: Vec<StorePath>,
    /// Dependencies first.
    pub paths: Vec<InstalledPath>,
    places: HashMap<StorePath, usize>,
    /// The paths whose files cannot be read, and those that refer to them.
    pub unreadable: Vec<Checked>,
}

pub(super) struct InstalledPath {
    pub contents: Contents,
    /// The derivation that the store names. It may be absent, or of another machine's evaluation.
    pub deriver: Option<StorePath>,
    /// Whether its files have the address that its path stands for, if it is known to have one.
    fits_address: Option<bool>,
}

impl Installed {
    pub(super) fn read(
        nix: &Nix,
        options: &CheckOptions,
        hashes: &dyn Memory,
        watch: &mut dyn FnMut(Event),
    ) -> Result<Self> {
        let roots = roots(nix, options, watch)?;
        let closure = nix.closure(&roots)?;
        let all = Vec::from_iter(closure.iter().map(|info| info.path.clone()));
        let mut registered: HashMap<_, _> =
            nix.registered(&all)?.into_iter().map(|it| (it.info.path.clone(), it)).collect();
        let (mut describer, mut paths) = (Describer::new(nix, hashes), Vec::new());
        let (mut done, total) = (0, closure.iter().map(|info| info.nar_size).sum());
        let (mut broken, mut unreadable) = (HashMap::<StorePath, StorePath>::new(), Vec::new());
        for info in &closure {
            watch(Event::Reading { done, total });
            done += info.nar_size;
            let described = match info.dependencies().find_map(|path| broken.get(path)).cloned() {
                Some(root) => Err((format!("it needs {root}, which cannot be read"), root)),
                None => describer.add(info).map_err(|error| {
                    (format!("{error:#}; `nix-store --repair-path` restores it"), info.path.clone())
                }),
            };
            let described = match described {
                Ok(described) => described,
                Err((reason, root)) => {
                    broken.insert(info.path.clone(), root);
                    unreadable.push(Checked::new(&info.path, Finding::Unbuildable, Some(reason)));
                    continue;
                }
            };
            let (address, deriver) = registered
                .remove(&info.path)
                .map(|Registered { info, deriver, .. }| (info.ca, deriver))
                .unzip();
            let fits_address = match address.flatten() {
                _ if described.proves_itself() => Some(true),
                // Nix versions differ on the address of a path that refers to itself, and Nix checked this one.
                Some(_) if info.references.contains(&info.path) => {
                    Some(described.contents.nar_hash == info.nar_hash)
                }
                Some(ca) => {
                    Some(contents::has_address(&described.contents.info(), &ca, &nix.real(&info.path)))
                }
                None => None,
            };
            paths.push(InstalledPath {
                contents: described.contents.clone(),
                deriver: deriver.flatten(),
                fits_address,
            });
        }
        let places = paths.iter().map(|it| it.path().clone()).zip(0..).collect();
        Ok(Self { roots, paths, places, unreadable })
    }

    /// The first of these paths, or of all that they refer to, that `is_wanted` picks.
    pub(super) fn find_below<'a>(
        &'a self,
        paths: impl Iterator<Item = &'a StorePath>,
        is_wanted: impl Fn(&StorePath) -> bool,
    ) -> Option<&'a StorePath> {
        let (mut next, mut seen) = (Vec::from_iter(paths), HashSet::new());
        while let Some(path) = next.pop() {
            if is_wanted(path) {
                return Some(path);
            }
            let below = self.contents(path).into_iter().flat_map(Contents::dependencies).map(Mapping::path);
            next.extend(below.filter(|path| seen.insert(*path)));
        }
        None
    }

    pub(super) fn contents(&self, path: &StorePath) -> Option<&Contents> {
        self.places.get(path).map(|place| &self.paths[*place].contents)
    }
}

impl InstalledPath {
    pub(super) fn path(&self) -> &StorePath {
        self.contents.out()
    }

    /// The result of a path that its address settles, by the store's word or by its derivation's.
    pub(super) fn by_address(&self, nix: &Nix, derivation: Option<&Derivation>) -> Option<Checked> {
        let fixed = || {
            Some(contents::has_address(
                &self.contents.info(),
                &derivation?.fixed_address()?,
                &nix.real(self.path()),
            ))
        };
        Some(match self.fits_address.or_else(fixed)? {
            true => Checked::new(self.path(), Finding::ContentAddressed, None),
            false => Checked::new(
                self.path(),
                Finding::Contradicted,
                Some("its files do not match the hash in its path".into()),
            ),
        })
    }
}

/// The installed paths that the targets name. Evaluating a target also puts its derivations in the store.
fn roots(nix: &Nix, options: &CheckOptions, watch: &mut dyn FnMut(Event)) -> Result<Vec<StorePath>> {
    let named = evaluate_alone(nix, options.file.as_deref(), &options.targets)?;
    if let Some(path) = nix.missing(&Vec::from_iter(named.iter().map(|(path, _)| path.clone())))?.first() {
        bail!(
            "{path} is not in the Nix store, and a check is of what is installed; install it, or name its store with --nix-store"
        );
    }
    let mut meant = Vec::new();
    for (path, chosen) in named {
        let mut outs = vec![path.clone()];
        if path.is_derivation() {
            let derivation = nix.derivation(&path)?;
            let all = derivation
                .outputs()
                .filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|it| it == name));
            outs = all.filter_map(|(_, out)| out).collect();
        }
        meant.push((path, outs));
    }
    let built = meant.iter().filter(|(path, _)| path.is_derivation()).flat_map(|(_, outs)| outs);
    let (missing, mut roots, mut absent) =
        (nix.missing(&Vec::from_iter(built.cloned()))?, Vec::new(), Vec::new());
    for (path, mut outs) in meant {
        outs.retain(|out| !missing.contains(out));
        absent.extend(outs.is_empty().then_some(path));
        roots.extend(outs);
    }
    let say = |drv: &StorePath| {
        format!("no output of {drv} is installed, so there is nothing to compare its build with")
    };
    ensure!(!roots.is_empty(), absent.first().map_or("that names no path".into(), say));
    absent.iter().for_each(|drv| watch(Event::Warning(&say(drv))));
    let mut seen = HashSet::new();
    roots.retain(|root| seen.insert(root.clone()));
    Ok(roots)
}
