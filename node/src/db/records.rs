//! Small typed tables for what a node keeps besides logs.

use anyhow::Result;
use attest_protocol::{ReadError, decode, encode};
use serde::{Serialize, de::DeserializeOwned};

use super::{Db, damaged, read_error, write_error};

/// A value with a table of its own. A value's shape may only gain optional fields; any other
/// change takes a new table.
pub(crate) trait Record: Serialize + DeserializeOwned {
    /// The first byte of its keys, which no other record has.
    const TABLE: u8;
    /// Whether losing the latest writes to a power cut would lose a promise, not just work.
    const SYNCED: bool;
}

impl Db {
    pub(crate) fn get<T: Record>(&self, key: &[u8]) -> Result<Option<T>, ReadError> {
        let found = self.records.get(full_key::<T>(key)).map_err(read_error)?;
        found.map(|bytes| decode(&bytes).map_err(|_| damaged("a record"))).transpose()
    }

    pub(crate) fn put<T: Record>(&self, key: &[u8], value: &T) -> Result<()> {
        if T::SYNCED {
            self.commit(|batch| batch.insert(&self.records, full_key::<T>(key), encode(value)))
        } else {
            self.records.insert(full_key::<T>(key), encode(value)).map_err(write_error)
        }
    }

    /// The records whose keys start with `prefix`, in order of their keys.
    pub(crate) fn list<T: Record>(
        &self,
        prefix: &[u8],
    ) -> impl Iterator<Item = Result<T, ReadError>> + use<T> {
        let rows = self.records.prefix(full_key::<T>(prefix));
        rows.map(|row| decode(&row.value().map_err(read_error)?).map_err(|_| damaged("a record")))
    }

    /// Removes the records whose keys start with `prefix`.
    pub(crate) fn remove<T: Record>(&self, prefix: &[u8]) -> Result<()> {
        for row in self.records.prefix(full_key::<T>(prefix)) {
            self.records.remove(row.key().map_err(read_error)?).map_err(write_error)?;
        }
        Ok(())
    }
}

fn full_key<T: Record>(key: &[u8]) -> Vec<u8> {
    [&[T::TABLE], key].concat()
}
