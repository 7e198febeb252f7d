//! Lending a builder a fixed output that its URL may no longer give.

use anyhow::Result;
use attest_protocol::{
    log::Hash,
    nix::{PathInfo, StorePath},
};
use libp2p::PeerId;

use super::{LentTo, Requests};
use crate::contents;

impl Requests {
    /// The description of a fixed output that an open request needs, if the store has it. Peers may then
    /// fetch it. Blocks.
    ///
    /// Only builders know what a flake needs. One that has a vote here is taken at its word, and gets
    /// nothing but a path whose hash it knows already.
    pub(crate) fn lend_fixed(
        &self,
        peer: PeerId,
        request: Hash,
        drv: &StorePath,
        path: StorePath,
    ) -> Result<Option<PathInfo>> {
        let (nix, logs) = (&self.parts.nix, &self.parts.logs);
        let made = self.open.lock().get(&request).map(|open| open.made.clone());
        let Some(made) = made.filter(|_| self.is_offered_to(peer)) else {
            return Ok(None);
        };
        let sent = logs.db().get::<PathInfo>(&[&request.0[..], &drv.digest().0].concat())?;
        let address = sent.and_then(|info| nix.derivation(&info.path).ok()?.fixed_address());
        let has_vote = |key| logs.read(|trust, _| trust.signer(key).is_some_and(|signer| signer.can_vote()));
        let is_believed =
            !made.request.flakes.is_empty() && self.key_of(peer).is_some_and(|key| has_vote(key.id()));
        if address.is_none() && !is_believed {
            return Ok(None);
        }
        let Some(info) = nix.registered(&[path])?.pop().map(|it| it.info) else { return Ok(None) };
        let address =
            address.or(info.ca.clone()).or_else(|| contents::own_address(&info, &nix.real(&info.path)));
        if address.is_none_or(|address| address.path(info.path.name(), &[]).as_ref() != Some(&info.path)) {
            return Ok(None);
        }
        self.lent.lock().get_or_insert(info.path.clone(), || (info.clone(), LentTo::Builders));
        Ok(Some(info))
    }
}
