//! Reading, replacing and removing files, with errors that name them.

use std::{
    fs::{self, File, Permissions},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::Path,
};

use anyhow::{Context, Result, anyhow, ensure};
use attest_protocol::text::{self, FileError};

use super::limits;

/// Reads a settings or key file, however it was saved.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    text::decode_file(&read(path, limits::SETTINGS_BYTES)?).map_err(|error| locate(path, &error))
}

/// Reads a file of at most `limit` bytes.
pub(crate) fn read(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    // A pipe or a device states no length.
    let read = |file: File| match file.metadata()?.len() {
        length if length > limit => Ok(length),
        _ => file.take(limit + 1).read_to_end(&mut bytes).map(|length| length as u64),
    };
    let length =
        File::open(path).and_then(read).with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(length <= limit, "{} is over the limit of {limit} bytes", path.display());
    Ok(bytes)
}

/// Puts the file's name to an error about one of its lines.
pub(crate) fn locate(path: &Path, error: &FileError) -> anyhow::Error {
    anyhow!("{}, line {}: {}", path.display(), error.line, error.problem)
}

/// Replaces a file so that a crash leaves the old one or the new. A link is written through, and
/// an existing file keeps its permissions.
pub(crate) fn replace(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    replace_all(&[(path, bytes)], mode)
}

/// The same for several. None is replaced until all have been written.
pub(crate) fn replace_all(files: &[(&Path, &[u8])], mode: u32) -> Result<()> {
    let folder = |path: &Path| path.parent().unwrap_or(Path::new("/")).to_owned();
    let stage = |path: &Path, bytes: &[u8]| -> io::Result<_> {
        let real = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let mut file = tempfile::NamedTempFile::new_in(folder(&real))?;
        let permissions = fs::metadata(&real).map_or(Permissions::from_mode(mode), |old| old.permissions());
        file.as_file().set_permissions(permissions)?;
        file.as_file_mut().write_all(bytes)?;
        file.as_file().sync_all().map(|()| (file, real))
    };
    let staged = files.iter().map(|(path, bytes)| stage(path, bytes).map_err(|error| unwritten(path, error)));
    for ((file, real), (path, _)) in staged.collect::<Result<Vec<_>>>()?.into_iter().zip(files) {
        let renamed = file.persist(&real).map_err(io::Error::from);
        renamed
            .and_then(|_| File::open(folder(&real))?.sync_all())
            .map_err(|error| unwritten(path, error))?;
    }
    Ok(())
}

fn unwritten(path: &Path, error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            anyhow!("cannot write {}: the disk is full; free some space and try again", path.display())
        }
        _ => anyhow!(error).context(format!("cannot write {}", path.display())),
    }
}

/// Makes a folder, and those above it, that only its owner can enter.
pub(crate) fn make_private(path: &Path) -> Result<()> {
    let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot make the folder {}", path.display()))
}

/// Removes a tree, also one that Nix made read-only. A missing one is fine.
pub(crate) fn remove_tree(path: &Path) -> io::Result<()> {
    let mut folders = match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => vec![path.to_owned()],
        Ok(_) => return fs::remove_file(path),
        Err(_) => return Ok(()),
    };
    while let Some(folder) = folders.pop() {
        fs::set_permissions(&folder, Permissions::from_mode(0o700))?;
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                folders.push(entry.path());
            }
        }
    }
    fs::remove_dir_all(path)
}

/// A folder that is removed when this is dropped, whatever Nix left in it.
pub(crate) struct Scratch(std::path::PathBuf);

impl Scratch {
    pub(crate) fn new(parent: &Path) -> Result<Self> {
        let made = tempfile::Builder::new().prefix("attest-").tempdir_in(parent);
        Ok(Self(made.with_context(|| format!("cannot make a folder in {}", parent.display()))?.keep()))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Err(error) = remove_tree(&self.0) {
            tracing::warn!("cannot remove {}: {error}", self.0.display());
        }
    }
}

/// Empties a folder of all but the `wanted` paths.
pub(crate) fn remove_all_but(folder: &Path, wanted: &[std::path::PathBuf]) -> Result<()> {
    let sweep = || {
        let paths = fs::read_dir(folder)?.filter_map(|entry| Some(entry.ok()?.path()));
        paths.filter(|path| !wanted.contains(path)).try_for_each(|path| remove_tree(&path))
    };
    sweep().with_context(|| format!("cannot clean {}", folder.display()))
}

/// The folder that one of the XDG variables names, or else its `usual` place in the user's home.
pub(crate) fn user_folder(variable: &str, usual: &str) -> Option<std::path::PathBuf> {
    let set = |name| std::env::var_os(name).map(std::path::PathBuf::from).filter(|path| path.is_absolute());
    set(variable).or_else(|| Some(set("HOME")?.join(usual)))
}

/// A file's name, or any other text, as one word for a shell.
pub(crate) fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
