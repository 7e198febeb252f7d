//! Who is offered a request, and for how long. A request shows what is being built here, with its sources.

use std::{sync::Arc, time::Instant};

use anyhow::Result;
use attest_protocol::{
    log::Hash,
    nix::{PathInfo, StorePath},
    request::Stage,
    trust::{Signer, Status},
};
use libp2p::PeerId;

use super::{LentTo, Made, Requests, flakes};
use crate::builder::is_unevaluated;
use crate::{home::config::OfferTo, network::Configured};

impl Requests {
    /// Whether a peer is a builder that the user follows, or has named as a peer or a member.
    pub(crate) fn is_offered_to(&self, peer: PeerId) -> bool {
        if peer == self.parts.network.id() {
            return self.parts.builder.is_some();
        }
        let (config, peers) = (self.parts.settings.config(), self.parts.network.peers());
        let card = peers.borrow().connected.get(&peer).and_then(|peer| peer.card.clone());
        let named = config.network.peers.nodes();
        // A relay is dialled too, and was not chosen for this.
        let is_it = |known: &Configured| known.peer == Some(peer) && named.contains(&known.address);
        let is_configured = peers.borrow().configured.iter().any(is_it);
        // A key that is revoked, limited or convicted may be in a thief's hands.
        let is_followed = |key| {
            let sound =
                |signer: &Signer| !signer.convicted && signer.keep.is_none() && signer.until.is_none();
            self.parts.logs.read(|trust, _| trust.signer(key).is_some_and(sound))
        };
        let is_named = |key| config.is_member(key) || is_followed(key);
        let is_for_all = config.network.offer_to == OfferTo::All;
        card.is_some_and(|card| card.builder && (is_for_all || is_configured || is_named(card.signer())))
    }

    /// What an open request needs, if the peer may know. Blocks.
    pub(crate) fn closure_for(&self, peer: PeerId, request: Hash) -> Result<Option<Vec<PathInfo>>> {
        if self.is_offered_to(peer) { self.closure(request) } else { Ok(None) }
    }

    /// A path that has been lent, or that an open request needs, if the peer may have it. Blocks.
    pub(crate) fn needed(&self, peer: PeerId, path: &StorePath) -> Option<PathInfo> {
        let is_builder = self.is_offered_to(peer);
        let lent = self.lent.lock().peek(path).filter(|(_, to)| is_builder || *to == LentTo::Anyone).cloned();
        if lent.is_some() || !is_builder {
            return lent.map(|(info, _)| info);
        }
        let get = |made: &Arc<Made>| {
            self.parts.logs.db().get(&[&made.request.id().0[..], &path.digest().0].concat())
        };
        self.all().iter().rev().find_map(|made| get(made).ok()?.filter(|info: &PathInfo| info.path == *path))
    }

    /// Whether a request is in reserve, and a builder has not said that it needs it.
    pub(super) fn is_held_back(&self, made: &Made, builder: PeerId) -> bool {
        let open = self.open.lock();
        made.reserve_for.and_then(|first| open.get(&first)).is_some_and(|first| {
            !first.builders.get(&builder).is_some_and(|heard| heard.stages.values().any(needs_derivations))
        })
    }

    /// Whether a request was made since then. Builders that were there get it even if others are quicker.
    pub(super) fn is_made_since(&self, request: Hash, then: Instant) -> bool {
        self.open.lock().get(&request).and_then(|open| open.made_at).is_some_and(|at| at >= then)
    }

    /// Whether a request should be offered now, or `None` if it never should again. A refusal ends the wait
    /// and not the offers, since that builder may yet have room, and another may take it. Blocks.
    pub(super) fn is_due(&self, made: &Made) -> Option<bool> {
        let has_refused = || {
            let open = self.open.lock();
            let mut heard = open.get(&made.request.id()).into_iter().flat_map(|open| open.builders.values());
            heard.any(|heard| heard.stages.values().any(|stage| matches!(stage, Stage::Refused(_))))
        };
        (!self.is_done(made)).then(|| has_refused() || !self.is_settled(made))
    }

    /// Whether some answer is still needed for a verdict. Blocks.
    pub(super) fn is_awaited(&self, made: &Made) -> bool {
        !self.is_done(made) && !self.is_settled(made)
    }

    /// Whether no answer is needed and every output is decided. Once it is done, it stays so.
    pub(super) fn is_done(&self, made: &Made) -> bool {
        let id = made.request.id();
        if self.open.lock().get(&id).is_none_or(|open| open.is_done) {
            return true;
        }
        let is_done = self.is_decided(made) && self.is_settled(made);
        self.open.lock().get_mut(&id).into_iter().for_each(|open| open.is_done = is_done);
        is_done
    }

    pub(super) fn is_settled(&self, made: &Made) -> bool {
        self.progress(made.request.id()).is_ok_and(|progress| progress.settled)
    }

    /// Whether each output is accepted or disputed, as far as it has a path, and each flake is accepted.
    pub(super) fn is_decided(&self, made: &Made) -> bool {
        self.parts.logs.read(|trust, db| {
            let status = |out| trust.verdict(out, db).map(|verdict| verdict.status());
            made.outputs
                .iter()
                .flatten()
                .all(|out| matches!(status(out), Ok(Status::Accepted | Status::Disputed)))
                && made.request.flakes.iter().all(|job| flakes::is_accepted(trust, db, job).unwrap_or(false))
        })
    }
}

/// Whether a flake's job has ended at a builder that did not evaluate it.
pub(super) fn needs_derivations(stage: &Stage) -> bool {
    matches!(stage, Stage::Refused(reason) | Stage::Ended { problem: Some(reason), .. } if is_unevaluated(reason))
}
