//! When this node's key may sign, so that it never forks its own log.
//!
//! The [`SignMark`] shows a home that is a copy, and the protocol's guard then has it wait. A database that
//! was rolled back alone holds fewer entries than the marks say. A snapshot of a whole file system shows
//! neither sign, so signing always waits a moment for the peers that are in reach, and one of those with
//! more of the log is a sign too.

use std::time::Duration;

use anyhow::Result;
use attest_protocol::{
    KeyId,
    sync::{self, Extent, Objection},
};

use crate::home::{Home, SignMark};

/// How long peers may hold up signing when nothing shows a restore. A liar could do so for ever.
const BRIEF: Duration = Duration::from_secs(5);
const WAY_OUT: &str = "connect a peer that follows it, or run `attest db resume` if none has more";

/// How far our own log has been compared with peers' copies.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Checked {
    /// Every configured peer has been dialled once, and every connected peer compared.
    pub reachable: bool,
    /// Some connected peer follows our log.
    pub follower: bool,
    /// A connected peer claims entries of ours that we have not fetched yet.
    pub owed: bool,
}

pub(super) struct Guard {
    pub mark: SignMark,
    pub rule: sync::Guard,
}

impl Guard {
    pub(super) fn open(home: &Home) -> Self {
        let mark = SignMark::open(home);
        Self { rule: sync::Guard::new(mark.is_restored()), mark }
    }

    /// Treats this home as restored, also at its next start.
    pub(super) fn doubt(&mut self) {
        self.rule.doubt();
        if let Err(error) = self.mark.doubt() {
            tracing::warn!("{error:#}");
        }
    }

    /// Notes that this home is the live one, and that the key has signed `size` entries.
    pub(super) fn release(&mut self, key: KeyId, size: u64) -> Result<()> {
        self.rule.pass();
        self.mark.record(key, size)
    }

    /// Why the key may not sign yet, if signing has `waited` so long and a restored node is to `wait` so long.
    pub(super) fn objection(
        &self,
        (key, extent): (KeyId, &Extent),
        peers: Checked,
        waited: Duration,
        wait: Duration,
    ) -> Option<String> {
        let (held, signed) = (extent.held(), self.mark.signed_by(key));
        let lacks = (held < signed).then_some(Objection::Lacks(signed.max(extent.known())));
        let restored = "this home was restored or moved, so its log may lack its end";
        Some(match lacks.or(self.rule.objection(key, extent, wait.as_millis() as u64)) {
            Some(Objection::Lacks(known)) if extent.largest().is_some() => {
                format!(
                    "this node signed {known} entries and its log holds only {held}; connect a peer that has the rest"
                )
            }
            Some(Objection::Lacks(known)) => {
                format!("this node signed {known} entries and its log holds only {held}; {WAY_OUT}")
            }
            Some(Objection::Waits(left)) => format!(
                "{restored}; it waits up to {} s more for other followers to dial in",
                left.div_ceil(1000).next_multiple_of(10)
            ),
            Some(Objection::Claimed(size)) => {
                format!("{restored}, and a peer claimed {size} entries; {WAY_OUT}")
            }
            Some(_) => format!("{restored}; {WAY_OUT}"),
            // The follower with the end of the log may be the one that has only just connected.
            None if !peers.reachable && self.mark.is_restored() => {
                format!("{restored}; a peer has yet to answer, or run `attest db resume` if none has more")
            }
            None if (peers.owed || !peers.reachable) && waited < BRIEF => {
                "comparing this node's log with its peers' copies".to_owned()
            }
            None => return None,
        })
    }
}
