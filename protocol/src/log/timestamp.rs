//! A signer's word on how long its log was at some time. It bounds how much news a peer can withhold.

use serde::{Deserialize, Serialize};

use super::{Hash, Head, Log};
use crate::{ReadError, SecretKey, Signed, Statement};

/// Seconds by which a signer's clock may be ahead. A later time would keep a log fresh for too long.
const CLOCK_SKEW: u64 = 600;

/// "At this time, my whole log was the one of this checkpoint." It is no entry, so the log does not grow.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timestamp {
    size: u64,
    root: Hash,
    time: u64,
}

impl Statement for Timestamp {
    const DOMAIN: &'static str = "attest timestamp";
    const BYTES: usize = 256;
}

impl Timestamp {
    /// Signs the time, in seconds since 1970, with the checkpoint of the key's own whole log.
    pub fn sign(key: &SecretKey, head: &Head, time: u64) -> Signed<Self> {
        Signed::new(key, Self { size: head.checkpoint().size(), root: head.checkpoint().root(), time })
    }

    /// How many entries the log had.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Its time, unless that is too far ahead of `now` to be believed.
    pub fn time(&self, now: u64) -> Option<u64> {
        (self.time <= now.saturating_add(CLOCK_SKEW)).then_some(self.time)
    }

    /// Whether the held log starts with all that it was signed with.
    pub fn is_of(&self, log: &impl Log) -> Result<bool, ReadError> {
        Ok(log.head_at(self.size)?.and_then(|head| head.root()) == Some(self.root))
    }
}
