//! Finding the derivation of an installed path.
//!
//! The deriver that Nix records for a substituted path is the cache's. It is often absent here, since
//! derivations that differ only in how they download give the same outputs. Any derivation of the store
//! that has the path as an output will do.

use std::{collections::HashMap, fs};

use anyhow::Result;
use attest_protocol::nix::{Derivation, STORE_DIR, StorePath};

use crate::nix::Nix;

pub(super) struct Derivers<'a> {
    nix: &'a Nix,
    /// The store's `.drv` files that have not been read, by their names without that ending.
    by_name: HashMap<String, Vec<StorePath>>,
    /// The first of the others that gives each output. Thousands can share a name, so each is read once.
    by_output: HashMap<StorePath, StorePath>,
}

impl<'a> Derivers<'a> {
    pub(super) fn list(nix: &'a Nix) -> Self {
        let mut by_name: HashMap<String, Vec<StorePath>> = HashMap::new();
        for entry in fs::read_dir(nix.folder()).into_iter().flatten().flatten() {
            let Ok(path) = format!("{STORE_DIR}/{}", entry.file_name().display()).parse::<StorePath>() else {
                continue;
            };
            if let Some(name) = path.name().strip_suffix(".drv") {
                by_name.entry(name.to_owned()).or_default().push(path);
            }
        }
        by_name.values_mut().for_each(|namesakes| namesakes.sort());
        Self { nix, by_name, by_output: HashMap::new() }
    }

    /// The recorded deriver if it is here, or else another derivation that gives the path.
    pub(super) fn find(&mut self, out: &StorePath, recorded: Option<&StorePath>) -> Option<Derivation> {
        if let Some(derivation) = recorded.and_then(|drv| self.giving(drv, out)) {
            return Some(derivation);
        }
        // An output's name is its derivation's, perhaps with a dash and more after it.
        let name = out.name();
        let mut names = [name].into_iter().chain(name.rmatch_indices('-').map(|(at, _)| &name[..at]));
        while !self.by_output.contains_key(out) {
            for drv in self.by_name.remove(names.next()?).into_iter().flatten() {
                let Ok(derivation) = self.nix.derivation(&drv) else { continue };
                for path in derivation.outputs().filter_map(|(_, path)| path) {
                    self.by_output.entry(path).or_insert_with(|| drv.clone());
                }
            }
        }
        self.giving(self.by_output.get(out)?, out)
    }

    /// Asks the substituters for the recorded deriver. Few caches have derivations.
    pub(super) fn fetch(&self, out: &StorePath, recorded: &StorePath) -> Result<Option<Derivation>> {
        self.nix.try_substitute_derivation(recorded).map(|()| self.giving(recorded, out))
    }

    fn giving(&self, drv: &StorePath, out: &StorePath) -> Option<Derivation> {
        self.nix.derivation(drv).ok().filter(|it| it.outputs().any(|(_, path)| path.as_ref() == Some(out)))
    }
}
