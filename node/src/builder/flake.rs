//! A flake's job: fetch it, evaluate it, sign what it gave, and build that.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{BufWriter, Write},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    KeyId, Signed,
    flake::{Answer, Attribute, Reference, Selector},
    limits::{PAGE_BYTES, PAGE_ENTRIES, REQUEST_DERIVATIONS},
    nix::{PathInfo, StorePath},
    record::{Entry, Evaluation, Outcome},
    request::{Job, Request, Stage},
    trust::{Evaluations, Evidence, Status},
};

use super::{Builder, plan::Plan};
use crate::{
    base::{blocking, clock, files::Scratch},
    contents,
    nars::{check_count, check_size},
    network::Refusal,
    nix::{Nix, Spool, tree},
};

const NEEDS_LEAVE: &str = "would be read from this builder's own disk; name it by a URL on the network, or the \
    builder's operator can run `attest allow KEY --local-flakes`";

const CANNOT_FETCH: &str = "cannot fetch the flake";
const FAILED: &str = "evaluation failed";

/// Whether a job's setback says that the builder could not or would not evaluate, or got another tree.
/// Builders of every release word their reasons so.
pub(crate) fn is_unevaluated(reason: &str) -> bool {
    [CANNOT_FETCH, FAILED, "the flake"].iter().any(|start| reason.starts_with(start)) || is_lacking(reason)
}

/// Whether it only says that an attribute is missing or throws. That is mostly the flake's own doing, but may
/// depend on the version of Nix.
pub(crate) fn is_lacking(reason: &str) -> bool {
    let first = reason.split("; ").next().unwrap_or_default();
    first.starts_with("the flake has no attribute")
        || (first.ends_with(" does not evaluate") && !first.starts_with(FAILED))
}

/// A job after its evaluation.
pub(super) struct Evaluated {
    pub entries: Vec<Evaluation>,
    /// The derivations that it asks for, and their closure.
    pub drvs: Vec<StorePath>,
    closure: Vec<PathInfo>,
    /// Why it falls short, whatever the builds do.
    pub problem: Option<String>,
}

impl Builder {
    fn may_read_disk(&self, key: KeyId) -> bool {
        self.parts.logs.is_own(key)
            || self.parts.settings.config().allowed(key).is_some_and(|allow| allow.local_flakes)
    }

    /// Does a job to its end, and returns that.
    pub(super) async fn flake(
        self: &Arc<Self>,
        request: &Signed<Request>,
        ticket: &StorePath,
        job: &Job,
    ) -> Stage {
        let (problem, log_tail) =
            match self.evaluate_and_build(request, ticket, job).await.map_err(anyhow::Error::downcast) {
                Ok(ended) => ended,
                Err(Ok(Refusal(reason))) => return Stage::Refused(reason),
                Err(Err(error)) => (Some(format!("{error:#}")), String::new()),
            };
        let log_size = self.parts.logs.db().log(self.parts.own.key().id()).size();
        Stage::Ended { log_size, problem, log_tail }
    }

