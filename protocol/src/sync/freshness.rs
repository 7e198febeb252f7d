//! When a log is set aside because its end is missing. That end may be a revocation.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Extent;
use crate::KeyId;

/// Milliseconds for which a log that was complete may lag, so that live traffic does not flap. With a
/// driver that looks every second, that is within the 5 s that the protocol allows.
const GRACE: u64 = 4000;

/// Why a log's votes are set aside.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Doubt {
    /// A checkpoint shows it to be longer than what is held.
    Behind,
    /// Entries that were held are gone, and may have opposed any result.
    Lost,
    /// Its checkpoints are not of one history.
    Forked,
    /// Its signer has signed no time within the policy's `max_age`.
    Old,
    /// Its key is here by a rotation, which the missing end of the earlier key's log may revoke.
    Predecessor,
}

/// Which logs have a grace. It is not kept over a restart.
#[derive(Debug, Default)]
pub struct Freshness {
    /// The logs that are complete, and those that were, with the end of their grace.
    graces: BTreeMap<KeyId, Option<u64>>,
}

impl Freshness {
    /// Judges a log at `now`, in milliseconds. Call it when a checkpoint is seen, before the entries under
    /// that are stored; after they are; and at [`Self::next_change`]. `until` is the user's limit on the key.
    ///
    /// `is_current` is false after a start or a wake, until peers have been heard. A log that looks
    /// complete then may be days behind, so it has no grace.
    pub fn judge(
        &mut self,
        signer: KeyId,
        extent: &Extent,
        until: Option<u64>,
        now: u64,
        is_current: bool,
    ) -> Option<Doubt> {
        let lacks = |size: u64| extent.held() < size.min(until.unwrap_or(u64::MAX));
        let grace = self.graces.remove(&signer).filter(|_| is_current);
        if lacks(extent.most_held()) {
            return Some(Doubt::Lost);
        }
        if extent.is_forked() {
            return Some(Doubt::Forked);
        }
        if !lacks(extent.known()) {
            self.graces.extend((is_current && extent.held() > 0).then_some((signer, None)));
            return None;
        }
        let end = grace.map(|end| end.unwrap_or(now + GRACE)).filter(|end| now < *end);
        self.graces.extend(end.map(|end| (signer, Some(end))));
        end.is_none().then_some(Doubt::Behind)
    }

    /// When this log's grace ends, if it is in one.
    pub fn next_change(&self, signer: KeyId) -> Option<u64> {
        *self.graces.get(&signer)?
    }
}
