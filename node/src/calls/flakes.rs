//! Attested flake evaluation: answering `FLAKE#ATTR` from signed entries.
//!
//! The node reads verdicts and trades `.drv` files with peers. What needs the user's own Nix
//! settings and folders runs in the caller's process, under `client`: locking a reference,
//! evaluating what no one has attested, and writing Nix's cache. Builders' side is `builder::flake`.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    flake::{Pin, Question},
    nix::StorePath,
    record::{Package, Retraction},
    request::Job,
    text,
    trust::{Evaluations, Evidence},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub(crate) use crate::verdicts::{found, reports};
use crate::{
    base::blocking,
    nars::derivations,
    serve::Desk,
    verdicts::{evaluation, search},
};

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    /// Whose packages a short attribute name means.
    System,
    Answers(Question),
    /// The verdicts on each package's outputs.
    Outputs {
        packages: Vec<Package>,
        deep: bool,
    },
    Search {
        flake: Pin,
        words: Vec<String>,
    },
    /// Every accepted evaluation of a flake.
    Accepted(Pin),
    /// Gets derivations from peers, and answers with those that are still missing.
    Obtain(Vec<StorePath>),
    Submit {
        targets: Vec<StorePath>,
        flakes: Vec<Job>,
        closure: bool,
        seconds: u64,
    },
    /// Answered in base64.
    Proof {
        targets: Vec<StorePath>,
        questions: Vec<Question>,
        deep: bool,
    },
    Retract {
        question: Question,
        reason: String,
    },
}

pub(crate) async fn answer(desk: &Arc<Desk>, call: Call) -> Result<Value> {
    match call {
        Call::Obtain(drvs) => return Ok(json!(derivations::from_peers(desk, drvs).await?)),
        // If it is still not safe by then, signing says why.
        Call::Retract { .. } => {
            drop(tokio::time::timeout(Duration::from_secs(10), desk.own.ready(|_| {})).await)
        }
        _ => {}
    }
    let desk = desk.clone();
    blocking(move || answer_blocking(&desk, call)).await
}

fn answer_blocking(desk: &Desk, call: Call) -> Result<Value> {
    let (reporter, logs) = (&desk.reporter, &desk.reporter.logs);
    let system =
        || desk.about.settings.get("system").context("Nix names no system; set `system` in nix.conf");
    Ok(match call {
        Call::System => json!(system()?),
        Call::Answers(question) => json!(logs.read(|trust, db| found(trust, db, &question))?),
        Call::Outputs { packages, deep } => {
            let each = packages.iter().map(|package| reporter.reports(evaluation::subjects(package), deep));
            json!(each.collect::<Result<Vec<_>>>()?)
        }
        Call::Search { flake, words } => json!(search::search_packages(reporter, &flake, system()?, &words)?),
        Call::Accepted(flake) => json!(logs.read(|trust, db| search::accepted(trust, db, &flake))?),
        Call::Submit { targets, flakes, closure, seconds } => {
            let drvs =
                targets.iter().map(|target| reporter.derivation_of(target)).collect::<Result<Vec<_>>>()?;
            let request = desk.requests.submit_with(&drvs, flakes, closure, Duration::from_secs(seconds))?;
            json!((request, desk.requests.derivations(request)))
        }
        Call::Proof { targets, questions, deep } => {
            json!(BASE64_STANDARD.encode(reporter.proof_with(&targets, questions, deep)?))
        }
        Call::Retract { question, reason } => json!(retract(desk, &question, &text::one_line(&reason))?),
        Call::Obtain(_) => Value::Null,
    })
}

/// Takes back our standing evaluations of each place where Nix would look, and with `*` of their
/// members. Returns how many.
fn retract(desk: &Desk, question: &Question, reason: &str) -> Result<usize> {
    let (logs, db) = (&desk.reporter.logs, desk.reporter.logs.db());
    let mut next = question.selector.candidates(&question.system);
    let (mut retractions, candidates) = (BTreeMap::<_, Vec<_>>::new(), next.clone());
    while let Some(attribute) = next.pop() {
        for ballot in db.ballots(&question.flake, &attribute)? {
            if !logs.is_own(ballot.signer) || db.retraction(ballot.signer, ballot.position)?.is_some() {
                continue;
            }
            let retraction = Retraction { position: ballot.position, reason: reason.to_owned() };
            retractions.entry(ballot.signer).or_default().push(retraction);
            if let attest_protocol::record::Outcome::Other(names) = ballot.evaluation.outcome
                && question.selector.all
                && candidates.contains(&attribute)
            {
                next.extend(names.iter().map(|name| attribute.child(name)));
            }
        }
    }
    ensure!(
        !retractions.is_empty(),
        "this node's key has no standing evaluation of that; see `attest query`"
    );
    let count = retractions.values().map(Vec::len).sum();
    retractions.into_iter().try_for_each(|(signer, all)| desk.own.retract(signer, all))?;
    desk.requests.recall_lent();
    Ok(count)
}
