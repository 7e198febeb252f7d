//! The record of one successful build.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Build, Contents, Mapping};
use crate::{
    DecodeError,
    codec::bounded,
    limits,
    nix::{AddressCheck, ContentAddress, Digest, NarHash, PathInfo, StorePath},
};

/// "I ran this build, from these inputs, and it gave these outputs."
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attestation {
    /// The build.
    pub build: Build,
    /// Every output, sorted by name.
    #[serde(deserialize_with = "bounded::<_, _, { limits::OUTPUTS }>")]
    pub outputs: Vec<Output>,
    /// The direct inputs that need a verdict of their own, with the `$cas` they had in this store.
    #[serde(deserialize_with = "bounded::<_, _, { limits::REFERENCES }>")]
    pub inputs: Vec<Mapping>,
    /// The other direct inputs: those whose whole closure matched its content addresses.
    #[serde(deserialize_with = "bounded::<_, _, { limits::REFERENCES }>")]
    pub leaves: Vec<Mapping>,
    /// The content-addressed paths that the outputs refer to, directly or through one another.
    /// No build vouches for them, so a cache needs them described here.
    #[serde(deserialize_with = "bounded::<_, _, { limits::REFERENCES }>")]
    pub sources: Vec<Source>,
    /// How Nix names this build, if its output paths follow from their contents.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub floating: Option<Floating>,
}

/// The names under which Nix asks a cache for the outputs of a floating content-addressed build.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Floating {
    /// The derivation's hash modulo fixed outputs, which Nix asks by up to 2.34.
    pub hash: NarHash,
    /// The derivation with its inputs' outputs filled in, which Nix asks by from 2.35.
    pub resolved: StorePath,
    /// That derivation's own hash.
    pub resolved_hash: NarHash,
}

impl Floating {
    /// The keys of an index by these names. A hash is cut to the length of a hash part.
    pub fn keys(&self) -> [Digest; 3] {
        [Self::key(self.hash), Self::key(self.resolved_hash), self.resolved.digest()]
    }

    /// The key of one hash.
    pub fn key(hash: NarHash) -> Digest {
        Digest(std::array::from_fn(|index| hash.0[index]))
    }
}

/// One output of a build.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Output {
    /// Its name in the derivation.
    pub name: String,
    /// What it held.
    pub contents: Contents,
    /// Its content address, if the derivation is a fixed-output one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca: Option<ContentAddress>,
}

/// A path that proves itself by content address.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// What it held.
    pub contents: Contents,
    /// The address that gives its path.
    pub ca: ContentAddress,
}

impl Output {
    /// What Nix should register for it. A content address that does not fit is left out.
    pub fn info(&self) -> PathInfo {
        let info = self.contents.info();
        let ca = self.ca.clone().filter(|ca| ca.check(&info) != AddressCheck::Wrong);
        PathInfo { ca, ..info }
    }
}

impl Contents {
    /// What Nix registers for `$cas`. A path that refers to itself gets no content address, because
    /// Nix versions refuse each other's.
    pub fn cas_info(&self) -> PathInfo {
        let references: BTreeSet<_> = self.references.iter().map(Mapping::cas).collect();
        let (path, references) = (self.path.cas(), references.into_iter().collect());
        let info =
            PathInfo { path, nar_hash: self.cas_nar_hash, nar_size: self.nar_size, references, ca: None };
        let ca = Some(ContentAddress::of_source(info.nar_hash))
            .filter(|ca| ca.check(&info) == AddressCheck::Proven);
        PathInfo { ca, ..info }
    }
}

impl Source {
    /// What Nix should register for it.
    pub fn info(&self) -> PathInfo {
        PathInfo { ca: Some(self.ca.clone()), ..self.contents.info() }
    }

    fn proves_itself(&self) -> bool {
        let info = self.contents.info();
        // Without references, `$cas` is a function of the NAR hash. That ties the NAR hash of a
        // flat download to the `$cas` that the quorum agreed on.
        let source_path = || ContentAddress::of_source(info.nar_hash).path(info.path.name(), &[]);
        self.ca.check(&info) != AddressCheck::Wrong
            && (!info.references.is_empty() || source_path() == Some(self.contents.path.cas()))
    }
}

impl Attestation {
    /// The sources that `contents` really leads to, and whose addresses give their paths.
    pub fn sources_of(&self, contents: &Contents) -> Vec<&Source> {
        let mut unseen: BTreeMap<_, _> =
            self.sources.iter().map(|source| (&source.contents.path, source)).collect();
        let mut next: Vec<&Mapping> = contents.dependencies().collect();
        let mut reached = Vec::new();
        while let Some(reference) = next.pop() {
            if let Some(source) = unseen.remove(reference).filter(|source| source.proves_itself()) {
                next.extend(source.contents.dependencies());
                reached.push(source);
            }
        }
        reached
    }

    pub(super) fn check(&self) -> Result<(), DecodeError> {
        self.build.check()?;
        let paths: BTreeSet<_> = self.outputs.iter().map(|output| output.contents.out().digest()).collect();
        if paths.is_empty()
            || paths.len() < self.outputs.len()
            || !self.outputs.is_sorted_by(|a, b| a.name < b.name)
        {
            return Err(DecodeError::new("the outputs are missing, repeated or not sorted"));
        }
        if self.outputs.iter().any(|output| output.name.len() > limits::NAME_BYTES) {
            return Err(DecodeError::new("an output's name is too long"));
        }
        let outputs = self.outputs.iter().map(|output| &output.contents);
        outputs.chain(self.sources.iter().map(|source| &source.contents)).try_for_each(Contents::check)
    }
}
