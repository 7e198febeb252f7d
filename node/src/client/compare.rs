//! Fetching two versions of a path, to list the files in which they differ.

use std::path::PathBuf;

use anyhow::{Context, Result};
use attest_protocol::{KeyId, nix::PathInfo};

use super::Client;
use crate::{
    base::files::Scratch,
    calls,
    nix::changes::{Change, Files},
    verdicts::{CacheDifference, Version},
};

/// Two versions of a path, unpacked. The trees are removed when this is dropped.
pub struct Comparison {
    trees: [PathBuf; 2],
    changes: Vec<Change>,
    _folder: Scratch,
}

impl Comparison {
    /// Where the two versions are.
    pub fn trees(&self) -> &[PathBuf; 2] {
        &self.trees
    }

    /// The files that differ, in order of their paths.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }
}

/// The bytes of a version, the peers to ask first, and whose it is.
type Side<'a> = (&'a PathInfo, &'a [KeyId], String);

impl Client {
    /// Fetches both versions, checked against their hashes, into a temporary folder.
    pub fn compare(&self, versions: &[Version; 2]) -> Result<Comparison> {
        self.compare_sides(versions.each_ref().map(side))
    }

    /// The same for a build and a cache's bytes.
    pub fn compare_with_cache(&self, difference: &CacheDifference) -> Result<Comparison> {
        self.compare_sides([side(&difference.built), (&difference.signed, &[], "the cache".to_owned())])
    }

    fn compare_sides(&self, sides: [Side; 2]) -> Result<Comparison> {
        let folder = Scratch::new(&std::env::temp_dir())?;
        let trees = ["a", "b"].map(|side| folder.path().join(side));
        let fetch = |index: usize| {
            let (info, signers, name) = &sides[index];
            let nar = self.open(calls::Nar { info: (*info).clone(), signers: signers.to_vec() });
            let files = nar.and_then(|nar| Ok(Files::of_nar(nar, Some(&trees[index]))?));
            files.with_context(|| format!("cannot fetch the version of {name}"))
        };
        let changes = fetch(0)?.changes(&fetch(1)?, [&sides[0].2, &sides[1].2]);
        Ok(Comparison { trees, changes, _folder: folder })
    }
}

fn side(version: &Version) -> Side<'_> {
    (&version.info, &version.signers, version.builders.join(", "))
}
