//! Finding entries. Every row here follows from the entries that are held, so it can be made again.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `names` | the start of a hash part, [`Name`], slot, position | |
//! | `recalls` | `r`, slot, position taken back | position of the first retraction |
//! | `recalls` | `v`, slot, position of a revocation | |
//! | `evaluations` | see `evaluations` | |

use std::{collections::BTreeSet, ops::Bound};

use attest_protocol::{
    KeyId, ReadError,
    flake::Attribute,
    nix::Digest,
    record::{Entry, Package},
};
use fjall::{Keyspace, Slice};

use super::{
    Db, damaged,
    keys::{Name, entry_key, place, short, with_place},
    read_error,
    run::Cell,
    writes::{Row, Writes},
};
use crate::base::limits;

/// What an index row costs on disk beyond its key and value.
const ROW_BYTES: u64 = 8;
/// What a vote is taken to cost in the web page's survey, which has one row for all votes on an output.
const SURVEY_BYTES: u64 = 64;

/// An entry with its place.
pub(crate) struct Found {
    pub signer: KeyId,
    pub position: u64,
    pub entry: Entry,
    /// Its length in the log.
    pub bytes: usize,
}

/// Signers and positions, in the order of an index.
pub(super) trait Places: Iterator<Item = Result<(KeyId, u64), ReadError>> {}
impl<T: Iterator<Item = Result<(KeyId, u64), ReadError>>> Places for T {}

/// A package's attribute, name and description in lower case. The set and system are left out,
/// since every package has them.
pub(crate) fn searchable(attribute: &Attribute, package: &Package) -> String {
    search_text(attribute, &package.name, package.description.as_deref())
}

pub(crate) fn search_text(attribute: &Attribute, name: &str, description: Option<&str>) -> String {
    let names = attribute.0.get(2..).filter(|names| !names.is_empty()).unwrap_or(&attribute.0).join(".");
    format!("{names}\n{name}\n{}", description.unwrap_or_default()).to_lowercase()
}

impl Db {
    /// The entries that name a path, of the signers that `wanted` picks. Each signer has its own
    /// bound, so that none can crowd out another.
    pub(crate) fn named(
        &self,
        name: Name,
        digest: Digest,
        wanted: impl Fn(KeyId) -> bool,
    ) -> impl Iterator<Item = Result<Found, ReadError>> {
        let prefix = name.prefix(short(digest));
        let names_it = move |found: &Found| {
            let mut names_it = false;
            name.each_in(&found.entry, |named| names_it |= named == digest);
            names_it
        };
        self.places(&self.names, prefix.to_vec(), limits::LOOKUP_ROWS)
            .filter(move |place| place.as_ref().map_or(true, |(signer, _)| wanted(*signer)))
            .filter_map(move |place| place.and_then(|at| self.indexed(&self.names, &prefix, at)).transpose())
            .filter(move |found| found.as_ref().map_or(true, names_it))
    }

    /// Where the entries of [`Self::named`] are, without reading them. Some may name a path that only starts alike.
    pub(crate) fn places_naming(
        &self,
        name: Name,
        digest: Digest,
    ) -> impl Iterator<Item = Result<(KeyId, u64), ReadError>> {
        self.places(&self.names, name.prefix(short(digest)).to_vec(), limits::LOOKUP_ROWS)
    }

    /// The entry that an index named a moment ago, unless it has been pruned since.
    pub(super) fn indexed(
        &self,
        index: &Keyspace,
        prefix: &[u8],
        (signer, position): (KeyId, u64),
    ) -> Result<Option<Found>, ReadError> {
        let slot = self.slot(signer).ok_or_else(|| damaged("a log is missing"))?;
        match self.found(signer, position)? {
            None if index.contains_key(with_place(prefix, slot, position)).map_err(read_error)? => {
                // It may have been put back meanwhile.
                self.found(signer, position)?.map(Some).ok_or_else(|| damaged("an entry is missing"))
            }
            found => Ok(found),
        }
    }

    /// An entry that an index names or has named, unless it has been pruned.
    pub(crate) fn entry(&self, signer: KeyId, position: u64) -> Result<Option<Entry>, ReadError> {
        Ok(self.found(signer, position)?.map(|found| found.entry))
    }

    fn found(&self, signer: KeyId, position: u64) -> Result<Option<Found>, ReadError> {
        let slot = self.slot(signer).ok_or_else(|| damaged("a log is missing"))?;
        let Cell::Entry(bytes) = self.cell(slot, position)? else { return Ok(None) };
        let entry = Entry::parse(&bytes).map_err(|_| damaged("an entry is unreadable"))?;
        Ok(Some(Found { signer, position, entry, bytes: bytes.len() }))
    }

