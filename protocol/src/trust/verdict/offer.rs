//! What a verdict lets a node serve, and what builds say of a cache's bytes.

use super::{Agreement, Verdict};
use crate::{
    nix::PathInfo,
    trust::{CacheSignature, Confirmation},
};

/// Bytes that may be served.
#[derive(Debug, Clone, Copy)]
pub enum Offer<'a> {
    /// They have a quorum. Under `deep = true` they must be deeply accepted too.
    Accepted(&'a Agreement<'a>),
    /// They have none, and the policy takes the first cache's word for them.
    Unconfirmed(&'a CacheSignature),
}

impl Offer<'_> {
    /// The path, NAR hash, size and references.
    pub fn info(&self) -> &PathInfo {
        match self {
            Self::Accepted(result) => result.info(),
            Self::Unconfirmed(signature) => signature.info(),
        }
    }
}

impl Verdict<'_> {
    /// The bytes that may be served, if any. Contradicted bytes never are, even on a quorum of caches.
    pub fn offer(&self) -> Option<Offer<'_>> {
        let unconfirmed = || {
            let (_, first) = self.signatures.first().filter(|_| self.serves_unconfirmed)?;
            self.is_unopposed(Some(first.info())).then_some(Offer::Unconfirmed(first))
        };
        let offer = self.accepted_bytes().map(Offer::Accepted).or_else(unconfirmed)?;
        match self.confirm(offer.info()) {
            Confirmation::Reproduced => Some(offer),
            Confirmation::Contradicted => None,
            // Lost entries may have been the contradiction.
            _ => self.lost.is_empty().then_some(offer),
        }
    }

    /// What the counted builds say of the first cache's bytes, if a cache has signed any. Where other
    /// caches' bytes are accepted and contradicted, that is the answer, since it withholds the path.
    pub fn confirmation(&self) -> Option<Confirmation> {
        let (_, first) = self.signatures.first()?;
        let accepted = self.accepted_bytes().map(|result| self.confirm(result.info()));
        Some(accepted.filter(|it| *it == Confirmation::Contradicted).unwrap_or(self.confirm(first.info())))
    }

    fn confirm(&self, bytes: &PathInfo) -> Confirmation {
        let gave = |result: &Agreement| result.info.same_bytes(bytes) && !result.built.is_empty();
        if self.results.iter().any(gave) || self.absent_for(bytes).any(|vote| !vote.is_set_aside) {
            return Confirmation::Reproduced;
        }
        let mut built = self.rivals(Some(bytes));
        built.retain(|rival| rival.builds > 0);
        match built.len() {
            0 => Confirmation::Unconfirmed,
            _ if built.iter().any(|rival| rival.builds > 1) => Confirmation::Contradicted,
            1 => Confirmation::Differing,
            _ => Confirmation::Unreproducible,
        }
    }
}
