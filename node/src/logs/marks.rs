//! `data/marks/`: what must outlast damage to the database, in a small file for each log.
//!
//! fjall drops its journal from the first bad byte on, without an error, and only a record elsewhere can
//! show that. A mark is written after the database and is not synced, so it is never ahead of a sound one.
//! A mark that is lost is made again from the database.
//!
//! A file is named by the key in hex, and holds `"attest mark" ‖ 00 ‖ 01 ‖ CBOR ‖ checksum`. The checksum
//! is the BLAKE3 of all before it, keyed with the signer's key.

use std::{
    collections::HashMap,
    fs::{self, File},
    os::unix::fs::FileExt,
    path::PathBuf,
};

use anyhow::{Context, Result, bail};
use attest_protocol::{
    KeyId, Signed, decode, encode,
    log::{Fork, Timestamp},
    sync::Extent,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{base::files, home::Home};

const MAGIC: &[u8] = b"attest mark\0";
const VERSION: u8 = 1;
/// The largest fork has 9 kB.
const BYTES: u64 = 64 << 10;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub extent: Extent,
    pub fork: Option<Fork>,
    pub timestamp: Option<Signed<Timestamp>>,
    /// A later one, of more entries than are held yet.
    #[serde(skip)]
    pub next_timestamp: Option<Signed<Timestamp>>,
}

pub(super) struct Marks {
    folder: PathBuf,
    /// Each with whether it has changed since it was written.
    all: Mutex<HashMap<KeyId, (Mark, bool)>>,
}

impl Marks {
    pub(super) fn open(home: &Home) -> Result<Self> {
        let (folder, mut all) = (home.data("marks"), HashMap::new());
        files::make_private(&folder)?;
        for entry in fs::read_dir(&folder).with_context(|| format!("cannot read {}", folder.display()))? {
            let (entry, mut signer) = (entry?, KeyId([0; 32]));
            if hex::decode_to_slice(entry.file_name().as_encoded_bytes(), &mut signer.0).is_err() {
                continue;
            }
            match parse(signer, &files::read(&entry.path(), BYTES).unwrap_or_default())? {
                Some(mark) => drop(all.insert(signer, (mark, false))),
                None => tracing::warn!("{} is damaged, and is made again", entry.path().display()),
            }
        }
        Ok(Self { folder, all: Mutex::new(all) })
    }

    pub(super) fn signers(&self) -> Vec<KeyId> {
        self.all.lock().keys().copied().collect()
    }

    pub(super) fn get(&self, signer: KeyId) -> Mark {
        self.all.lock().get(&signer).map(|(mark, _)| mark.clone()).unwrap_or_default()
    }

    /// Changes a mark in memory. The caller keeps writers apart.
    pub(super) fn change<T>(&self, signer: KeyId, change: impl FnOnce(&mut Mark) -> T) -> T {
        let before = self.get(signer);
        let mut mark = before.clone();
        let result = change(&mut mark);
        if mark != before {
            self.all.lock().insert(signer, (mark, true));
        }
        result
    }

    /// Writes a mark if it has changed, and then returns it. The database has it all too, so a failure
    /// is only logged.
    pub(super) fn save(&self, signer: KeyId) -> Option<Mark> {
        let take = |(mark, changed): &mut (Mark, bool)| std::mem::take(changed).then(|| mark.clone());
        let mark = self.all.lock().get_mut(&signer).and_then(take)?;
        let (path, bytes) = (self.folder.join(hex::encode(signer.0)), to_bytes(signer, &mark));
        // In place, which needs no free space.
        let write = |file: File| file.write_all_at(&bytes, 0).and_then(|()| file.set_len(bytes.len() as u64));
        if let Err(error) =
            File::options().create(true).write(true).truncate(false).open(&path).and_then(write)
        {
            tracing::warn!("cannot write {}: {error}", path.display());
        }
        Some(mark)
    }
}

pub(crate) fn to_bytes(signer: KeyId, mark: &Mark) -> Vec<u8> {
    let bytes = [MAGIC, &[VERSION], &encode(mark)].concat();
    [&bytes[..], blake3::keyed_hash(&signer.0, &bytes).as_bytes()].concat()
}

/// The mark, or `None` if the bytes are damaged.
pub(crate) fn parse(signer: KeyId, bytes: &[u8]) -> Result<Option<Mark>> {
    let whole = bytes.split_last_chunk().filter(|(rest, sum)| blake3::keyed_hash(&signer.0, rest) == **sum);
    match whole.and_then(|(rest, _): (_, &[u8; 32])| rest.strip_prefix(MAGIC)) {
        Some([VERSION, body @ ..]) => Ok(decode(body).ok()),
        Some([_, ..]) => bail!("data/marks was written by a later release; upgrade attest"),
        _ => Ok(None),
    }
}
