//! Writing proofs, and checking them with no node.

use std::{collections::BTreeSet, path::Path};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    limits::PROOF_BYTES,
    log::Log,
    nix::StorePath,
    trust::{Policy, Proof, Trust},
};
use serde::{Deserialize, Serialize};

use super::{OutputReport, Reporter, Subject, output::spell, report};
use crate::files;

/// What a proof shows under one policy.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ProofReport {
    /// The verdict on each output that it is for.
    pub results: Vec<OutputReport>,
    /// Each signer, with the size that its log had. The proof says nothing of later entries.
    pub checkpoints: Vec<(String, u64)>,
}

/// Checks a proof file against a policy.
pub fn verify_proof(file: &Path, policy: Policy, deep: bool) -> Result<ProofReport> {
    let bytes = files::read(file, PROOF_BYTES as u64)?;
    let invalid = || format!("{} is not a valid proof", file.display());
    let proof = Proof::parse(&bytes).with_context(invalid)?;
    let ledger = proof.verify().with_context(invalid)?;
    ensure!(!proof.targets().is_empty(), "{}: it names no output", invalid());
    let trust = Trust::new(policy, &ledger)?;
    let subject = |out: &StorePath| Subject { out: Some(out.clone()), ..Subject::default() };
    let results = proof.targets().iter().map(|out| report(&trust, &ledger, subject(out), deep));
    let checkpoints =
        proof.checkpoints().into_iter().map(|point| (spell(&trust, point.signer()), point.size()));
    Ok(ProofReport { results: results.collect::<Result<_, _>>()?, checkpoints: checkpoints.collect() })
}

impl Reporter {
    /// A proof file with every entry that this node has on the targets.
    pub(crate) fn proof(&self, targets: &[StorePath], deep: bool) -> Result<Vec<u8>> {
        let outs = self.outs(targets)?;
        self.book.read(|trust, storage| {
            let needed = trust.needed_entries(&outs, deep || trust.policy().deep(), storage)?;
            ensure!(
                !needed.is_empty(),
                "no one has attested this, so there is nothing to prove; see `attest submit`"
            );
            let page =
                |&(signer, position)| storage.log(signer).page(position, 1)?.context("an entry is missing");
            let pages = needed.iter().map(page).collect::<Result<_>>()?;
            let signers: BTreeSet<_> = needed.iter().map(|(signer, _)| *signer).collect();
            let forks =
                signers.into_iter().filter_map(|signer| storage.log(signer).fork().cloned()).collect();
            Ok(Proof::new(outs, pages, forks).to_bytes()?)
        })
    }
}
