//! What store paths hold: their `$cas` and the other hashes of a vote, from the files on disk.

use std::{collections::HashMap, fs::File, io::Write, path::Path};

use anyhow::{Context, Result};
use attest_protocol::{
    nix::{
        AddressCheck, ContentAddress, NarHash, PathInfo, StorePath,
        cas::{self, Subject},
    },
    record::{Contents, Mapping},
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{
    base::Metrics,
    db::{Db, Record},
    nix::{Nix, tree},
};

/// The size of NAR from which hashing on two threads pays.
const SPLIT_FROM: u64 = 1 << 20;

/// One path as it is on disk.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Described {
    pub contents: Contents,
    /// The content address that gives its path, if it has one of the usual kinds.
    pub ca: Option<ContentAddress>,
    /// The [`tree::stamp`] from before it was read.
    stamp: u64,
}

impl Described {
    /// Whether its path follows from its contents, so that it needs no one's word.
    pub(crate) fn proves_itself(&self) -> bool {
        self.ca.is_some() || self.contents.path.cas_digest() == self.contents.out().digest()
    }
}

/// Remembered by path and NAR hash.
impl Record for Described {
    const TABLE: u8 = b'c';
    const SYNCED: bool = false;
}

/// Where descriptions are kept, so that a path is hashed once.
pub(crate) trait Memory: Sync {
    fn recall(&self, info: &PathInfo) -> Option<Described>;
    fn keep(&self, described: &Described) -> Result<()>;
    /// Hears how many bytes were hashed.
    fn hashed(&self, _bytes: u64) {}
}

/// For the life of a node.
pub(crate) struct InDatabase<'a>(pub &'a Db, pub &'a Metrics);

impl Memory for InDatabase<'_> {
    fn recall(&self, info: &PathInfo) -> Option<Described> {
        self.0.get(&[&info.path.digest().0[..], &info.nar_hash.0].concat()).ok()?
    }

    fn keep(&self, described: &Described) -> Result<()> {
        let contents = &described.contents;
        self.0.put(&[&contents.out().digest().0[..], &contents.nar_hash.0].concat(), described)
    }

    fn hashed(&self, bytes: u64) {
        self.1.hashed_bytes.inc_by(bytes);
    }
}

/// For the life of a command. It holds one description of each path of the store at most.
impl Memory for Mutex<HashMap<StorePath, Described>> {
    fn recall(&self, info: &PathInfo) -> Option<Described> {
        self.lock().get(&info.path).cloned()
    }

    fn keep(&self, described: &Described) -> Result<()> {
        self.lock().insert(described.contents.out().clone(), described.clone());
        Ok(())
    }
}

/// Describes paths, dependencies first.
pub(crate) struct Describer<'a> {
    nix: &'a Nix,
    memory: &'a dyn Memory,
    known: HashMap<StorePath, Described>,
}

impl<'a> Describer<'a> {
    pub(crate) fn new(nix: &'a Nix, memory: &'a dyn Memory) -> Self {
        Self { nix, memory, known: HashMap::new() }
    }

    /// A path that has been described.
    pub(crate) fn get(&self, path: &StorePath) -> Result<&Described> {
        self.known.get(path).with_context(|| format!("{path} is referred to, and is not in the store"))
    }

    /// Describes a path of the store, after its dependencies.
    pub(crate) fn add(&mut self, info: &PathInfo) -> Result<&Described> {
        let real = self.nix.real(&info.path);
        let references = self.mappings(&info.path, &info.references)?;
        let stamp = tree::stamp(&real).with_context(|| unreadable(&real))?;
        // Its `$cas` holds only while its files and its dependencies' `$cas` are as they were.
        let remembered = self.memory.recall(info).filter(|old| {
            old.stamp == stamp && old.contents.info() == *info && old.contents.dependencies().eq(&references)
        });
        if let Some(described) = remembered {
            return Ok(self.known.entry(info.path.clone()).insert_entry(described).into_mut());
        }
        let contents = self.hash(&info.path, &info.references, &real, info.nar_size)?;
        let described = Described { ca: own_address(&contents.info(), &real), contents, stamp };
        if described.contents.nar_hash == info.nar_hash {
            self.memory.keep(&described)?;
        } else {
            tracing::warn!("{} has been changed on disk; run `nix-store --verify --repair`", info.path);
        }
        Ok(self.known.entry(info.path.clone()).insert_entry(described).into_mut())
    }

    /// Describes the tree at `real` as if it were `path`, in place of what the store holds.
    pub(crate) fn add_tree(&mut self, path: &StorePath, references: &[StorePath], real: &Path) -> Result<()> {
        let contents = self.hash(path, references, real, u64::MAX)?;
        self.known.insert(path.clone(), Described { contents, ca: None, stamp: 0 });
        Ok(())
    }

    /// Notes that a described path has a content address, if its files bear that out.
    pub(crate) fn try_address(&mut self, path: &StorePath, ca: &ContentAddress) {
        if let Some(described) = self.known.get_mut(path).filter(|described| described.ca.is_none()) {
            described.ca =
                has_address(&described.contents.info(), ca, &self.nix.real(path)).then(|| ca.clone());
        }
    }

