//! A keyspace for rows that follow from the logs, and that their owner can make again. It is
//! never synced, and a repair leaves it behind.

use std::{collections::BTreeMap, ops::Bound};

use anyhow::Result;
use attest_protocol::{ReadError, decode, encode};
use fjall::Keyspace;
use serde::{Serialize, de::DeserializeOwned};

use super::{Db, damaged, read_error, write_error};

pub(crate) struct Derived<'a> {
    db: &'a Db,
    rows: &'a Keyspace,
}

/// Changes that are written together or not at all. The last one of a key stands.
#[derive(Default)]
pub(crate) struct Changes(BTreeMap<Vec<u8>, Option<Vec<u8>>>);

impl Changes {
    pub(crate) fn put(&mut self, key: Vec<u8>, value: &impl Serialize) {
        self.0.insert(key, Some(encode(value)));
    }

    /// For a row whose key says all.
    pub(crate) fn put_key(&mut self, key: Vec<u8>) {
        self.0.insert(key, Some(Vec::new()));
    }

    pub(crate) fn remove(&mut self, key: Vec<u8>) {
        self.0.insert(key, None);
    }
}

impl Db {
    pub(crate) fn derived(&self) -> Derived<'_> {
        Derived { db: self, rows: &self.derived }
    }
}

impl Derived<'_> {
    pub(crate) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, ReadError> {
        self.rows.get(key).map_err(read_error)?.map(|bytes| value(&bytes)).transpose()
    }

    /// The values whose keys start with `prefix` and sort after `after`, in order of their keys.
    pub(crate) fn after<T: DeserializeOwned>(
        &self,
        prefix: &[u8],
        after: &[u8],
    ) -> impl Iterator<Item = Result<T, ReadError>> + use<T> {
        self.range(prefix, after).map(|row| value(&row.value().map_err(read_error)?))
    }

    /// The same for the keys.
    pub(crate) fn keys_after(
        &self,
        prefix: &[u8],
        after: &[u8],
    ) -> impl Iterator<Item = Result<Vec<u8>, ReadError>> + use<> {
        self.range(prefix, after).map(|row| Ok(row.key().map_err(read_error)?.to_vec()))
    }

    fn range(&self, prefix: &[u8], after: &[u8]) -> impl Iterator<Item = fjall::Guard> + use<> {
        let start = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
        // Without an end, the scan would wade through the deleted rows of the next prefix.
        let last = prefix.iter().rposition(|byte| *byte < u8::MAX);
        let end = last.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
        let empty = end.as_deref().is_some_and(|end| end <= after);
        let end = end.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let rows = (!empty).then(|| self.rows.range::<&[u8], _>((start, end)));
        rows.into_iter().flatten()
    }

    pub(crate) fn write(&self, changes: Changes) -> Result<()> {
        let mut batch = self.db.fjall.batch();
        for (key, value) in changes.0 {
            match value {
                Some(value) => batch.insert(self.rows, key, value),
                None => batch.remove(self.rows, key),
            }
        }
        batch.commit().map_err(write_error)
    }

    /// Gives back the space of removed rows.
    pub(crate) fn compact(&self) -> Result<()> {
        self.db.compact_table(self.rows)
    }

    pub(crate) fn clear(&self) -> Result<()> {
        self.rows.clear().map_err(write_error)
    }
}

fn value<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ReadError> {
    decode(bytes).map_err(|_| damaged("a derived row"))
}
