//! Taking back what this node has signed. All of it blocks.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use attest_protocol::{
    flake::Question,
    nix::StorePath,
    record::{Outcome, Retraction},
    trust::{Evaluations, Evidence},
};

use super::{Logs, own::OwnLog};

/// Takes back every standing attestation of ours of these outputs. Returns their positions.
pub(crate) fn outputs(own: &OwnLog, logs: &Logs, outs: &[StorePath], reason: &str) -> Result<Vec<u64>> {
    let mut positions = Vec::new();
    for out in outs {
        for vote in logs.db().votes(out.digest())?.iter().filter(|vote| logs.is_own(vote.signer())) {
            let (signer, position) = (vote.signer(), vote.position());
            if logs.db().retraction(signer, position)?.is_none() {
                own.retract(signer, vec![Retraction { position, reason: reason.to_owned() }])?;
                positions.push(position);
            }
        }
    }
    let shown = outs
        .first()
        .map(|out| format!("; `attest query {out}` shows whose votes it has"))
        .unwrap_or_default();
    ensure!(!positions.is_empty(), "this node's key has no standing attestation of that{shown}");
    Ok(positions)
}

/// Takes back our standing evaluations of each place where Nix would look, and with `*` of their
/// members. Returns how many.
pub(crate) fn evaluations(own: &OwnLog, logs: &Logs, question: &Question, reason: &str) -> Result<usize> {
    let db = logs.db();
    let mut next = question.selector.candidates(&question.system);
    let (mut retractions, candidates) = (BTreeMap::<_, Vec<_>>::new(), next.clone());
    while let Some(attribute) = next.pop() {
        for ballot in db.ballots(&question.flake, &attribute)? {
            if !logs.is_own(ballot.signer) || db.retraction(ballot.signer, ballot.position)?.is_some() {
                continue;
            }
            let retraction = Retraction { position: ballot.position, reason: reason.to_owned() };
            retractions.entry(ballot.signer).or_default().push(retraction);
            if let Outcome::Other(names) = ballot.evaluation.outcome
                && question.selector.all
                && candidates.contains(&attribute)
            {
                next.extend(names.iter().map(|name| attribute.child(name)));
            }
        }
    }
    ensure!(
        !retractions.is_empty(),
        "this node's key has no standing evaluation of that; `attest query` with the same target shows whose votes it has"
    );
    let count = retractions.values().map(Vec::len).sum();
    retractions.into_iter().try_for_each(|(signer, all)| own.retract(signer, all))?;
    Ok(count)
}
