//! What an honest node keeps over a crash.

use std::collections::BTreeMap;

use attest_protocol::{
    KeyId,
    log::{Checkpoint, Fork, Hash, Head, Log},
    sync::{Extent, Holdings, Tip},
    trust::{CacheSignature, Ledger, MemoryLog, Policy, Trust},
};

use crate::Must;

pub(super) struct Disk {
    pub logs: BTreeMap<KeyId, MemoryLog>,
    pub extents: BTreeMap<KeyId, Extent>,
    pub forks: BTreeMap<KeyId, Fork>,
    pub ledger: Ledger,
    pub trust: Trust,
    pub is_restored: bool,
    signatures: Vec<CacheSignature>,
}

impl Disk {
    pub(super) fn new(policy: Policy) -> Self {
        let (logs, extents, forks, ledger, signatures) = Default::default();
        let trust = Trust::new(policy, &Ledger::default()).must("apply the policy");
        Self { logs, extents, forks, ledger, trust, is_restored: false, signatures }
    }

    /// Loses every log, as after a restore of the settings and keys. The cache is asked again at once.
    pub(super) fn restore(&mut self) {
        let old = std::mem::replace(self, Self::new(self.trust.policy().clone()));
        old.signatures.into_iter().for_each(|signature| self.add_signature(signature));
        self.is_restored = true;
    }

    pub(super) fn add_signature(&mut self, signature: CacheSignature) {
        self.ledger.add_signature(signature.clone());
        self.signatures.push(signature);
    }

    pub(super) fn tips(&self) -> Vec<Tip> {
        self.trust.signers().filter_map(|signer| self.tip(signer.key.id())).collect()
    }

    pub(super) fn size(&self, signer: KeyId) -> u64 {
        self.head(signer).map_or(0, Head::size)
    }

    pub(super) fn extent(&self, signer: KeyId) -> Extent {
        self.extents.get(&signer).cloned().unwrap_or_default()
    }

    /// The largest checkpoint that it has seen of a log.
    pub(super) fn checkpoint(&self, signer: KeyId) -> Option<Checkpoint> {
        let ahead = self.extents.get(&signer).and_then(Extent::largest);
        ahead.or(self.head(signer).map(Head::checkpoint)).cloned()
    }

    fn head(&self, signer: KeyId) -> Option<&Head> {
        self.logs.get(&signer)?.head()
    }
}

impl Holdings for Disk {
    fn tip(&self, signer: KeyId) -> Option<Tip> {
        let convicted = self.trust.signer(signer)?.convicted;
        Some(Tip { signer, size: self.size(signer), root: self.head(signer).and_then(Head::root), convicted })
    }

    fn root_at(&self, signer: KeyId, size: u64) -> Option<Hash> {
        self.logs.get(&signer)?.head_at(size).must("read a log")?.root()
    }

    fn has_room(&self, _: KeyId) -> bool {
        true
    }
}
