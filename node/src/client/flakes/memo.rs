//! This machine's own evaluations of locked flakes, misses included, a file to a question.
//!
//! A file is a version byte, a BLAKE3 hash, and the answers that it covers with the time at which
//! they lapse, if they do. The hash covers the question too. Any other file is as good as none, and is made again.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::Result;
use attest_protocol::{decode, encode};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    base::{clock, files},
    home::Home,
};

const VERSION: u8 = 1;
/// Bytes in all files, each counted as at least a block. Those unused for longest give way.
const BUDGET: u64 = 64 << 20;
const BLOCK: u64 = 16 << 10;
/// How long answers hold in which a package failed for what may be this machine's own reason.
const DOUBTFUL_SECONDS: u64 = 3600;

pub(super) struct Memo {
    /// Unless this user has no place for files.
    folder: Option<PathBuf>,
    key: blake3::Hash,
}

impl Memo {
    /// `question` is all that the answers depend on.
    pub(super) fn new(home: &Home, question: &impl Serialize) -> Self {
        Self {
            folder: home.workspace().ok().map(|own| own.data("evaluations")),
            key: blake3::hash(&encode(question)),
        }
    }

    pub(super) fn read<T: Serialize + DeserializeOwned>(&self) -> Option<T> {
        let bytes = files::read(&self.file()?, BUDGET).ok()?;
        let (hash, body) = bytes.strip_prefix(&[VERSION])?.split_first_chunk::<32>()?;
        let (answers, lapses): (_, Option<u64>) = (self.hash(body) == *hash).then(|| decode(body).ok())??;
        drop(File::open(self.file()?).and_then(|file| file.set_modified(SystemTime::now())));
        lapses.is_none_or(|lapses| clock::now() < lapses).then_some(answers)
    }

    /// The answer does not depend on this, so a failure is no error.
    pub(super) fn write(&self, answers: &impl Serialize, lasting: bool) {
        let (Some(folder), Some(file)) = (&self.folder, self.file()) else { return };
        let body = encode(&(answers, (!lasting).then(|| clock::now() + DOUBTFUL_SECONDS)));
        let bytes = [&[VERSION][..], self.hash(&body).as_bytes(), &body].concat();
        let save = || files::make_private(folder).and_then(|()| files::replace(&file, &bytes, 0o600));
        drop(save().and_then(|()| Self::trim(folder)));
    }

    fn trim(folder: &Path) -> Result<()> {
        let describe = |entry: fs::DirEntry| {
            let metadata = entry.metadata().ok()?;
            Some((metadata.modified().ok()?, metadata.len().max(BLOCK), entry.path()))
        };
        let mut held: Vec<_> = fs::read_dir(folder)?.flatten().filter_map(describe).collect();
        held.sort();
        let mut total = 0;
        for (_, size, path) in held.into_iter().rev() {
            total += size;
            if total > BUDGET {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    fn hash(&self, body: &[u8]) -> blake3::Hash {
        blake3::keyed_hash(self.key.as_bytes(), body)
    }

    fn file(&self) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.join(self.key.to_hex().as_str()))
    }
}
