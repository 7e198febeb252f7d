//! What peers may have. All of it blocks.

use attest_protocol::{
    KeyId,
    nix::{NarHash, PathInfo, StorePath},
    trust::Evidence,
};

use super::Catalog;
use crate::{
    db::{Found, Name},
    home::config::Share,
};

impl Catalog {
    /// A version of a path that this node attested and stands by, or a source that such a one refers to.
    /// Under [`Share::Accepted`], also one that is served on the word of builders. What only caches signed
    /// may be private.
    pub(crate) fn shareable(&self, path: &StorePath, hash: NarHash, share: Share) -> Option<PathInfo> {
        let (logs, wanted) = (&self.logs, |info: &PathInfo| info.path == *path && info.nar_hash == hash);
        let attested =
            || self.own_votes(path, hash).into_iter().find_map(|(info, stands)| stands.then_some(info));
        let referred = || {
            let places = logs.db().places_naming(Name::Source, path.digest()).flatten();
            let own =
                places.filter(|(signer, position)| logs.is_own(*signer) && self.stands(*signer, *position));
            own.filter_map(|place| self.own_sources(place).ok()).find_map(|sources| {
                let from = &sources[sources.partition_point(|info| info.path < *path)..];
                from.iter().take_while(|info| info.path == *path).find(|info| wanted(info)).cloned()
            })
        };
        let served = || {
            let built = self.servable(path.digest()).ok()??.into_wanted();
            // Whoever takes an output back does not want it passed on under others' votes, nor as its `$cas`.
            let original =
                built.contents.as_ref().map_or_else(|| built.info.clone(), |contents| contents.info());
            let own = self.own_votes(&original.path, original.nar_hash);
            let is_taken_back = !own.is_empty() && own.iter().all(|(_, stands)| !stands);
            Some(built.info).filter(|info| wanted(info) && !built.signers.is_empty() && !is_taken_back)
        };
        attested().or_else(referred).or_else(|| (share == Share::Accepted).then(served)?)
    }

    /// Whether peers may have this node's log of a build. `unattested` decides if no entry tells of it.
    pub(crate) fn shares_log(&self, drv: &StorePath, unattested: bool) -> bool {
        let own = |name| {
            let found = self.logs.db().named(name, drv.digest(), |signer| self.logs.is_own(signer));
            let stands = |found: Result<Found, _>| found.is_ok_and(|it| self.stands(it.signer, it.position));
            found.map(stands).reduce(|one, other| one || other)
        };
        own(Name::Built).or_else(|| own(Name::Failed)).unwrap_or(unattested)
    }

    /// This node's votes for a version of a path, each with whether it stands.
    fn own_votes(&self, path: &StorePath, hash: NarHash) -> Vec<(PathInfo, bool)> {
        let mut votes = self.logs.db().votes(path.digest()).unwrap_or_default();
        votes.retain(|it| {
            self.logs.is_own(it.signer()) && (it.contents().out(), it.contents().nar_hash) == (path, hash)
        });
        votes
            .iter()
            .map(|vote| (vote.contents().info(), self.stands(vote.signer(), vote.position())))
            .collect()
    }

    /// Whether one of this node's entries is neither retracted nor revoked, as far as can be told.
    fn stands(&self, signer: KeyId, position: u64) -> bool {
        let (db, extent) = (self.logs.db(), self.logs.extent(signer));
        extent.held() == extent.known()
            && matches!(db.retraction(signer, position), Ok(None))
            && db
                .standing(signer)
                .is_ok_and(|it| it.revocations.iter().all(|(_, revocation)| position < revocation.keep))
    }
}
