//! A verdict's evidence in one file, to be judged offline under the reader's own policy.
//!
//! A proof shows that its entries are in their signers' logs. It cannot show what its maker left
//! out or what came later: dissent, a retraction, a revocation.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{CacheSignature, Evidence, Ledger, Trust};
use crate::{
    DecodeError, KeyId, ReadError,
    codec::{self, bounded},
    flake::Question,
    limits,
    log::{Checkpoint, Fork, Page},
    nix::StorePath,
};

const MAGIC: &[u8] = b"attest proof\0";
const VERSION: u8 = 1;

/// Outputs, with entries that bear on them. Nothing in it is believed until [`Proof::verify`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    #[serde(deserialize_with = "bounded::<_, _, { limits::DEEP_PATHS }>")]
    targets: Vec<StorePath>,
    #[serde(deserialize_with = "bounded::<_, _, { limits::PROOF_PAGES }>")]
    pages: Vec<Page>,
    #[serde(deserialize_with = "bounded::<_, _, { limits::SIGNERS }>")]
    forks: Vec<Fork>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(deserialize_with = "bounded::<_, _, { limits::QUESTIONS }>")]
    questions: Vec<Question>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(deserialize_with = "bounded::<_, _, { limits::PROOF_PAGES }>")]
    signatures: Vec<CacheSignature>,
}

impl Proof {
    /// A proof for `targets`, from pages that hold their [`Trust::needed_entries`].
    pub fn new(targets: Vec<StorePath>, pages: Vec<Page>, forks: Vec<Fork>) -> Self {
        Self { targets, pages, forks, questions: Vec::new(), signatures: Vec::new() }
    }

    /// The same for flake attributes too, from pages that hold their [`Trust::needed_evaluations`]
    /// and the entries on the outputs that those name.
    #[must_use]
    pub fn with_questions(self, questions: Vec<Question>) -> Self {
        Self { questions, ..self }
    }

    /// The same with caches' signatures on its outputs.
    #[must_use]
    pub fn with_signatures(self, signatures: Vec<CacheSignature>) -> Self {
        Self { signatures, ..self }
    }

    /// The file's bytes. Fails for a proof that [`Proof::parse`] would refuse.
    pub fn to_bytes(&self) -> Result<Vec<u8>, DecodeError> {
        let bytes = [MAGIC, &[VERSION], &codec::encode(self)].concat();
        Self::parse(&bytes).map(|_| bytes)
    }

    /// Reads a proof file.
    pub fn parse(bytes: &[u8]) -> Result<Self, DecodeError> {
        if bytes.len() > limits::PROOF_BYTES {
            return Err(DecodeError(format!("the proof is over the limit of {} bytes", limits::PROOF_BYTES)));
        }
        let proof: Self = match bytes.strip_prefix(MAGIC) {
            Some([VERSION, body @ ..]) => codec::decode(body)
                .map_err(|error| DecodeError(format!("the proof is damaged or cut short: {error}")))?,
            Some([version, ..]) => {
                return Err(DecodeError(format!(
                    "proof format version {version} is unknown; upgrade attest"
                )));
            }
            _ => return Err(DecodeError::new("this is not a proof; `attest proof export` makes one")),
        };
        // "Every target is accepted" must not be true merely because there is none.
        if proof.targets.is_empty() && proof.questions.is_empty() {
            return Err(DecodeError::new("the proof names no output"));
        }
        proof.questions.iter().try_for_each(Question::check).map(|()| proof)
    }

    /// The outputs that its maker meant it for. They are not signed.
    pub fn targets(&self) -> &[StorePath] {
        &self.targets
    }

    /// The flake attributes that its maker meant it for. They are not signed.
    pub fn questions(&self) -> &[Question] {
        &self.questions
    }

    /// The checkpoints that it rests on, each once, sorted by signer and size.
    pub fn checkpoints(&self) -> Vec<&Checkpoint> {
        let all = self.pages.iter().map(Page::checkpoint);
        let distinct: BTreeMap<_, _> = all.map(|at| ((at.signer(), at.size(), at.root()), at)).collect();
        distinct.into_values().collect()
    }

