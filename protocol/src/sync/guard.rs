//! Keeps an honest signer from forking its own log after a restore from backup.
//!
//! A signer cannot list its followers, and any of them may hold the end of its log. So a restored one
//! waits out a whole time, however soon the first answers.

use std::collections::BTreeMap;

use super::Extent;
use crate::KeyId;

/// What a signer has heard of its own logs since it started.
#[derive(Debug)]
pub struct Guard {
    /// While the signer is restored: the milliseconds for which a follower has been in reach.
    waited: Option<u64>,
    /// When a follower was last found in reach, if it still is.
    last_seen: Option<u64>,
    /// The most entries that any peer has claimed, also one that has since left.
    claimed: BTreeMap<KeyId, u64>,
}

/// Why a key may not sign yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Objection {
    /// It is known to have signed so many entries, and fewer are held.
    Lacks(u64),
    /// It was restored, and no follower is in reach.
    Alone,
    /// It was restored, and waits so many milliseconds more.
    Waits(u64),
    /// It was restored, and a peer claimed so many entries without proof.
    Claimed(u64),
}

impl Guard {
    /// For a signer that has or has not found signs of a restore.
    pub fn new(is_restored: bool) -> Self {
        Self { waited: is_restored.then_some(0), last_seen: None, claimed: BTreeMap::new() }
    }

    /// Notes a late sign of a restore: a peer has a checkpoint that this signer did not know of.
    pub fn doubt(&mut self) {
        self.waited.get_or_insert(0);
    }

    /// Ends the wait, because it is over. What was claimed of the signer's other keys still holds those up.
    pub fn pass(&mut self) {
        self.waited = None;
    }

    /// Ends the wait and drops every claim, on the operator's word.
    pub fn release(&mut self) {
        self.waited = None;
        self.claimed.clear();
    }

    /// Notes a peer's tip of one of this signer's logs. Only a restored signer heeds it, since anyone can lie.
    pub fn claim(&mut self, signer: KeyId, size: u64) {
        if self.waited.is_some() {
            let most = self.claimed.entry(signer).or_default();
            *most = size.max(*most);
        }
    }

    /// Lets time pass, in milliseconds. It counts only while a peer that follows the log is in reach, since
    /// offline no other could have answered. Call it about every second; a longer gap counts as two.
    pub fn tick(&mut self, now: u64, has_follower: bool) {
        let last = std::mem::replace(&mut self.last_seen, has_follower.then_some(now));
        if let Some((waited, last)) = self.waited.as_mut().zip(last.filter(|_| has_follower)) {
            *waited += now.saturating_sub(last).min(2000);
        }
    }

    /// Why this key may not sign, if a restored signer is to wait for `wait` milliseconds.
    pub fn objection(&self, signer: KeyId, extent: &Extent, wait: u64) -> Option<Objection> {
        if extent.held() < extent.known() {
            return Some(Objection::Lacks(extent.known()));
        }
        match self.waited.map_or(0, |waited| wait.saturating_sub(waited)) {
            0 => self
                .claimed
                .get(&signer)
                .copied()
                .filter(|size| *size > extent.held())
                .map(Objection::Claimed),
            _ if self.last_seen.is_none() => Some(Objection::Alone),
            left => Some(Objection::Waits(left)),
        }
    }
}
