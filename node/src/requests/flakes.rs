//! What flakes add to requests: when a job needs no more answers, and lending what was evaluated.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use attest_protocol::{
    KeyId,
    nix::{PathInfo, StorePath},
    record::Entry,
    request::{Job, Stage},
    trust::{Evidence, Status, Trust},
};

use super::{LentTo, Requests};
use crate::{
    base::limits,
    contents,
    db::{Db, Name},
};

impl Requests {
    /// Ends all loans. Peers that still may have them ask again.
    pub(crate) fn recall_lent(&self) {
        self.lent.lock().clear();
    }

    /// The closure of those derivations that this node has a standing evaluation to, and still
    /// holds. Peers may then fetch its paths. Blocks.
    pub(crate) fn lend(&self, mut drvs: Vec<StorePath>) -> Result<Vec<PathInfo>> {
        let (logs, nix) = (&self.parts.logs, &self.parts.nix);
        drvs.retain(|drv| {
            let own = logs.db().named(Name::Evaluated, drv.digest(), |signer| logs.is_own(signer));
            own.flatten().any(|found| {
                let Entry::Evaluation(evaluation) = found.entry else { return false };
                evaluation.outcome.package().is_some_and(|package| package.drv == *drv)
                    && matches!(logs.db().retraction(found.signer, found.position), Ok(None))
            })
        });
        let drvs = nix.present(drvs)?;
        let mut closure = nix.closure(&drvs)?;
        ensure!(
            closure.len() <= limits::CLOSURE_PATHS,
            "the closure is over {} paths",
            limits::CLOSURE_PATHS
        );
        for info in &mut closure {
            info.ca = contents::own_address(info, &nix.real(&info.path));
            self.lent.lock().put(info.path.clone(), (info.clone(), LentTo::Anyone));
        }
        Ok(closure)
    }
}

/// The operators worth waiting for, or `None` if the job is settled. `idle` keys are known not to build.
pub(super) fn awaited<'a>(
    trust: &'a Trust,
    db: &Db,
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
        Some(Stage::Ended { log_size, .. }) => db.log(key).size() < *log_size,
        stage => stage.is_some_and(|stage| !stage.is_final()),
    };
    let keys_of =
        |operator: &'a str| keys.iter().filter(move |(_, name)| *name == operator).map(|(key, _)| *key);
    let operators = || keys.iter().map(|(_, operator)| *operator);
    let is_awaited = |operator: &&'a str| {
        keys_of(operator).any(working) || keys_of(operator).all(|key| stage_of(key).is_none())
    };
    let awaited: BTreeSet<&str> = operators().filter(is_awaited).collect();

    let having = |fits: &dyn Fn(&Stage) -> bool| -> BTreeSet<&str> {
        let fits = |key| stage_of(key).is_some_and(fits) && !working(key);
        operators().filter(|operator| keys_of(operator).any(fits)).collect()
    };
    let succeeded = having(&|stage| matches!(stage, Stage::Ended { problem: None, .. }));
    let failed = having(&|stage| matches!(stage, Stage::Ended { problem: Some(_), .. }));
    let refused = having(&|stage| matches!(stage, Stage::Refused(_)));
    // One bad package is a problem of the whole job, so those at work on the others are heard out.
    let is_busy = keys.iter().any(|(key, _)| working(*key));
    let is_enough = |operators: &BTreeSet<&str>| trust.policy().rules().any(|rule| rule.is_met(operators));
    let hopeful = &awaited | &succeeded;
    let hopeful = if is_busy { &hopeful | &failed } else { hopeful };
    let lost = failed.len() + refused.len() > 0 && !is_enough(&hopeful);
    // The rest of a closure is known only to builders, so it takes their word too.
    let whole = !job.closure || trust.policy().rules().next().is_some_and(|main| main.is_met(&succeeded));
    let settled = awaited.is_empty() || lost || (whole && is_accepted(trust, db, job)?);
    Ok((!settled).then_some(awaited))
}

/// Whether every evaluation that a job asks for is accepted, and every output that they name.
pub(super) fn is_accepted(trust: &Trust, db: &Db, job: &Job) -> Result<bool> {
    for answer in trust.answers(&job.question, db)? {
        let Some(outcome) = answer.outcome else { return Ok(false) };
        for out in outcome.package().into_iter().flat_map(|package| package.outputs.values()) {
            let Some(out) = out else { return Ok(false) };
            if trust.verdict(out, db)?.status() != Status::Accepted {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