    /// The places under a prefix: the first `each` of every signer.
    pub(super) fn places<'a>(
        &'a self,
        keyspace: &'a Keyspace,
        prefix: Vec<u8>,
        each: usize,
    ) -> impl Places + 'a {
        let (mut rows, mut run) = (keyspace.prefix(&prefix), (u32::MAX, 0));
        std::iter::from_fn(move || {
            let found = rows.next()?.key().map_err(read_error).and_then(|key| place(&key, prefix.len()));
            Some(found.and_then(|(slot, position)| {
                run = (slot, if run.0 == slot { run.1 + 1 } else { 1 });
                if run.1 == each {
                    let last = |slot| with_place(&prefix, slot, u64::MAX);
                    rows = keyspace.range((Bound::Excluded(last(slot)), Bound::Included(last(u32::MAX))));
                }
                Ok((self.signer_in(slot)?, position))
            }))
        })
    }

    /// The rows that some entries should have. A retraction has none if an earlier one has it.
    pub(super) fn index_rows<'a>(
        &self,
        slot: u32,
        entries: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> Result<Vec<Row<'_>>, ReadError> {
        let (mut recalls, mut rows, mut retracted) = (Vec::new(), Vec::new(), BTreeSet::new());
        for (position, bytes) in entries {
            match Entry::parse(bytes) {
                Ok(Entry::Retraction(retraction)) if retraction.position < position => {
                    let key = recall_key(b'r', slot, retraction.position);
                    if retracted.insert(retraction.position)
                        && !self.recalls.contains_key(&key).map_err(read_error)?
                    {
                        recalls.push((&self.recalls, key, position.to_be_bytes().into()));
                    }
                }
                Ok(Entry::Revocation(_)) => {
                    recalls.push((&self.recalls, recall_key(b'v', slot, position), Slice::empty()));
                }
                Ok(entry) => self.add_rows_of(&entry, (slot, position), &mut rows),
                Err(_) => {}
            }
        }
        // In order, they go into the database's sorted memory several times faster.
        rows.sort_unstable_by(|a, b| a.1[..].cmp(&b.1[..]));
        rows.dedup_by(|a, b| a.1 == b.1);
        // What takes trust away is written first, so that no reader sees a vote without it.
        recalls.append(&mut rows);
        Ok(recalls)
    }

    fn add_rows_of<'a>(&'a self, entry: &Entry, (slot, position): (u32, u64), rows: &mut Vec<Row<'a>>) {
        for name in Name::ALL {
            name.each_in(entry, |digest| {
                rows.push((
                    &self.names,
                    with_place(&name.prefix(short(digest)), slot, position),
                    Slice::empty(),
                ));
            });
        }
        if let Entry::Evaluation(evaluation) = entry {
            let (attribute, package) = (&evaluation.attribute, evaluation.outcome.package());
            let text = Slice::from(package.map(|package| searchable(attribute, package)).unwrap_or_default());
            let key =
                |anchor: Digest| with_place([anchor.0, attribute.digest().0].as_flattened(), slot, position);
            rows.extend(
                evaluation.flake.anchors().map(|anchor| (&self.evaluations, key(anchor), text.clone())),
            );
        }
    }
}

impl<'db> Writes<'db> {
    /// Gives rows to entries that have none.
    pub(super) fn index<'a>(
        &mut self,
        entries: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> Result<(), ReadError> {
        self.put_index_rows(self.db.index_rows(self.state.slot, entries)?)
    }

    pub(super) fn put_index_rows(&mut self, rows: Vec<Row<'db>>) -> Result<(), ReadError> {
        self.rows.reserve(rows.len());
        for row in rows {
            self.counts.add(&row)?;
            self.state.bytes += cost(&row);
            self.rows.push((row.0, row.1, Some(row.2)));
        }
        Ok(())
    }

    /// Removes the rows of an entry, unless it takes trust away.
    pub(super) fn unindex(&mut self, position: u64, entry: &Entry) {
        let mut rows = Vec::new();
        self.db.add_rows_of(entry, (self.state.slot, position), &mut rows);
        rows.sort_unstable_by(|a, b| a.1.cmp(&b.1));
        rows.dedup_by(|a, b| a.1 == b.1);
        for row in rows {
            self.counts.remove(&row);
            self.state.bytes = self.state.bytes.saturating_sub(cost(&row));
            self.rows.push((row.0, row.1, None));
        }
    }
}

fn cost((table, key, value): &Row) -> u64 {
    let is_vote = &**table.name() == "names" && key.get(Name::PREFIX - 1) == Some(&(Name::Out as u8));
    (key.len() + value.len()) as u64 + ROW_BYTES + if is_vote { SURVEY_BYTES } else { 0 }
}

pub(super) fn recall_key(tag: u8, slot: u32, position: u64) -> Slice {
    [&[tag][..], &entry_key(slot, position)].concat().into()
}

/// The position in a key of `recalls`.
pub(super) fn recalled(key: &[u8]) -> Result<u64, ReadError> {
    key.last_chunk().map(|position| u64::from_be_bytes(*position)).ok_or_else(|| damaged("an index"))
}
