//! The keys of entries and of the indexes. The latter are short, because an attestation has five of them.

use attest_protocol::{
    ReadError,
    nix::Digest,
    record::{Attestation, Entry},
};
use fjall::Slice;

use super::damaged;

/// The start of a hash part. Whoever finds an entry by it checks the whole hash part in the entry.
pub(crate) type Short = [u8; 8];

/// A number below this is one byte. A larger one is its length plus this, less one, and then its bytes.
const SMALL: u8 = 0xf8;

/// What a path is to the entries that name it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Name {
    /// The `$cas` of an output.
    Cas = b'c' as isize,
    /// The derivation of an attestation.
    Built = b'd' as isize,
    /// The derivation of an evaluation.
    Evaluated = b'e' as isize,
    /// The derivation of a failure.
    Failed = b'f' as isize,
    /// An output.
    Out = b'o' as isize,
    /// A key of [`Floating`](attest_protocol::record::Floating).
    Realised = b'r' as isize,
    /// A source that an output refers to, or its `$cas`.
    Source = b's' as isize,
}

impl Name {
    pub(super) const ALL: [Self; 7] =
        [Self::Cas, Self::Built, Self::Evaluated, Self::Failed, Self::Out, Self::Realised, Self::Source];
    pub(super) const PREFIX: usize = size_of::<Short>() + 1;

    pub(super) fn prefix(self, short: Short) -> [u8; Self::PREFIX] {
        std::array::from_fn(|at| short.get(at).copied().unwrap_or(self as u8))
    }

    /// Visits the hash parts that an entry names in this way.
    pub(super) fn each_in(self, entry: &Entry, mut visit: impl FnMut(Digest)) {
        match (self, entry) {
            (Self::Cas, Entry::Attestation(it)) => {
                it.outputs.iter().for_each(|output| visit(output.contents.path.cas_digest()));
            }
            (Self::Built, Entry::Attestation(it)) => visit(it.build.drv.digest()),
            (Self::Out, Entry::Attestation(it)) => outs(it).for_each(visit),
            (Self::Realised, Entry::Attestation(it)) => {
                it.floating.iter().flat_map(|floating| floating.keys()).for_each(visit);
            }
            (Self::Source, Entry::Attestation(it)) => {
                let sources = it.sources.iter().map(|source| &source.contents.path);
                sources.flat_map(|path| [path.path().digest(), path.cas_digest()]).for_each(visit);
            }
            (Self::Evaluated, Entry::Evaluation(it)) => {
                it.outcome.package().into_iter().for_each(|package| visit(package.drv.digest()));
            }
            (Self::Failed, Entry::Failure(it)) => visit(it.build.drv.digest()),
            _ => {}
        }
    }
}

pub(super) fn outs(attestation: &Attestation) -> impl Iterator<Item = Digest> {
    attestation.outputs.iter().map(|output| output.contents.out().digest())
}

pub(crate) fn short(digest: Digest) -> Short {
    std::array::from_fn(|at| digest.0[at])
}

/// A prefix of up to 40 bytes, a slot and a position. Keys sort as those do.
pub(super) fn with_place(prefix: &[u8], slot: u32, position: u64) -> Slice {
    let (mut key, mut end) = ([0; 64], 0);
    let mut push = |bytes: &[u8]| {
        key[end..end + bytes.len()].copy_from_slice(bytes);
        end += bytes.len();
    };
    push(prefix);
    for number in [slot.into(), position] {
        let bytes = &number.to_be_bytes()[(number | 1).leading_zeros() as usize / 8..];
        if number >= SMALL.into() {
            push(&[SMALL - 1 + bytes.len() as u8]);
        }
        push(bytes);
    }
    key[..end].into()
}

/// The slot and position after a prefix of this length.
pub(super) fn place(key: &[u8], prefix: usize) -> Result<(u32, u64), ReadError> {
    let mut rest = key.get(prefix..).unwrap_or_default();
    let mut number = || match *rest.split_off_first()? {
        small @ ..SMALL => Some(u64::from(small)),
        length => {
            let bytes = rest.split_off(..=usize::from(length - SMALL))?;
            Some(bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
        }
    };
    number().and_then(|slot| slot.try_into().ok()).zip(number()).ok_or_else(|| damaged("an index"))
}

/// The key in `entries` and in `runs`.
pub(super) fn entry_key(slot: u32, position: u64) -> [u8; 12] {
    let mut key = [0; 12];
    key[..4].copy_from_slice(&slot.to_be_bytes());
    key[4..].copy_from_slice(&position.to_be_bytes());
    key
}

/// The position in a key of `entries` or of `runs`.
pub(super) fn position_in(key: &[u8]) -> u64 {
    key.get(4..).and_then(<[u8]>::first_chunk).map_or(0, |position| u64::from_be_bytes(*position))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_places_do_and_give_them_back() {
        let numbers = [0, 1, 0xf7, 0xf8, 0xff, 0x100, 0xffff, 0x1_0000, u32::MAX];
        let positions = Vec::from_iter(numbers.map(u64::from).into_iter().chain([1 << 48, u64::MAX]));
        let places = Vec::from_iter(numbers.iter().flat_map(|slot| positions.iter().map(|at| (*slot, *at))));
        let keys = Vec::from_iter(places.iter().map(|(slot, at)| with_place(b"ab", *slot, *at)));
        assert!(keys.is_sorted_by(|a, b| a < b));
        assert_eq!(Vec::from_iter(keys.iter().map(|key| place(key, 2).unwrap())), places);
    }
}
