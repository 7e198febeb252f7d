//! `$cas`: the path that an output gets when it is addressed by content, computed as a stream.
//!
//! 1. In the NAR, each other reference, where it stands as a full path, becomes its `$cas`.
//! 2. The path's own hash part becomes NULs, and the result is hashed with SHA-256.
//! 3. `|<offset>` for each such place is hashed after it.
//! 4. That hash, the rewritten references and the name give the new path, as for any source.
//!
//! This is `nix store make-content-addressed` of Nix 2.8 and of 2.35 on. The versions between
//! leave out step 3, which is why we do not ask Nix.
//!
//! Functions here take the NAR as a function that writes it, because some need a second pass.

pub(crate) mod contents;
mod offsets;
mod patch;
mod scan;

use std::{
    collections::BTreeSet,
    io::{self, Write},
};

use nix_derivation::{CAHash, NixHash, store_path::build_ca_path};
use sha2::{Digest as _, Sha256};

use self::contents::{Contents, Mapping};
pub use self::patch::Patch;
use self::{
    offsets::Offsets,
    scan::{HASH_CHARS, Hit, Scanner, hash_part},
};
use super::{NarHash, StorePath};
use crate::hash::Hash;

/// Writes a NAR to the given sink, as often as it is called.
pub type Nar<'a> = &'a dyn Fn(&mut dyn Write) -> io::Result<()>;

/// A store path with what its `$cas` depends on, besides its bytes.
#[derive(Debug, Clone, Copy)]
pub struct Subject<'a> {
    /// The path itself.
    pub path: &'a StorePath,
    /// Its other references, each with its `$cas`.
    pub references: &'a [Mapping],
    /// Whether Nix has it registered as referring to itself.
    pub self_reference: bool,
}

/// Computes `$cas` and nothing else: one pass of SHA-256.
pub fn compute(subject: Subject, nar: Nar) -> io::Result<StorePath> {
    let mut hasher = Sha256::new();
    let offsets = zeroed_pass(subject, nar, |_, _| {}, |block, _| hasher.update(block))?;
    address(subject, nar, hasher, &offsets)
}

/// Computes all that an attestation says of a path.
pub fn describe(subject: Subject, nar: Nar) -> io::Result<Contents> {
    let mut original = Sha256::new();
    // Up to the first mention of a hash, the rewritten NAR is the original, so one hasher serves.
    let rewritten = std::cell::RefCell::new(None::<Sha256>);
    let mut blanked = blake3::Hasher::new();
    let mut nar_size = 0;
    let before = |block: &[u8], hits: &[Hit]| {
        if !hits.is_empty() {
            rewritten.borrow_mut().get_or_insert_with(|| original.clone());
        }
        original.update(block);
        nar_size += block.len() as u64;
    };
    let after = |block: &mut [u8], hits: &[Hit]| {
        if let Some(rewritten) = rewritten.borrow_mut().as_mut() {
            rewritten.update(&*block);
        }
        hits.iter().for_each(|hit| block[hit.at..][..HASH_CHARS].fill(0));
        blanked.update(block);
    };
    let offsets = zeroed_pass(subject, nar, before, after)?;

    let rewritten = rewritten.into_inner().unwrap_or_else(|| original.clone());
    let original = Original { sha: original, size: nar_size, blanked };
    Ok(original.with(subject, finish_rewriting(subject, nar, rewritten, &offsets)?))
}

/// The same on two threads, which each take the NAR. The hash of a self-referring `$cas` has to wait
/// for that `$cas`, so all else is done meanwhile. That `last_pass` runs alone.
pub fn describe_in_parallel(
    subject: Subject,
    nar: &(dyn Fn(&mut dyn Write) -> io::Result<()> + Sync),
    last_pass: Nar,
) -> io::Result<Contents> {
    let original = || {
        let mut original = Original::default();
        let paths = subject.references.iter().map(Mapping::path).chain([subject.path]);
        let mut scanner = Scanner::new(paths, |block: &mut [u8], hits: &[Hit]| {
            original.sha.update(&*block);
            original.size += block.len() as u64;
            hits.iter().for_each(|hit| block[hit.at..][..HASH_CHARS].fill(0));
            original.blanked.update(block);
            Ok(())
        });
        nar(&mut scanner).and_then(|()| scanner.finish().map(drop))?;
        io::Result::Ok(original)
    };
    std::thread::scope(|scope| {
        let original = std::thread::Builder::new().spawn_scoped(scope, original)?;
        let mut hasher = Sha256::new();
        let offsets = zeroed_pass(subject, nar, |_, _| {}, |block, _| hasher.update(block))?;
        let rewritten = finish_rewriting(subject, last_pass, hasher, &offsets)?;
        Ok(original.join().map_err(|_| io::Error::other("hashing crashed"))??.with(subject, rewritten))
    })
}