    async fn evaluate_and_build(
        self: &Arc<Self>,
        request: &Signed<Request>,
        ticket: &StorePath,
        job: &Job,
    ) -> Result<(Option<String>, String)> {
        let show = |stage| self.queue.set(request.id(), ticket, stage);
        if !self.may_read_disk(request.signer()) && !Reference::new(&job.url).is_remote() {
            bail!(Refusal(format!("the flake {NEEDS_LEAVE}")));
        }
        show(Stage::Queued);
        let turn = self.evaluating.acquire().await?;
        self.permit(request).map_err(|error| Refusal(format!("{error:#}")))?;
        show(Stage::Evaluating);
        let (this, job, confined) = (self.clone(), job.clone(), !self.may_read_disk(request.signer()));
        let root = Scratch::new(&self.parts.scratch)?;
        let link = root.path().join("root");
        let evaluate = move || {
            let evaluated = this.evaluate(&job, confined, &link)?;
            Ok((this.plan(&job, &evaluated)?, evaluated))
        };
        let (plan, Evaluated { entries, problem, .. }) =
            self.unless_cancelled(request.id(), ticket, evaluate).await?;
        self.parts.own.ready(|reason| show(Stage::Held(reason.to_owned()))).await;
        self.expect_wanted(request.id(), ticket)?;
        let this = self.clone();
        blocking(move || this.sign_new(entries)).await?;
        drop(turn);

        show(Stage::Queued);
        let (mut first, mut setbacks) = (None, 0);
        self.run(request, plan, Some(ticket), |drv, stage| {
            self.count(drv, &stage);
            let (verb, reason, log_tail) = match stage {
                Stage::Failed { reason, log_tail } => ("failed", reason, log_tail),
                Stage::Refused(reason) => ("was refused", reason, String::new()),
                _ => return,
            };
            setbacks += 1;
            first.get_or_insert((format!("{} {verb}: {reason}", drv.name()), log_tail));
        })
        .await;
        let others =
            if setbacks > 1 { format!("{setbacks} derivations were not attested; ") } else { String::new() };
        let Some((reason, log_tail)) = first else { return Ok((problem, String::new())) };
        let unevaluated = problem.filter(|problem| is_unevaluated(problem)).map(|problem| problem + "; ");
        Ok((Some(unevaluated.unwrap_or_default() + &others + &reason), log_tail))
    }

    /// The derivations are rooted at `link`. Blocks.
    pub(super) fn evaluate(&self, job: &Job, confined: bool, link: &Path) -> Result<Evaluated> {
        let (parts, question) = (&self.parts, &job.question);
        let (cell, _uncollected) = (Scratch::new(&parts.scratch)?, self.disk.hold());
        let evaluator =
            parts.nix.evaluator_for_request(&parts.settings.config().flakes, confined.then(|| cell.path()));
        let url = Reference::new(&job.url).unassuming().to_string();
        let locked = evaluator.lock(&url).context(CANNOT_FETCH)?;
        if let Some(input) = locked.local_input().filter(|_| confined) {
            bail!(Refusal(format!("the flake's input `{input}` {NEEDS_LEAVE}")));
        }
        let flake = locked.pin.clone().map_err(|reason| Refusal(format!("the flake {reason}")))?;
        ensure!(
            question.flake.covers(&flake),
            "the flake that this builder fetched differs from the one that was named"
        );
        let found = evaluator.attributes(&locked, &question.selector, &question.system).context(FAILED)?;

        let (drvs, problem) = wanted_of(&question.selector, &question.system, &found)?;
        let closure = self.adopt(evaluator.store(), &drvs, link)?;
        let (nix, mut entries) = (&parts.about.version, Vec::new());
        for flake in [flake].into_iter().chain(locked.other_pin()) {
            entries.extend(found.clone().into_iter().map(|(attribute, outcome)| Evaluation {
                flake: flake.clone(),
                attribute,
                outcome,
                nix: nix.clone(),
                time: clock::now(),
            }));
        }
        Ok(Evaluated { entries, drvs, closure, problem })
    }

    /// Blocks.
    fn plan(&self, job: &Job, Evaluated { drvs, closure, .. }: &Evaluated) -> Result<Plan> {
        let all = || closure.iter().map(|info| info.path.clone()).filter(StorePath::is_derivation).collect();
        let drvs: Vec<_> = if job.closure { all() } else { drvs.clone() };
        ensure!(
            drvs.len() <= REQUEST_DERIVATIONS,
            "it has over {REQUEST_DERIVATIONS} derivations; submit fewer at a time"
        );
        self.check_sandbox().map_err(|error| Refusal(format!("{error:#}")))?;
        Plan::new(&self.parts.nix, &self.parts.about, &self.farm, closure, drvs)
    }

