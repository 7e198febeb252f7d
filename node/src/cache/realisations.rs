//! Accepted floating outputs, under the two names by which Nix asks for them.

use std::sync::Arc;

use attest_protocol::{
    ReadError,
    limits::VOTES_PER_SIGNER,
    nix::{Digest, NarHash, Realisation, STORE_DIR, StorePath},
    record::{Attestation, Entry, Floating},
    trust::{Trust, Vote},
};

use super::Cache;
use crate::storage::{Name, Storage};

impl Cache {
    /// The file `realisations/sha256:HEX!OUTPUT.doi`. Blocks.
    pub(super) fn realisation_by_hash(&self, file: &str) -> Option<Vec<u8>> {
        let (hash, output) = file.strip_suffix(".doi")?.split_once('!')?;
        let hash: NarHash = hash.parse().ok()?;
        let path = self.realised(Floating::key(hash), output, |names| {
            names.hash == hash || names.resolved_hash == hash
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
        let contents = self.parts.book.read(|trust, storage| {
            let votes = floating_votes(trust, storage, (Name::Realised, key), output, fits).ok()?;
            trust.realised(votes, storage).ok()?.accepted().cloned()
        })?;
        let served = self.servable(contents.out().digest()).ok()??;
        (*served.contents() == contents).then(|| contents.out().clone())
    }
}

/// Each signer's first votes on one output, from the attestations that `fits` picks under a name.
pub(crate) fn floating_votes(
    trust: &Trust,
    storage: &Storage,
    (name, key): (Name, Digest),
    output: &str,
    fits: impl Fn(&Attestation) -> bool,
) -> Result<Vec<Vote>, ReadError> {
    let mut votes: Vec<Vote> = Vec::new();
    for found in storage.named(name, key, |signer| trust.signer(signer).is_some()) {
        let found = found?;
        let earlier = votes.iter().rev().take_while(|vote| vote.signer() == found.signer).count();
        if let Entry::Attestation(attestation) = found.entry
            && earlier < VOTES_PER_SIGNER
            && fits(&attestation)
            && let Some(made) = attestation.outputs.iter().find(|made| made.name == output)
        {
            let digest = made.contents.out().digest();
            votes.extend(Vote::new(found.signer, found.position, Arc::new(attestation), digest));
        }
    }
    Ok(votes)
}
