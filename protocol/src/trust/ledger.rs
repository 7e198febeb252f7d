//! Logs and evidence held in memory, for checking proofs and for simulation.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use super::{Ballot, CacheSignature, Computed, Evaluations, Evidence, Ration, Standing, Vote};
use crate::{
    KeyId, ReadError,
    log::{Extension, Fork, Hash, Head, Log},
    nix::Digest,
    record::{Attestation, Entry, Evaluation},
};

/// Entries by position, each with its length.
type Filed<T> = BTreeMap<u64, (usize, T)>;

/// A set of entries. They may be added in any order, and more than once.
#[derive(Debug, Clone, Default)]
pub struct Ledger {
    votes: BTreeMap<(Digest, KeyId), Filed<Arc<Attestation>>>,
    evaluations: BTreeMap<(Digest, Digest, KeyId), Filed<Evaluation>>,
    retractions: BTreeMap<(KeyId, u64), u64>,
    standings: BTreeMap<KeyId, Standing>,
    signatures: BTreeMap<Digest, BTreeMap<KeyId, CacheSignature>>,
    computed: BTreeMap<Digest, Computed>,
}

impl Ledger {
    /// Adds an entry that is known to stand at `position` in the signer's log.
    pub fn add(&mut self, signer: KeyId, position: u64, entry: &[u8]) {
        match Entry::parse(entry) {
            Ok(Entry::Attestation(attestation)) => {
                let attestation = Arc::new(attestation);
                for output in &attestation.outputs {
                    let votes = self.votes.entry((output.contents.out().digest(), signer)).or_default();
                    votes.insert(position, (entry.len(), attestation.clone()));
                }
            }
            Ok(Entry::Evaluation(evaluation)) => {
                for anchor in evaluation.flake.anchors() {
                    let filed = self.evaluations.entry((anchor, evaluation.attribute.digest(), signer));
                    filed.or_default().insert(position, (entry.len(), evaluation.clone()));
                }
            }
            Ok(Entry::Retraction(retraction)) if retraction.position < position => {
                let first = self.retractions.entry((signer, retraction.position)).or_insert(position);
                *first = position.min(*first);
            }
            Ok(Entry::Revocation(revocation)) => {
                let revocations = &mut self.standings.entry(signer).or_default().revocations;
                if let Err(index) = revocations.binary_search_by_key(&position, |(at, _)| *at) {
                    revocations.insert(index, (position, revocation));
                }
            }
            _ => {}
        }
    }

    /// Adds a cache's signature, in place of that key's earlier one for the same hash part.
    pub fn add_signature(&mut self, signature: CacheSignature) {
        self.signatures.entry(signature.info().path.digest()).or_default().insert(signature.key(), signature);
    }

    /// Adds what was computed from a path's bytes, in place of an earlier result.
    pub fn add_computed(&mut self, computed: Computed) {
        self.computed.insert(computed.contents().out().digest(), computed);
    }

    /// Adds a conviction.
    pub fn convict(&mut self, fork: &Fork) {
        self.standings.entry(fork.signer()).or_default().convicted = true;
    }
}

impl Evidence for Ledger {
    fn votes(&self, out: Digest) -> Result<Vec<Vote>, ReadError> {
        let mut votes = Vec::new();
        for ((_, signer), entries) in self.votes.range((out, KeyId([0; 32]))..=(out, KeyId([0xff; 32]))) {
            votes.extend(rationed(*signer, entries).filter_map(|(position, attestation)| {
                Vote::new(*signer, position, attestation.clone(), out)
            }));
        }
        Ok(votes)
    }

    fn retraction(&self, signer: KeyId, position: u64) -> Result<Option<u64>, ReadError> {
        Ok(self.retractions.get(&(signer, position)).copied())
    }

    fn standing(&self, signer: KeyId) -> Result<Standing, ReadError> {
        Ok(self.standings.get(&signer).cloned().unwrap_or_default())
    }

    fn signatures(&self, out: Digest) -> Result<Vec<CacheSignature>, ReadError> {
        Ok(self.signatures.get(&out).into_iter().flat_map(BTreeMap::values).cloned().collect())
    }

    fn computed(&self, out: Digest) -> Result<Option<Computed>, ReadError> {
        Ok(self.computed.get(&out).cloned())
    }
}

impl Evaluations for Ledger {
    fn evaluations(&self, flake: Digest, attribute: Digest) -> Result<Vec<Ballot>, ReadError> {
        let [first, last] = [0, 0xff].map(|byte| (flake, attribute, KeyId([byte; 32])));
        let mut ballots = Vec::new();
        for (&(.., signer), entries) in self.evaluations.range(first..=last) {
            ballots.extend(rationed(signer, entries).map(|(position, it)| Ballot {
                signer,
                position,
                evaluation: it.clone(),
            }));
        }
        Ok(ballots)
    }
}

fn rationed<T>(signer: KeyId, filed: &Filed<T>) -> impl Iterator<Item = (u64, &T)> {
    let mut ration = Ration::default();
    filed.iter().map_while(move |(at, (bytes, it))| ration.takes(signer, *bytes).then_some((*at, it)))
}

/// One log in memory.
#[derive(Debug, Clone, Default)]
pub struct MemoryLog {
    head: Option<Head>,
    entries: Vec<Vec<u8>>,
    nodes: BTreeMap<(u8, u64), Hash>,
}

impl MemoryLog {
    /// Appends an extension that was made for this log as it is now.
    pub fn extend(&mut self, extension: &Extension) {
        if extension.start() == self.entries.len() as u64 {
            self.entries.extend(extension.entries().map(|(_, entry)| entry.to_vec()));
            self.nodes.extend(extension.nodes().map(|node| ((node.level, node.index), node.hash)));
            self.head = Some(extension.head());
        }
    }
}

impl Log for MemoryLog {
    fn head(&self) -> Option<&Head> {
        self.head.as_ref()
    }

    fn entries(&self, range: Range<u64>, mut bytes: usize) -> Result<Vec<Vec<u8>>, ReadError> {
        let wanted = self.entries.get(range.start as usize..range.end as usize).unwrap_or_default();
        let fits = |entry: &&Vec<u8>| bytes.checked_sub(entry.len()).map(|left| bytes = left).is_some();
        Ok(wanted.iter().take_while(fits).cloned().collect())
    }

    fn node(&self, level: u8, index: u64) -> Result<Option<Hash>, ReadError> {
        Ok(self.nodes.get(&(level, index)).copied())
    }
}
