//! Making one path's NAR from another's by exchanging store hashes.
//!
//! This is how `$out` becomes `$cas` and back, and how a path is made from one that differs only
//! in what it refers to. It is a guess: the caller must check the hash of what comes out.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Write},
};

use super::contents::Mapping;
use super::{
    Nar,
    scan::{HASH_CHARS, Hit, Scanner, hash_part},
};
use crate::nix::{PathInfo, StorePath};

/// Which hashes become which.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Patch {
    /// The path's own comes first.
    pairs: Vec<(StorePath, StorePath)>,
    bare: bool,
}

impl Patch {
    /// The patches worth trying to turn `from` into `to`: none if no patch could. References are
    /// paired by `known` mappings, in either direction, and else by name.
    pub fn between(from: &PathInfo, to: &PathInfo, known: &[Mapping]) -> Vec<Self> {
        let Some(pairs) = pair(from, to, known).filter(|_| from.nar_size == to.nar_size) else {
            return Vec::new();
        };
        // A rebuild changes every mention of a dependency; `$cas` leaves the bare ones.
        let modes: &[bool] = if pairs.len() == 1 { &[true] } else { &[true, false] };
        modes.iter().map(|&bare| Self { pairs: pairs.clone(), bare }).collect()
    }

    /// The patch that turns `$out` into `$cas`, given its own mapping and its references'.
    pub fn to_cas<'a>(own: &'a Mapping, others: impl Iterator<Item = &'a Mapping>) -> Self {
        let pairs = [own].into_iter().chain(others).map(|mapping| (mapping.path().clone(), mapping.cas()));
        Self { pairs: pairs.collect(), bare: false }
    }

    /// Writes the patched NAR.
    pub fn apply(&self, nar: Nar, sink: &mut dyn Write) -> io::Result<()> {
        let replacements: Vec<_> = self.pairs.iter().map(|(_, to)| hash_part(to)).collect();
        let mut scanner =
            Scanner::new(self.pairs.iter().map(|(from, _)| from), |block: &mut [u8], hits: &[Hit]| {
                let mut free = 0;
                for hit in hits.iter().filter(|hit| self.bare || hit.full || hit.path == 0) {
                    if hit.at >= free {
                        block[hit.at..][..HASH_CHARS].copy_from_slice(&replacements[hit.path]);
                        free = hit.at + HASH_CHARS;
                    }
                }
                sink.write_all(block)
            });
        nar(&mut scanner)?;
        scanner.finish().map(drop)
    }
}

fn pair(from: &PathInfo, to: &PathInfo, known: &[Mapping]) -> Option<Vec<(StorePath, StorePath)>> {
    let targets: BTreeSet<&StorePath> = to.dependencies().collect();
    let both_ways = |mapping: &Mapping| {
        [(mapping.path().clone(), mapping.cas()), (mapping.cas(), mapping.path().clone())]
    };
    let known: BTreeMap<_, _> =
        known.iter().flat_map(both_ways).filter(|(_, to)| targets.contains(to)).collect();
    let (mut pairs, mut unpaired) = (vec![(from.path.clone(), to.path.clone())], Vec::new());
    for reference in from.dependencies() {
        match targets.get(reference).copied().or_else(|| known.get(reference)) {
            Some(target) => pairs.push((reference.clone(), target.clone())),
            None => unpaired.push(reference),
        }
    }
    let taken: BTreeSet<_> = pairs.iter().map(|(_, to)| to.clone()).collect();
    let mut free: BTreeMap<&str, Vec<&StorePath>> = BTreeMap::new();
    for target in targets.into_iter().filter(|target| !taken.contains(target)) {
        free.entry(target.name()).or_default().push(target);
    }
    for reference in unpaired {
        pairs.push((reference.clone(), free.get_mut(reference.name())?.pop()?.clone()));
    }
    free.values().all(Vec::is_empty).then_some(pairs)
}
