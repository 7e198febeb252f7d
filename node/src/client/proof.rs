//! Writing a proof's file, and checking one with no node.

use std::path::Path;

use anyhow::{Context, Result};
use attest_protocol::{
    limits::PROOF_BYTES,
    nix::StorePath,
    trust::{Policy, Proof, Trust},
};
use serde::{Deserialize, Serialize};

use crate::{
    base::files,
    verdicts::{OutputReport, Subject, Walks, evaluation, packages, report, spell},
};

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
    let trust = Trust::new(policy, &ledger)?;
    let subject = |out: &StorePath| Subject { out: Some(out.clone()), ..Subject::default() };
    let mut walks = Walks::default();
    let mut judge = |subject| report(&trust, &ledger, subject, deep, &mut walks);
    let results = proof.targets().iter().map(|out| judge(subject(out)));
    let mut results: Vec<_> = results.collect::<Result<_, _>>()?;
    for question in proof.questions() {
        let mut all = evaluation::found(&trust, &ledger, question)?;
        // Under `*`, what is surely no package is no part of the release, unless nothing else is.
        if all.iter().any(|found| found.package().is_some()) {
            all.retain(|found| found.outcome.is_none() || found.package().is_some());
        }
        for found in &all {
            let judge = |subject| Ok(judge(subject)?);
            results.extend(packages::reports(found, |subjects| subjects.into_iter().map(judge).collect())?);
        }
    }
    let checkpoints =
        proof.checkpoints().into_iter().map(|point| (spell(&trust, point.signer()), point.size()));
    Ok(ProofReport { results, checkpoints: checkpoints.collect() })
}

pub(super) fn write_proof(file: &Path, bytes: &[u8]) -> Result<()> {
    Proof::parse(bytes).context("the node stopped while sending the proof")?;
    match file.metadata() {
        Ok(found) if !found.is_file() => {
            std::fs::write(file, bytes).with_context(|| format!("cannot write {}", file.display()))
        }
        _ => files::replace(file, bytes, 0o644),
    }
}