    /// Checks every page and signature, and gives the evidence for [`Trust::new`] and for verdicts.
    pub fn verify(&self) -> Result<Ledger, DecodeError> {
        let mut ledger = Ledger::default();
        let (mut roots, mut entries) = (BTreeMap::new(), BTreeMap::new());
        for (index, page) in self.pages.iter().enumerate() {
            let refuse = |problem: &dyn std::fmt::Display| {
                DecodeError(format!("page {} of the proof is not valid: {problem}", index + 1))
            };
            let page = page.clone().verify().map_err(|error| refuse(&error))?;
            let checkpoint = page.checkpoint();
            let (signer, root) = (checkpoint.signer(), checkpoint.root());
            let mut consistent = *roots.entry((signer, checkpoint.size())).or_insert(root) == root;
            for (position, entry) in page.entries() {
                let hash = blake3::hash(entry);
                consistent &= *entries.entry((signer, position)).or_insert(hash) == hash;
                ledger.add(signer, position, entry);
            }
            if !consistent {
                return Err(refuse(&format!("it contradicts an earlier page, so {signer} forked its log")));
            }
        }
        for signature in &self.signatures {
            if !signature.is_valid() {
                return Err(DecodeError(format!(
                    "a cache's signature on {} is not valid",
                    signature.info().path
                )));
            }
            ledger.add_signature(signature.clone());
        }
        self.forks.iter().for_each(|fork| ledger.convict(fork));
        Ok(ledger)
    }
}

impl Trust {
    /// The entries that an honest proof for `targets` holds: every vote, counted or not, with its
    /// retraction, and the revocations and rotations that bear on its signer. If `deep`, the same
    /// for all that those votes were built from.
    pub fn needed_entries<'a>(
        &self,
        targets: impl IntoIterator<Item = &'a StorePath>,
        deep: bool,
        evidence: &impl Evidence,
    ) -> Result<BTreeSet<(KeyId, u64)>, ReadError> {
        let mut next: Vec<StorePath> = targets.into_iter().cloned().collect();
        let mut seen: BTreeSet<StorePath> = next.iter().cloned().collect();
        let mut needed = BTreeSet::new();
        while let Some(path) = next.pop() {
            for vote in evidence.votes(path.digest())?.iter().filter(|vote| *vote.contents().out() == path) {
                let retraction = evidence.retraction(vote.signer(), vote.position())?;
                needed.extend(retraction.into_iter().chain([vote.position()]).map(|at| (vote.signer(), at)));
                for input in vote.inputs_to_check().map(|input| input.path()).filter(|_| deep) {
                    // Paths without votes add no entry, so made-up inputs cannot use up the limit.
                    if !seen.contains(input) && !evidence.votes(input.digest())?.is_empty() {
                        seen.insert(input.clone());
                        next.push(input.clone());
                    }
                }
                if seen.len() > limits::DEEP_PATHS {
                    let limit = limits::DEEP_PATHS;
                    return Err(ReadError(format!("the proof would be over the limit of {limit} paths")));
                }
            }
        }
        let revocations =
            self.revocations_behind(needed.iter().map(|(signer, _)| *signer).collect(), evidence)?;
        needed.extend(revocations);
        Ok(needed)
    }

    /// The revocations of these keys, and of every followed key that handed over to one of them.
    pub(super) fn revocations_behind(
        &self,
        mut keys: BTreeSet<KeyId>,
        evidence: &impl Evidence,
    ) -> Result<Vec<(KeyId, u64)>, ReadError> {
        // `Signer::predecessor` will not do: it is empty for a key that the policy lists itself,
        // and the reader's policy may list only the old one.
        let mut predecessors = BTreeMap::<KeyId, Vec<KeyId>>::new();
        for key in self.signers().map(|signer| signer.key.id()) {
            let standing = evidence.standing(key)?;
            for consent in standing.revocations.iter().filter_map(|(_, entry)| entry.successor.as_ref()) {
                predecessors.entry(consent.signer()).or_default().push(key);
            }
        }
        let mut next: Vec<KeyId> = keys.iter().copied().collect();
        let mut revocations = Vec::new();
        while let Some(key) = next.pop() {
            revocations.extend(evidence.standing(key)?.revocations.iter().map(|(at, _)| (key, *at)));
            next.extend(predecessors.remove(&key).into_iter().flatten().filter(|old| keys.insert(*old)));
        }
        Ok(revocations)
    }
}
