//! What flakes add to requests: when a job needs no more answers, and lending what was evaluated.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use attest_protocol::{
    KeyId,
    nix::{PathInfo, StorePath},
    record::Entry,
    request::{Job, Stage},
    trust::{Status, Trust},
};

use super::Requests;
use crate::{
    contents, limits,
    storage::{Name, Storage},
};

impl Requests {
    /// The closure of those derivations that this node has attested an evaluation to, and still
    /// holds. Peers may then fetch its paths. Blocks.
    pub(crate) fn lend(&self, mut drvs: Vec<StorePath>) -> Result<Vec<PathInfo>> {
        let (book, nix) = (&self.parts.book, &self.parts.nix);
        drvs.retain(|drv| {
            let mut own = book.storage().named(Name::Evaluated, drv.digest(), |signer| book.is_own(signer)).flatten();
            own.any(|found| matches!(found.entry, Entry::Evaluation(it) if it.outcome.package().is_some_and(|package| package.drv == *drv)))
        });
        let missing = nix.missing(&drvs)?;
        drvs.retain(|drv| !missing.contains(drv));
        let mut closure = nix.closure(&drvs)?;
        ensure!(
            closure.len() <= limits::CLOSURE_PATHS,
            "the closure is over {} paths",
            limits::CLOSURE_PATHS
        );
        for info in &mut closure {
            info.ca = contents::own_address(info, &nix.real(&info.path));
            self.lent.lock().put(info.path.clone(), info.clone());
        }
        Ok(closure)
    }
}

/// The operators worth waiting for, or `None` if the job is settled. `idle` keys are known not to build.
pub(super) fn awaited<'a>(
    trust: &'a Trust,
    storage: &Storage,
    job: &Job,
    answers: &[(KeyId, &Stage)],
    idle: &BTreeSet<KeyId>,
) -> Result<Option<BTreeSet<&'a str>>> {
    let voters = trust.signers().filter(|signer| signer.can_vote() && !idle.contains(&signer.key.id()));
    let keys: Vec<(KeyId, &str)> =
        voters.filter_map(|signer| Some((signer.key.id(), signer.operator.as_deref()?))).collect();
    if keys.is_empty() {
        // No answer can count, so all that is left to report is how it went.
        let done = !answers.is_empty() && answers.iter().all(|(_, stage)| stage.is_final());
        return Ok((!done).then(BTreeSet::new));
    }
    let stage_of = |key: KeyId| answers.iter().find(|(from, _)| *from == key).map(|(_, stage)| *stage);
    // A builder's word that it has ended can come before its entries do.
    let working = |key| match stage_of(key) {
        Some(Stage::Ended { log_size, .. }) => storage.log(key).size() < *log_size,
        stage => stage.is_some_and(|stage| !stage.is_final()),
    };
    let keys_of =
        |operator: &'a str| keys.iter().filter(move |(_, name)| *name == operator).map(|(key, _)| *key);
    let operators = || keys.iter().map(|(_, operator)| *operator);
    let is_awaited = |operator: &&'a str| {
        keys_of(operator).any(working) || keys_of(operator).all(|key| stage_of(key).is_none())
    };
    let awaited: BTreeSet<&str> = operators().filter(is_awaited).collect();

    let refused = |key| matches!(stage_of(key), Some(Stage::Refused(_)));
    let willing: BTreeSet<&str> = operators().filter(|operator| !keys_of(operator).all(refused)).collect();
    let lost = keys.iter().any(|(key, _)| refused(*key))
        && !trust.policy().rules().any(|rule| rule.is_met(&willing));
    Ok((!awaited.is_empty() && !lost && !is_accepted(trust, storage, job)?).then_some(awaited))
}

/// Whether every evaluation that a job asks for is accepted, and every output that they name.
fn is_accepted(trust: &Trust, storage: &Storage, job: &Job) -> Result<bool> {
    // The rest of a closure is known only to builders, so only their word ends such a job.
    if job.closure {
        return Ok(false);
    }
    for answer in trust.answers(&job.question, storage)? {
        let Some(outcome) = answer.outcome else { return Ok(false) };
        for out in outcome.package().into_iter().flat_map(|package| package.outputs.values()) {
            let Some(out) = out else { return Ok(false) };
            if trust.verdict(out, storage)?.status() != Status::Accepted {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