    fn hash(&self, path: &StorePath, references: &[StorePath], real: &Path, size: u64) -> Result<Contents> {
        let self_reference = references.contains(path);
        let subject = Subject { path, references: &self.mappings(path, references)?, self_reference };
        let nar = |sink: &mut dyn Write| tree::dump_beside(real, size, sink);
        // Without references, one SHA-256 serves for all, and a second thread would only repeat it.
        let split = size >= SPLIT_FROM && !references.is_empty();
        let contents = if split {
            cas::describe_in_parallel(subject, &|sink| tree::dump(real, sink), &nar)
        } else {
            cas::describe(subject, &nar)
        };
        let contents = contents.with_context(|| unreadable(real))?;
        self.memory.hashed(contents.nar_size);
        Ok(contents)
    }

    fn mappings(&self, path: &StorePath, references: &[StorePath]) -> Result<Vec<Mapping>> {
        let others = references.iter().filter(|reference| *reference != path);
        others.map(|reference| Ok(self.get(reference)?.contents.path.clone())).collect()
    }
}

/// The `$cas` of one path, computed with no memory of earlier runs.
pub(crate) fn cas_of(nix: &Nix, path: &StorePath) -> Result<StorePath> {
    let mut known: HashMap<StorePath, Mapping> = HashMap::new();
    for info in nix.closure(std::slice::from_ref(path))? {
        let references = info.dependencies().map(|reference| known.get(reference).cloned());
        let references = references.collect::<Option<Vec<_>>>().context("Nix gave a closure out of order")?;
        let self_reference = info.references.contains(&info.path);
        let (subject, real) =
            (Subject { path: &info.path, references: &references, self_reference }, nix.real(&info.path));
        let cas = cas::compute(subject, &|sink| tree::dump_beside(&real, info.nar_size, sink))
            .with_context(|| unreadable(&real))?;
        known.insert(info.path.clone(), Mapping::new(info.path, cas.digest()));
    }
    known.get(path).map(Mapping::cas).context("Nix left the path out of its own closure")
}

/// The content address that gives a path, if it is a source, a text file or a SHA-256 download.
/// It is worked out and not asked of Nix, which forgets addresses on some ways of copying.
pub(crate) fn own_address(info: &PathInfo, real: &Path) -> Option<ContentAddress> {
    let source = ContentAddress::of_source(info.nar_hash);
    if source.check(info) == AddressCheck::Proven {
        return Some(source);
    }
    let plain = |metadata: std::fs::Metadata| {
        metadata.is_file() && std::os::unix::fs::MetadataExt::mode(&metadata) & 0o100 == 0
    };
    real.symlink_metadata().is_ok_and(plain).then_some(())?;
    let addresses = ContentAddress::of_file(File::open(real).ok()?).ok()?;
    addresses.into_iter().find(|ca| ca.check(info) != AddressCheck::Wrong)
}

/// Whether the tree at `real`, described by `info`, has this content address.
pub(crate) fn has_address(info: &PathInfo, ca: &ContentAddress, real: &Path) -> bool {
    match ca.check(info) {
        AddressCheck::Proven => true,
        AddressCheck::Wrong => false,
        AddressCheck::NeedsBytes => holds(ca, real),
    }
}

/// Whether the files at `real` are those that a fixed output's address names, whatever Nix has registered.
pub(crate) fn fits_address(path: &StorePath, ca: &ContentAddress, real: &Path) -> bool {
    ca.path(path.name(), &[]).as_ref() == Some(path) && holds(ca, real)
}

fn holds(ca: &ContentAddress, real: &Path) -> bool {
    std::io::pipe().is_ok_and(|(reader, mut writer)| {
        std::thread::scope(|scope| {
            scope.spawn(move || tree::dump(real, &mut writer));
            ca.matches(std::io::BufReader::new(reader)).unwrap_or(false)
        })
    })
}

fn unreadable(real: &Path) -> String {
    format!("cannot read {}", real.display())
}

/// Forgets the paths that are no longer in the store.
pub(crate) fn forget_collected(nix: &Nix, db: &Db) -> Result<()> {
    for described in db.list::<Described>(&[]) {
        let path = described?.contents.out().clone();
        if nix.real(&path).symlink_metadata().is_err() {
            db.remove::<Described>(&path.digest().0)?;
        }
    }
    Ok(())
}

/// Whether a NAR is that of a `$cas` path with these references, which proves it as a content
/// address would.
pub(crate) fn is_own_cas(info: &PathInfo, nar: &Path) -> bool {
    let references: Vec<_> =
        info.dependencies().map(|path| Mapping::new(path.clone(), path.digest())).collect();
    let subject = Subject {
        path: &info.path,
        references: &references,
        self_reference: info.references.contains(&info.path),
    };
    cas::compute(subject, &|sink| std::io::copy(&mut File::open(nar)?, sink).map(drop))
        .is_ok_and(|cas| cas == info.path)
}

/// Whether the store's files of an output have the bytes that a build gave.
pub(crate) fn is_stored(nix: &Nix, built: &Contents) -> bool {
    nar_hash(&nix.real(built.out())).is_ok_and(|hash| hash == built.nar_hash)
}

/// The hash of files as they are on disk, whatever Nix has registered.
pub(crate) fn nar_hash(real: &Path) -> Result<NarHash> {
    let mut hasher = Hasher(sha2::Sha256::default());
    tree::dump(real, &mut hasher).with_context(|| unreadable(real))?;
    Ok(NarHash(sha2::Digest::finalize(hasher.0).into()))
}

struct Hasher(sha2::Sha256);

impl std::io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        sha2::Digest::update(&mut self.0, bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
