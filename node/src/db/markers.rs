//! What stays of pruned votes. It cannot be made again, and it is never removed.
//!
//! | Key in `markers` | Value |
//! |---|---|
//! | the start of an output's hash part, `o` | each result, with the slot, position and length of each vote for it |
//! | the same of a `$cas` or a source, `p`, the same of the output that described it | |

use std::{collections::BTreeMap, sync::atomic::Ordering};

use attest_protocol::{
    KeyId, ReadError, decode, encode,
    trust::{PrunedResult, PrunedVote},
};
use fjall::Slice;

use super::{Db, damaged, keys::Short, read_error, writes::Writes};

/// What a row costs on disk beyond its key and value.
const ROW_BYTES: usize = 8;

/// The pruned votes on one output.
#[derive(Default)]
pub(super) struct Marker(pub Vec<Marked>);

pub(super) struct Marked {
    pub vote: PrunedVote,
    /// The length of its entry.
    pub bytes: usize,
}

type Stored = Vec<(PrunedResult, Vec<u64>)>;

impl Marked {
    pub(super) fn place(&self) -> (KeyId, u64) {
        (self.vote.signer, self.vote.position)
    }
}

impl Marker {
    pub(super) fn lists(&self, place: (KeyId, u64)) -> bool {
        self.0.iter().any(|marked| marked.place() == place)
    }
}

impl Db {
    /// Whether any vote has ever been pruned. If not, no look-up pays for markers.
    pub(crate) fn has_pruned(&self) -> bool {
        self.has_markers.load(Ordering::SeqCst)
    }

    /// About how much disk the markers take.
    pub(crate) fn marker_bytes(&self) -> u64 {
        self.row_counts.lock().marker_bytes
    }

    pub(super) fn marker(&self, out: Short) -> Result<Marker, ReadError> {
        let stored = self.has_pruned().then(|| self.markers.get(marker_key(out)).map_err(read_error));
        stored.transpose()?.flatten().map_or(Ok(Marker::default()), |stored| self.read_marker(&stored))
    }

    pub(super) fn read_marker(&self, stored: &[u8]) -> Result<Marker, ReadError> {
        let (mut marker, wrong) = (Marker::default(), || damaged("a marker of pruned votes"));
        for (result, numbers) in decode::<Stored>(stored).map_err(|_| wrong())? {
            for vote in numbers.chunks(3) {
                let &[slot, position, bytes] = vote else { return Err(wrong()) };
                let signer = self.signer_in(slot.try_into().map_err(|_| wrong())?)?;
                marker
                    .0
                    .push(Marked { vote: PrunedVote { signer, position, result }, bytes: bytes as usize });
            }
        }
        Ok(marker)
    }

    /// The first so many outputs whose pruned votes described this `$cas` or source.
    pub(super) fn pruned_outputs_behind(&self, path: Short, most: usize) -> Result<Vec<Short>, ReadError> {
        let rows = self.has_pruned().then(|| self.markers.prefix(&pointer_key(path, path)[..path.len() + 1]));
        let out = |key: Slice| key.last_chunk().copied().ok_or_else(|| damaged("a marker of pruned votes"));
        rows.into_iter().flatten().take(most).map(|row| out(row.key().map_err(read_error)?)).collect()
    }
}

impl Writes<'_> {
    /// Each of these may be put once.
    pub(super) fn put_marker(&mut self, out: Short, marker: &Marker) -> Result<(), ReadError> {
        let mut results = BTreeMap::<PrunedResult, Vec<u64>>::new();
        for Marked { vote, bytes } in &marker.0 {
            let slot = self.db.slot(vote.signer).ok_or_else(|| damaged("a log is missing"))?;
            results.entry(vote.result).or_default().extend([slot.into(), vote.position, *bytes as u64]);
        }
        self.put_marker_row(marker_key(out), encode(&Stored::from_iter(results)).into())
    }

    pub(super) fn put_pointer(&mut self, path: Short, out: Short) -> Result<(), ReadError> {
        self.put_marker_row(pointer_key(path, out), Slice::empty())
    }

    fn put_marker_row(&mut self, key: Slice, value: Slice) -> Result<(), ReadError> {
        self.db.has_markers.store(true, Ordering::SeqCst);
        let old = self.db.markers.size_of(&key).map_err(read_error)?;
        let gain =
            old.map_or(key.len() + value.len() + ROW_BYTES, |old| value.len().saturating_sub(old as usize));
        self.counts.markers += u64::from(old.is_none());
        self.counts.marker_bytes += gain as u64;
        self.rows.push((&self.db.markers, key, Some(value)));
        Ok(())
    }
}

/// What a key of `markers` is about: a path, and for a pointer the output behind it.
pub(super) fn read_key(key: &[u8]) -> Option<(Short, Option<Short>)> {
    match key.split_first_chunk()? {
        (out, b"o") => Some((*out, None)),
        (path, [b'p', out @ ..]) => Some((*path, Some(out.try_into().ok()?))),
        _ => None,
    }
}

fn marker_key(out: Short) -> Slice {
    [&out[..], b"o"].concat().into()
}

fn pointer_key(path: Short, out: Short) -> Slice {
    [&path[..], b"p", &out].concat().into()
}
