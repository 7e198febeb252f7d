//! Choosing, for each log of another signer, the position before which its entries are old.

use std::collections::HashMap;

use attest_protocol::{KeyId, ReadError, record::Entry};

use super::Logs;
use crate::db::RUN;

/// What the leaf of a pruned entry costs on disk.
pub(super) const LEAF_BYTES: u64 = 37;
/// What the tree's nodes cost for each entry, pruned or not.
const NODE_BYTES: u64 = 8;

/// Cuts the logs that hold the most entries down to one length, to free about so many bytes. It heeds no
/// signer's clock, and a signer that floods the node pushes out only its own entries.
pub(super) fn to_free(logs: &Logs, bytes: u64) -> HashMap<KeyId, u64> {
    let all = Vec::from_iter(logs.foreign().map(|signer| {
        let log = logs.db.log(signer);
        let (held, leaves) = (log.size() - log.whole_from(), log.whole_from() - log.leaves_from());
        let of_entries = log.bytes().saturating_sub(log.size() * NODE_BYTES + leaves * LEAF_BYTES);
        (signer, log.size(), held, of_entries / held.max(1))
    }));
    let freed =
        |length: u64| all.iter().map(|(.., held, each)| held.saturating_sub(length) * each).sum::<u64>();
    let (mut length, longest) = (0, all.iter().map(|(.., held, _)| *held).max().unwrap_or(0));
    for step in (0..=longest.max(1).ilog2()).rev().map(|bit| 1 << bit) {
        length += if freed(length + step) >= bytes { step } else { 0 };
    }
    all.iter().map(|(signer, size, held, _)| (*signer, size - length.min(*held))).collect()
}

/// Where each log's entries begin to claim the time `young`. A log's times rise but for a few, so it bisects.
pub(super) fn by_age(logs: &Logs, young: u64) -> Result<HashMap<KeyId, u64>, ReadError> {
    let horizon = |signer| {
        let log = logs.db.log(signer);
        let (mut old, mut end) = (log.whole_from(), log.size());
        while old < end {
            let (middle, mut time) = (old.midpoint(end), None);
            for position in middle..end.min(middle + RUN) {
                if time.is_none() {
                    time = log.entry(position)?.and_then(|bytes| time_of(&bytes));
                }
            }
            (old, end) = if time < Some(young) { (middle + 1, end) } else { (old, middle) };
        }
        Ok((signer, old))
    };
    logs.foreign().map(horizon).collect()
}

/// How many entries have grown old since the last round, and how many it left.
pub(super) fn count_old(logs: &Logs, young: u64) -> Result<(u64, u64), ReadError> {
    Ok(by_age(logs, young)?.into_iter().fold((0, 0), |(old, held), (signer, horizon)| {
        let log = logs.db.log(signer);
        (old + (horizon - log.whole_from()), held + (log.size() - log.whole_from()))
    }))
}

fn time_of(entry: &[u8]) -> Option<u64> {
    match Entry::parse(entry).ok()? {
        Entry::Attestation(attestation) => Some(attestation.build.time),
        Entry::Failure(failure) => Some(failure.build.time),
        Entry::Evaluation(evaluation) => Some(evaluation.time),
        _ => None,
    }
}
