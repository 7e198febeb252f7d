//! Accepted floating outputs, under the two names by which Nix asks for them.

use std::sync::Arc;

use attest_protocol::{
    ReadError,
    nix::{Digest, NarHash, Realisation, STORE_DIR, StorePath},
    record::{Attestation, Entry, Floating},
    trust::{Ration, Vote},
};

use super::Cache;
use crate::db::{Db, Name};

impl Cache {
    /// The file `realisations/sha256:HEX!OUTPUT.doi`. Blocks.
    pub(super) fn realisation_by_hash(&self, file: &str) -> Option<Vec<u8>> {
        let (hash, output) = hash_and_output(file)?;
        // Only the resolved hash covers which paths floating inputs had. Nix asks by it after a miss.
        let deep = self.parts.logs.read(|trust, _| trust.policy().deep());
        let path = self.realised(Floating::key(hash), output, |names| {
            names.resolved_hash == hash || (names.hash == hash && !deep)
        })?;
        Some(Realisation(&path).by_hash(hash, output, &self.parts.key))
    }

    /// The file `build-trace-v2/DERIVATION/OUTPUT.doi`. Blocks.
    pub(super) fn realisation_by_derivation(&self, drv: &str, file: &str) -> Option<Vec<u8>> {
        let drv: StorePath = format!("{STORE_DIR}/{drv}").parse().ok()?;
        let output = file.strip_suffix(".doi")?;
        let path = self.realised(drv.digest(), output, |names| names.resolved == drv)?;
        Realisation(&path).by_derivation(&drv, output, &self.parts.key).ok()
    }

    fn realised(&self, key: Digest, output: &str, fits: impl Fn(&Floating) -> bool) -> Option<StorePath> {
        let fits = |attestation: &Attestation| attestation.floating.as_ref().is_some_and(&fits);
        let info = self.parts.logs.read(|trust, db| {
            let votes = floating_votes(db, (Name::Realised, key), output, fits).ok()?;
            trust.realised(votes, db).ok()?.accepted_bytes()
        })?;
        let served = self.servable(info.path.digest()).ok()??;
        served.info().same_bytes(&info).then_some(info.path)
    }
}

pub(super) fn hash_and_output(file: &str) -> Option<(NarHash, &str)> {
    let (hash, output) = file.strip_suffix(".doi")?.split_once('!')?;
    Some((hash.parse().ok()?, output))
}

/// Each signer's first votes on one output, from the attestations that `fits` picks under a name.
pub(crate) fn floating_votes(
    db: &Db,
    (name, key): (Name, Digest),
    output: &str,
    fits: impl Fn(&Attestation) -> bool,
) -> Result<Vec<Vote>, ReadError> {
    let (mut votes, mut ration) = (Vec::new(), Ration::default());
    for found in db.named(name, key, |_| true) {
        let found = found?;
        if let Entry::Attestation(attestation) = found.entry
            && fits(&attestation)
            && let Some(made) = attestation.outputs.iter().find(|made| made.name == output)
            && ration.takes(found.signer, found.bytes)
        {
            let digest = made.contents.out().digest();
            votes.extend(Vote::new(found.signer, found.position, Arc::new(attestation), digest));
        }
    }
    Ok(votes)
}
