//! Accepted floating outputs, under the two names by which Nix asks for them. All of it blocks.

use attest_protocol::{
    nix::{Digest, NarHash, StorePath},
    record::{Attestation, Floating},
};

use super::Catalog;
use crate::{db::Name, verdicts::floating::floating_votes};

impl Catalog {
    /// The path of an output, by the hash of its derivation.
    pub(crate) fn realised_by_hash(&self, hash: NarHash, output: &str) -> Option<StorePath> {
        // Only the resolved hash covers which paths floating inputs had. Nix asks by it after a miss.
        let deep = self.logs.read(|trust, _| trust.policy().deep());
        self.realised(Floating::key(hash), output, |names| {
            names.resolved_hash == hash || (names.hash == hash && !deep)
        })
    }

    /// The path of an output, by its resolved derivation.
    pub(crate) fn realised_by_derivation(&self, drv: &StorePath, output: &str) -> Option<StorePath> {
        self.realised(drv.digest(), output, |names| names.resolved == *drv)
    }

    fn realised(&self, key: Digest, output: &str, fits: impl Fn(&Floating) -> bool) -> Option<StorePath> {
        let fits = |attestation: &Attestation| attestation.floating.as_ref().is_some_and(&fits);
        let info = self.logs.read(|trust, db| {
            let votes = floating_votes(db, (Name::Realised, key), output, fits).ok()?;
            trust.realised(votes, db).ok()?.accepted_bytes()
        })?;
        let served = self.servable(info.path.digest()).ok()??;
        served.info().same_bytes(&info).then_some(info.path)
    }
}