/// What is hashed of a NAR without rewriting it.
#[derive(Default)]
struct Original {
    sha: Sha256,
    size: u64,
    blanked: blake3::Hasher,
}

impl Original {
    fn with(self, subject: Subject, (cas, cas_nar_hash): (StorePath, NarHash)) -> Contents {
        let own = Mapping::new(subject.path.clone(), cas.digest());
        let mut references = subject.references.to_vec();
        references.extend(subject.self_reference.then(|| own.clone()));
        references.sort();
        let (nar_hash, blanked_hash) =
            (NarHash(self.sha.finalize().into()), Hash(self.blanked.finalize().into()));
        Contents { path: own, nar_hash, nar_size: self.size, references, cas_nar_hash, blanked_hash }
    }
}

/// From the hash of steps 1 and 2 to `$cas` and the hash of its NAR.
fn finish_rewriting(
    subject: Subject,
    nar: Nar,
    mut hasher: Sha256,
    offsets: &Offsets,
) -> io::Result<(StorePath, NarHash)> {
    let cas = address(subject, nar, hasher.clone(), offsets)?;
    if !offsets.is_empty() {
        hasher = Sha256::new();
        let hash = |block: &mut [u8], _: &[Hit]| {
            hasher.update(block);
            Ok(())
        };
        rewrite_blocks(subject, &hash_part(&cas), nar, |_, _| {}, |_| {}, hash)?;
    }
    Ok((cas, NarHash(hasher.finalize().into())))
}

/// Finds which of `candidates` a NAR mentions, as Nix does to register references.
pub fn scan_references(candidates: &[StorePath], nar: Nar) -> io::Result<Vec<StorePath>> {
    let mut found = BTreeSet::new();
    let mut scanner = Scanner::new(candidates, |_: &mut [u8], hits: &[Hit]| {
        found.extend(hits.iter().map(|hit| &candidates[hit.path]));
        Ok(())
    });
    nar(&mut scanner)?;
    scanner.finish().map(drop)?;
    Ok(found.into_iter().cloned().collect())
}

/// Steps 1 and 2, showing each block before and after.
fn zeroed_pass(
    subject: Subject,
    nar: Nar,
    before: impl FnMut(&[u8], &[Hit]),
    mut after: impl FnMut(&mut [u8], &[Hit]),
) -> io::Result<Offsets> {
    let mut offsets = Offsets::default();
    rewrite_blocks(
        subject,
        &[0; HASH_CHARS],
        nar,
        before,
        |offset| offsets.push(offset),
        |block, hits| {
            after(block, hits);
            Ok(())
        },
    )?;
    Ok(offsets)
}

/// Steps 3 and 4.
fn address(subject: Subject, nar: Nar, mut hasher: Sha256, offsets: &Offsets) -> io::Result<StorePath> {
    let mut feed = |offset: u64| hasher.update(format!("|{offset}"));
    match offsets.iter() {
        Some(kept) => kept.for_each(feed),
        None => rewrite_blocks(subject, &[0; HASH_CHARS], nar, |_, _| {}, &mut feed, |_, _| Ok(()))?,
    }
    let hash = CAHash::Nar(NixHash::Sha256(hasher.finalize().into()));
    let references: Vec<_> = subject.references.iter().map(|reference| reference.cas().0).collect();
    build_ca_path(subject.path.name(), &hash, &references, subject.self_reference)
        .map(StorePath)
        .map_err(io::Error::other)
}

/// Rewrites references to their `$cas`, and the path's own hash part to `own`.
fn rewrite_blocks(
    subject: Subject,
    own: &[u8; HASH_CHARS],
    nar: Nar,
    mut before: impl FnMut(&[u8], &[Hit]),
    mut own_offset: impl FnMut(u64),
    mut after: impl FnMut(&mut [u8], &[Hit]) -> io::Result<()>,
) -> io::Result<()> {
    let replacements: Vec<_> =
        subject.references.iter().map(|reference| hash_part(&reference.cas())).collect();
    let paths = subject.references.iter().map(Mapping::path).chain([subject.path]);
    let mut start = 0;
    let mut scanner = Scanner::new(paths, |block: &mut [u8], hits: &[Hit]| {
        before(block, hits);
        let mut own_end = 0;
        for hit in hits {
            let replacement = match replacements.get(hit.path) {
                Some(cas) if hit.full => cas,
                None if hit.at >= own_end => {
                    own_end = hit.at + HASH_CHARS;
                    own_offset(start + hit.at as u64);
                    own
                }
                _ => continue,
            };
            block[hit.at..][..HASH_CHARS].copy_from_slice(replacement);
        }
        start += block.len() as u64;
        after(block, hits)
    });
    nar(&mut scanner)?;
    scanner.finish().map(drop)
}