    /// Brings derivations from the store that they were evaluated into, and roots them at `link`.
    fn adopt(&self, from: &Nix, drvs: &[StorePath], link: &Path) -> Result<Vec<PathInfo>> {
        let (nix, mut closure) = (&self.parts.nix, from.closure(drvs)?);
        let missing = nix.missing(&Vec::from_iter(closure.iter().map(|info| info.path.clone())))?;
        check_count(closure.len(), closure.iter().map(|info| info.references.len()).sum())?;
        check_size(&self.parts.settings, closure.iter().filter(|info| missing.contains(&info.path)))?;
        let spool = Spool::for_checked(&self.parts.scratch)?;
        for info in closure.iter_mut().filter(|info| missing.contains(&info.path)) {
            let real = from.real(&info.path);
            info.ca = contents::own_address(info, &real);
            ensure!(info.ca.is_some(), "no content address proves {}", info.path);
            let mut file =
                BufWriter::new(File::create(spool.nar(&info.path)).context("cannot write to the spool")?);
            tree::dump(&real, &mut file).and_then(|()| file.flush()).context("cannot write to the spool")?;
        }
        nix.import(&spool, &closure, link).map(|()| closure)
    }

    /// Signs, a page at a time, what no standing entry of ours says already. Blocks.
    pub(super) fn sign_new(&self, evaluations: Vec<Evaluation>) -> Result<()> {
        let (db, own, key) = (self.parts.logs.db(), &self.parts.own, self.parts.own.key().id());
        let (mut page, mut bytes) = (Vec::new(), 0);
        'next: for new in evaluations {
            for old in db.ballots(&new.flake, &new.attribute)?.iter().filter(|old| old.signer == key) {
                if (&old.evaluation.flake, &old.evaluation.outcome) == (&new.flake, &new.outcome)
                    && db.retraction(key, old.position)?.is_none()
                {
                    continue 'next;
                }
            }
            let (is_set, entry) = (matches!(new.outcome, Outcome::Other(_)), Entry::Evaluation(new));
            let size = match entry.to_bytes() {
                Ok(bytes) => bytes.len(),
                // A set that is too large to list does not bar the packages in it.
                Err(_) if is_set => continue,
                Err(error) => return Err(error).context("the evaluation cannot be attested"),
            };
            if page.len() == PAGE_ENTRIES || bytes + size > PAGE_BYTES {
                own.append_all(|_| Ok(std::mem::take(&mut page)))?;
                bytes = 0;
            }
            page.push(entry);
            bytes += size;
        }
        if page.is_empty() { Ok(()) } else { own.append_all(|_| Ok(page)).map(drop) }
    }
}

/// The derivations that a selector asks for, and why they are not all that was hoped for.
pub(crate) fn wanted_of(
    selector: &Selector,
    system: &str,
    found: &BTreeMap<Attribute, Outcome>,
) -> Result<(Vec<StorePath>, Option<String>)> {
    let answers = selector.resolve(system, |attribute| {
        let outcome = found.get(&attribute).cloned().unwrap_or(Outcome::Broken);
        anyhow::Ok(Answer { attribute, status: Status::Accepted, outcome: Some(outcome) })
    })?;
    let mut drvs: Vec<_> =
        answers.iter().filter_map(|it| Some(it.outcome.as_ref()?.package()?.drv.clone())).collect();
    drvs.sort();
    drvs.dedup();
    let having = |outcome| answers.iter().find(|answer| answer.outcome.as_ref() == Some(&outcome));
    // Unlike a `throw`, what keeps one out of `found` may be this machine's, as with import-from-derivation.
    let left_out =
        answers.iter().find(|it| it.outcome == Some(Outcome::Broken) && !found.contains_key(&it.attribute));
    if let Some(answer) = left_out {
        return Ok((drvs, Some(format!("{FAILED}: {} does not evaluate", answer.attribute))));
    }
    let problem = match (having(Outcome::Missing), having(Outcome::Broken)) {
        (Some(_), _) => Some(format!("the flake has no attribute {selector}")),
        (_, Some(broken)) => Some(format!("{} does not evaluate", broken.attribute)),
        _ => drvs.is_empty().then(|| format!("{selector} gives no derivation")),
    };
    Ok((drvs, problem))
}
