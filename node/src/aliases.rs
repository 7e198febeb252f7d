//! What earlier builds on this machine gave: small files in `data/aliases`, each naming the `$cas`
//! of every output. An alias lasts as long as those paths do.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use attest_protocol::{
    log::Hash,
    nix::{STORE_DIR, StorePath},
};
use serde::{Deserialize, Serialize};

use crate::{base::files, home::Home, nix::Nix};

/// Under `data/roots`: an empty file for each path that was patched and not built.
const DERIVED: &str = "derived";
/// Begins the key of an alias by shape.
pub(crate) const SHAPE: &str = "shape-";
/// Begins the key of an alias for an output that Nix had in the store.
pub(crate) const STORED: &str = "stored-";
const VERSION: u32 = 1;
const ALIAS_BYTES: u64 = 8 << 20;

/// One result.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Made {
    pub cas: StorePath,
    /// Equal for results that differ only in the store hashes that they mention.
    pub blanked: Hash,
    /// Whether it, or anything below it, was patched and not built.
    pub derived: bool,
}

pub(crate) type Outputs = BTreeMap<String, Made>;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Alias {
    version: u32,
    /// The derivation that was last asked for when this was made.
    pub original: StorePath,
    pub outputs: Outputs,
    pub inputs: Vec<StorePath>,
    /// The accepted outputs that it rests on, if it was not built here.
    pub accepted: Vec<StorePath>,
}

pub(crate) struct Aliases {
    folder: PathBuf,
    marks: PathBuf,
}

impl Alias {
    pub(crate) fn new(original: &StorePath, outputs: &Outputs, inputs: Vec<StorePath>) -> Self {
        Self {
            version: VERSION,
            original: original.clone(),
            outputs: outputs.clone(),
            inputs,
            accepted: Vec::new(),
        }
    }
}

impl Aliases {
    pub(crate) fn open(home: &Home) -> Result<Self> {
        let folder = home.data("aliases");
        files::make_private(&folder).map(|()| Self { folder, marks: home.data("roots").join(DERIVED) })
    }

    /// An unreadable alias only costs a build.
    pub(crate) fn get(&self, key: &str) -> Option<Alias> {
        let alias: Alias =
            serde_json::from_slice(&files::read(&self.folder.join(key), ALIAS_BYTES).ok()?).ok()?;
        (alias.version == VERSION).then_some(alias)
    }

    /// A derivation whose build gave this `$cas`. Nix knows of none, since no derivation names it.
    pub(crate) fn maker_of(&self, cas: &StorePath) -> Option<StorePath> {
        let mut all =
            fs::read_dir(&self.folder).ok()?.filter_map(|file| self.get(file.ok()?.file_name().to_str()?));
        all.find(|alias| alias.outputs.values().any(|made| made.cas == *cas)).map(|alias| alias.original)
    }

    pub(crate) fn put(&self, key: &str, alias: &Alias) -> Result<()> {
        let bytes = serde_json::to_vec(alias)?;
        let save = || {
            let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
            std::io::Write::write_all(&mut file, &bytes)?;
            file.persist(self.folder.join(key)).map(drop).map_err(std::io::Error::from)
        };
        save().with_context(|| format!("cannot write to {}", self.folder.display()))
    }

    /// Notes whether a path is only derived.
    pub(crate) fn mark(&self, path: &StorePath, derived: bool) -> Result<()> {
        let mark = self.marks.join(path.base_name());
        if derived {
            files::make_private(&self.marks)?;
            files::replace(&mark, b"", 0o600)
        } else {
            Ok(files::remove_tree(&mark)?)
        }
    }
}

/// Removes the aliases and marks of paths that Nix has collected. Returns how many aliases.
pub(crate) fn forget_collected(home: &Home, nix: &Nix) -> Result<usize> {
    let aliases = Aliases::open(home)?;
    let names = |folder| {
        fs::read_dir(folder)
            .into_iter()
            .flatten()
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
    };
    let gone = |path: &StorePath| nix.real(path).symlink_metadata().is_err();
    let mut forgotten = 0;
    for key in names(&aliases.folder) {
        if aliases.get(&key).is_some_and(|alias| alias.outputs.values().any(|made| gone(&made.cas))) {
            files::remove_tree(&aliases.folder.join(&key))?;
            forgotten += usize::from(!key.starts_with(SHAPE) && !key.starts_with(STORED));
        }
    }
    let marked = names(&aliases.marks).filter_map(|name| format!("{STORE_DIR}/{name}").parse().ok());
    marked.filter(gone).try_for_each(|path| aliases.mark(&path, false))?;
    Ok(forgotten)
}

/// Fails if a closure holds a result of `--assume-agnostic`, which no one may vouch for.
pub(crate) fn refuse_derived<'a>(
    roots: &Path,
    closure: impl IntoIterator<Item = &'a StorePath>,
) -> Result<()> {
    let marks = roots.join(DERIVED);
    match closure
        .into_iter()
        .take_while(|_| marks.exists())
        .find(|path| marks.join(path.base_name()).exists())
    {
        Some(path) => {
            bail!("{path} was derived by --assume-agnostic, not built; run `attest build` without the flag")
        }
        None => Ok(()),
    }
}
