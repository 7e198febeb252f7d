//! What verdicts are computed from.

use std::sync::Arc;

use super::{CacheSignature, Computed, PrunedResult, PrunedVote};
use crate::{
    KeyId, ReadError, limits,
    nix::{AddressCheck, Digest},
    record::{Attestation, Contents, Mapping, Output, Revocation},
};

/// A set of verified entries, on disk or in memory.
pub trait Evidence {
    /// The attestations of outputs with this hash part: each signer's [`Ration`], in any order.
    fn votes(&self, out: Digest) -> Result<Vec<Vote>, ReadError>;

    /// The position of the signer's first retraction of its entry at `position`.
    fn retraction(&self, signer: KeyId, position: u64) -> Result<Option<u64>, ReadError>;

    /// What is known against a key.
    fn standing(&self, signer: KeyId) -> Result<Standing, ReadError>;

    /// The verified signatures of binary caches on paths with this hash part, at most one of each key.
    fn signatures(&self, _out: Digest) -> Result<Vec<CacheSignature>, ReadError> {
        Ok(Vec::new())
    }

    /// What the holder of this evidence last computed from the bytes of the path with this hash part.
    fn computed(&self, _out: Digest) -> Result<Option<Computed>, ReadError> {
        Ok(None)
    }

    /// The votes on outputs with this hash part that the holder has pruned. Any that [`Self::votes`] gives
    /// too are held again.
    fn pruned(&self, _out: Digest) -> Result<Vec<PrunedVote>, ReadError> {
        Ok(Vec::new())
    }

    /// The pruned votes on outputs that have this hash part as their `$cas`, or for one of their sources.
    fn pruned_behind(&self, _digest: Digest) -> Result<Vec<PrunedVote>, ReadError> {
        Ok(Vec::new())
    }
}

/// Bounds what one signer can make a verdict read: its first
/// [`VOTES_PER_SIGNER`](limits::VOTES_PER_SIGNER) entries on a subject, as far as they fit in
/// [`ENTRY_BYTES`](limits::ENTRY_BYTES) together.
#[derive(Debug, Default)]
pub struct Ration {
    signer: Option<KeyId>,
    entries: usize,
    bytes: usize,
}

impl Ration {
    /// Whether the next entry is within the bound. Entries must come by signer, in log order.
    pub fn takes(&mut self, signer: KeyId, bytes: usize) -> bool {
        if self.signer != Some(signer) {
            *self = Self { signer: Some(signer), ..Self::default() };
        }
        (self.entries, self.bytes) = (self.entries + 1, self.bytes.saturating_add(bytes));
        !self.is_spent(signer)
    }

    /// Whether an entry of this signer has been refused, so that all later ones will be.
    pub fn is_spent(&self, signer: KeyId) -> bool {
        self.signer == Some(signer)
            && (self.entries > limits::VOTES_PER_SIGNER || self.bytes > limits::ENTRY_BYTES)
    }
}

/// What is known against a key.
#[derive(Debug, Clone, Default)]
pub struct Standing {
    /// Whether it is proven to have forked its log.
    pub convicted: bool,
    /// Its revocations, with their positions.
    pub revocations: Vec<(u64, Revocation)>,
}

/// One output of one attestation.
#[derive(Debug, Clone)]
pub struct Vote {
    signer: KeyId,
    position: u64,
    attestation: Arc<Attestation>,
    output: usize,
}

impl Vote {
    /// The attestation's vote on the output with this hash part, if it has one.
    pub fn new(signer: KeyId, position: u64, attestation: Arc<Attestation>, out: Digest) -> Option<Self> {
        let output = attestation.outputs.iter().position(|output| output.contents.out().digest() == out)?;
        Some(Self { signer, position, attestation, output })
    }

    /// Who signed it.
    pub fn signer(&self) -> KeyId {
        self.signer
    }

    /// Where it stands in the signer's log.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The whole attestation.
    pub fn attestation(&self) -> &Attestation {
        &self.attestation
    }

    /// The output voted on.
    pub fn output(&self) -> &Output {
        &self.attestation.outputs[self.output]
    }

    /// What the vote says of it.
    pub fn contents(&self) -> &Contents {
        &self.output().contents
    }

    /// The inputs that must be deeply accepted for this vote to count deeply.
    ///
    /// A fixed output needs none: its path names its contents, whatever fetched them. No address
    /// fits an input-addressed path, so a liar cannot claim this. A floating output has an address
    /// too, but its derivation did not choose it. Nor does an input need a verdict if it is its own `$cas`.
    pub(super) fn inputs_to_check(&self) -> impl Iterator<Item = &Mapping> {
        let Output { contents, ca, .. } = self.output();
        let fixed = self.attestation.floating.is_none()
            && contents.references.is_empty()
            && ca.as_ref().is_some_and(|ca| ca.check(&contents.info()) != AddressCheck::Wrong);
        let inputs = if fixed { &[][..] } else { &self.attestation.inputs };
        inputs.iter().filter(|input| input.cas_digest() != input.path().digest())
    }
}

impl From<&Vote> for PrunedVote {
    fn from(vote: &Vote) -> Self {
        Self { signer: vote.signer, position: vote.position, result: PrunedResult::of(vote.contents()) }
    }
}
