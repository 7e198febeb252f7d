//! Keeps an honest signer from forking its own log after a restore from backup.
//!
//! The [`SignMark`] shows a home that is a copy, and a database that was rolled back alone holds
//! fewer entries than it says. In both cases signing waits
//! until peers have had the chance to return the lost tail. A snapshot of a whole file system
//! shows neither sign, so signing always waits a moment for the peers that are in reach.

use std::time::{Duration, Instant};

use attest_protocol::KeyId;

use crate::home::{Home, SignMark};

/// How long peers may hold up signing when nothing shows a restore. A liar could do so for ever.
const BRIEF: Duration = Duration::from_secs(5);
/// How long a restored signer waits for configured peers that do not answer.
const LONG: Duration = Duration::from_secs(120);

/// How far our own log has been compared with peers' copies.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Checked {
    /// Every configured peer has been dialled once, and every connected peer compared.
    pub reachable: bool,
    /// Every configured or connected peer has said what it holds.
    pub all: bool,
    /// Some peer that follows our log has been compared.
    pub follower: bool,
    /// A peer claims entries of ours that we have not fetched yet.
    pub owed: bool,
}

pub(super) struct Guard {
    pub mark: SignMark,
    started: Instant,
}

impl Guard {
    pub(super) fn open(home: &Home) -> Self {
        Self { mark: SignMark::open(home), started: Instant::now() }
    }

    /// Why the key may not sign yet, if its log holds `size` entries and signing has waited so long.
    pub(super) fn objection(
        &self,
        key: KeyId,
        size: u64,
        peers: Checked,
        waited: Duration,
    ) -> Option<String> {
        const WAY_OUT: &str = "connect a peer that follows it, or run `attest db resume` if none has more";
        let signed = self.mark.signed_by(key);
        let asked_all = peers.all || (peers.reachable && self.started.elapsed() > LONG);
        if size < signed {
            Some(format!("this node signed {signed} entries and its log holds only {size}; {WAY_OUT}"))
        } else if self.mark.is_restored() && !(peers.follower && asked_all && !peers.owed) {
            Some(format!("this home was restored or moved, so its log may lack its end; {WAY_OUT}"))
        } else if (peers.owed || !peers.reachable) && waited < BRIEF {
            Some("comparing this node's log with its peers' copies".to_owned())
        } else {
            None
        }
    }
}
