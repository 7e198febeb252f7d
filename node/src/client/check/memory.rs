//! What checks remember, in `attest/check/STORE` under the user's cache folder.
//!
//! | In it | Is |
//! |---|---|
//! | `builds/HASH` | one [`Record`] in DAG-CBOR, named after its derivation's first output |
//! | `kept/` | build logs, and results that differ |
//! | `work/` | the private store and the builds' folders, while a check runs |
//!
//! A remembered build may later be signed, so the folder must be the user's own and closed to others.
//! `STORE` is a hash of the store's folder and of the machine's id, so a copied folder is not used.

use std::{
    env,
    fs::{self, File, TryLockError},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    decode, encode,
    limits::ENTRY_BYTES,
    nix::{Derivation, NarHash, StorePath},
    record::{Attestation, Failure},
};
use serde::{Deserialize, Serialize};

use crate::{
    base::files,
    nix::{Nix, changes::Change},
};

const VERSION: u32 = 1;
/// A record that no check has read for this long is of a system that is gone.
const KEPT_FOR: Duration = Duration::from_secs(90 * 24 * 3600);

/// All that is known of one derivation's builds.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    version: u32,
    /// At most two.
    pub builds: Vec<Attestation>,
    /// The build after those, if it failed.
    pub failure: Option<Failure>,
    pub differences: Vec<Difference>,
    /// Whether a time limit ended a build. It then waits behind the others, or it would hold them up each time.
    pub was_cut_short: bool,
}

/// The files in which the first build differs from one version of an installed output.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Difference {
    pub path: StorePath,
    pub installed: NarHash,
    pub first: Vec<Change>,
    pub total: usize,
}

impl Record {
    pub(super) fn new() -> Self {
        Self {
            version: VERSION,
            builds: Vec::new(),
            failure: None,
            differences: Vec::new(),
            was_cut_short: false,
        }
    }

    /// One that cannot be read only costs a build.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        decode(bytes).ok().filter(|record: &Self| record.version == VERSION && record.builds.len() <= 2)
    }
}

pub(super) struct Memory {
    folder: PathBuf,
    /// Whether that is among the temporary files.
    pub is_temporary: bool,
    _lock: File,
}

impl Memory {
    pub(super) fn open(nix: &Nix) -> Result<Self> {
        let machine = fs::read("/etc/machine-id").unwrap_or_default();
        let store = blake3::Hasher::new()
            .update(&machine)
            .update(nix.folder().as_os_str().as_encoded_bytes())
            .finalize();
        let (folder, is_temporary) = own_folder()?;
        let folder = folder.join(hex::encode(&store.as_bytes()[..8]));
        files::make_private(&folder.join("builds"))?;
        let lock = File::create(folder.join("lock"))
            .with_context(|| format!("cannot write in {}", folder.display()))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another `attest check` is running on this store; wait for it, or stop it")
            }
            locked => locked.with_context(|| format!("cannot lock {}", folder.display()))?,
        }
        let memory = Self { folder, is_temporary, _lock: lock };
        // A build that outlived a killed check may still be writing here.
        drop(files::remove_tree(&memory.scratch()));
        files::make_private(&memory.scratch())?;
        let is_old = |file: &fs::DirEntry| {
            file.metadata()
                .and_then(|it| it.modified())
                .is_ok_and(|at| at.elapsed().unwrap_or_default() > KEPT_FOR)
        };
        let records = fs::read_dir(memory.folder.join("builds"))?.flatten();
        records.filter(is_old).for_each(|file| drop(fs::remove_file(file.path())));
        Ok(memory)
    }

    pub(super) fn archive(&self) -> PathBuf {
        self.folder.join("kept")
    }

    pub(super) fn scratch(&self) -> PathBuf {
        self.folder.join("work")
    }

    pub(super) fn get(&self, derivation: &Derivation) -> Option<Record> {
        let file = self.file(derivation);
        let record = Record::parse(&files::read(&file, 4 * ENTRY_BYTES as u64).ok()?)?;
        drop(File::open(file).and_then(|file| file.set_modified(SystemTime::now())));
        let outs = || derivation.outputs().map(|(_, out)| out);
        let is_of_it =
            |build: &Attestation| build.outputs.iter().map(|it| Some(it.contents.out().clone())).eq(outs());
        record.builds.iter().all(is_of_it).then_some(record)
    }

    pub(super) fn put(&self, derivation: &Derivation, record: &Record) -> Result<()> {
        files::replace(&self.file(derivation), &encode(record), 0o600)
    }

    fn file(&self, derivation: &Derivation) -> PathBuf {
        let first = derivation.outputs().find_map(|(_, out)| out);
        self.folder.join("builds").join(first.as_ref().unwrap_or(derivation.path()).digest().to_string())
    }
}

/// In the user's cache folder, or among the temporary files for a user who has none of their own.
fn own_folder() -> Result<(PathBuf, bool)> {
    let user = rustix::process::geteuid().as_raw();
    let set = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let claim = |folder: PathBuf| {
        // Under sudo the environment may still name another user's folders.
        let above = folder.ancestors().find_map(|it: &Path| it.metadata().ok());
        ensure!(
            above.is_some_and(|it| it.uid() == user || it.mode() & 0o1000 != 0 || it.uid() == 0),
            "{} is another user's",
            folder.display()
        );
        files::make_private(&folder)?;
        let found = folder.symlink_metadata()?;
        ensure!(
            found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0,
            "{} must be a folder that only this user can enter; remove it, or set XDG_CACHE_HOME",
            folder.display()
        );
        Ok(folder)
    };
    let cache = set("XDG_CACHE_HOME").or_else(|| Some(set("HOME")?.join(".cache")));
    let usual = cache.context("HOME is not set").and_then(|cache| claim(cache.join("attest/check")));
    let temporary =
        || claim(env::temp_dir().join(format!("attest-check-{user}"))).map(|folder| (folder, true));
    usual.map(|folder| (folder, false)).or_else(|_| temporary())
}
