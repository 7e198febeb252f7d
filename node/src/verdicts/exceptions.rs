//! Finding the outputs in a closure that builds show to be unreproducible, so that no quorum can ever
//! form for them.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use attest_protocol::{
    nix::StorePath,
    text,
    trust::{Agreement, Confirmation, Status, Verdict},
};
use serde::{Deserialize, Serialize};

use super::{Reporter, diff::Cause};
use crate::base::limits;

/// Paths that the search for one output's cause visits.
const TRACED_PATHS: usize = 1;

/// An output whose builds differ, and what a rule that rests it on one operator would do.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Exception {
    /// The output. The rule would be for its name.
    pub path: StorePath,
    /// The operators whose builds differ.
    pub builders: Vec<String>,
    /// Whether those builds had different inputs, so that it may only inherit the difference.
    pub inherited: bool,
    /// The package rule that applies to it now, if any does.
    pub replaces: Option<String>,
    /// Why no rule is proposed for it.
    pub objection: Option<String>,
}

impl Reporter {
    /// Follows the references that counted votes name, so the targets need not be installed.
    pub(crate) fn exceptions(&self, targets: &[StorePath], operator: &str) -> Result<Vec<Exception>> {
        self.logs.read(|trust, _| match trust.able_operators() {
            able if able.contains(operator) => Ok(()),
            able => bail!(
                "`{}` is not an operator that can vote here; choose from: {}",
                text::one_line(operator),
                Vec::from_iter(able).join(", ")
            ),
        })?;
        let (mut next, mut seen, mut found) = (self.outs(targets)?, BTreeSet::new(), Vec::new());
        let (roots, mut is_known) = (next.clone(), false);
        while !next.is_empty() {
            next.retain(|path| seen.insert(path.clone()));
            let most = limits::CLOSURE_PATHS;
            ensure!(seen.len() <= most, "the closure is over the limit of {most} paths");
            self.voters.consult(&next)?;
            let installed = self.nix.registered(&next)?;
            for path in std::mem::take(&mut next) {
                self.logs.read(|trust, db| {
                    let verdict = trust.verdict(&path, db)?;
                    let results = verdict.accepted_bytes().map_or(verdict.results(), std::slice::from_ref);
                    next.extend(results.iter().flat_map(|result| result.info().dependencies()).cloned());
                    is_known |= !results.is_empty();
                    if let Some(exception) = judge(&path, &verdict, operator) {
                        let cause = self.voted_difference(&path, TRACED_PATHS)?.map(|it| it.cause);
                        found.push(Exception { inherited: cause == Some(Cause::Inputs), ..exception });
                    }
                    anyhow::Ok(())
                })?;
            }
            next.extend(installed.iter().flat_map(|it| it.info.dependencies()).cloned());
        }
        if let Some(root) = roots.first().filter(|_| !is_known) {
            bail!(
                "nothing in the closure of {root} has a vote; run `attest submit --runtime --wait {root}` first"
            );
        }
        found.sort_by(|a, b| (a.path.name(), &a.path).cmp(&(b.path.name(), &b.path)));
        Ok(found)
    }
}

/// `None` unless the output is not accepted and its votes differ.
fn judge(path: &StorePath, verdict: &Verdict, operator: &str) -> Option<Exception> {
    let built = Vec::from_iter(verdict.results().iter().filter(|result| !result.built().is_empty()));
    let is_shared = |result: &&Agreement| result.operators().len() > 1;
    let own = verdict.results().iter().filter(|result| result.operators().contains(operator)).count();
    let objection = match own {
        _ if verdict.status() != Status::Disputed => return None,
        _ if verdict.confirmation() == Some(Confirmation::Contradicted) => {
            Some("it is contradicted: builds agree with each other and not with the cache".to_owned())
        }
        _ if built.len() < 2 => {
            Some("it has one build, and it takes two that differ to show anything".to_owned())
        }
        _ if built.iter().any(is_shared) => {
            Some("two operators got the same bytes, so it may be the others that are wrong".to_owned())
        }
        0 => Some(format!("{operator} has no vote on it")),
        1 => None,
        _ => Some(format!(
            "{operator} has signed {own} different results, so a rule could not choose; retract them or name another operator"
        )),
    };
    let builders: BTreeSet<_> =
        built.iter().flat_map(|result| result.built()).map(|(name, _)| *name).collect();
    Some(Exception {
        path: path.clone(),
        builders: builders.into_iter().map(str::to_owned).collect(),
        inherited: false,
        replaces: verdict.rule().package().map(text::one_line),
        objection,
    })
}
