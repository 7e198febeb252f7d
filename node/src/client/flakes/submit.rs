//! Submitting targets as they were typed.
//!
//! Builders fetch and evaluate a locked flake themselves, and attest what it means. Some cannot: it may lie on
//! this machine, have private inputs, or import from a derivation. So it is then evaluated here, and a second
//! request has its derivations.

use std::{
    collections::{BTreeMap, HashSet},
    path::Path,
    sync::OnceLock,
    time::Duration,
};

use anyhow::{Result, ensure};
use attest_protocol::{limits::QUESTIONS, log::Hash, nix::StorePath, request::Job};

use super::find::Target;
use crate::{
    builder::{is_lacking, is_unevaluated},
    calls,
    client::{
        Client,
        target::{narrow, paths_of},
    },
    home::hide_login,
    nix::Choice,
    requests::Progress,
    verdicts::OutputReport,
};

/// A request that has been made.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Submitted {
    /// Its id.
    pub request: Hash,
    /// The derivations that were sent.
    pub derivations: Vec<StorePath>,
    /// The flake attributes that builders are to evaluate, each after what stands for it in progress reports.
    pub flakes: Vec<(StorePath, String)>,
    /// A second request with the flakes' derivations, once there is one.
    pub fallback: Option<(Hash, Vec<StorePath>)>,
    /// The flake attributes that only builders evaluate, and those that were evaluated here too.
    targets: Vec<Target>,
    evaluated: Vec<Target>,
    /// What the other targets mean.
    choices: Vec<Choice>,
    /// Their paths.
    named: OnceLock<HashSet<StorePath>>,
    closure: bool,
    lifetime: Duration,
    is_runtime: bool,
}

impl Submitted {
    /// Whether a result is of something that the user named, and not only of what that needs.
    pub fn names(&self, result: &OutputReport) -> bool {
        let named = self.named.get_or_init(|| self.choices.iter().map(|it| it.path.clone()).collect());
        result.evaluation.is_some() || result.drv.iter().chain(&result.out).any(|path| named.contains(path))
    }

    /// The name of a builder that could not or would not evaluate a flake, with its reason.
    pub fn unevaluated<'a>(&self, progress: &'a Progress) -> Option<(&'a str, &'a str)> {
        let is_of_a_flake = |drv| self.flakes.iter().any(|(ticket, _)| ticket == drv);
        progress.builders.iter().find_map(|builder| {
            let mut setbacks = builder.setbacks.iter().filter(|it| is_of_a_flake(&it.drv));
            let setback = setbacks.find(|it| is_unevaluated(&it.reason) && !is_lacking(&it.reason))?;
            Some((builder.key.name(), setback.reason.as_str()))
        })
    }

    fn new((request, derivations): (Hash, Vec<StorePath>), closure: bool, lifetime: Duration) -> Self {
        let (flakes, fallback, targets, evaluated, choices, is_runtime) = Default::default();
        Self {
            request,
            derivations,
            flakes,
            fallback,
            targets,
            evaluated,
            choices,
            named: OnceLock::new(),
            closure,
            lifetime,
            is_runtime,
        }
    }
}

impl Client {
    /// Asks builders to attest targets as they were typed. They fetch and evaluate a locked flake
    /// themselves; any other is evaluated here, and its derivations are sent.
    pub fn submit_typed(
        &self,
        file: Option<&Path>,
        typed: &[String],
        closure: bool,
        lifetime: Duration,
    ) -> Result<Submitted> {
        let (flakes, mut choices) = self.part(file, typed)?;
        let (mut jobs, mut targets) = (BTreeMap::new(), Vec::new());
        for typed in flakes {
            let target = self.fetchable(self.target(typed)?)?;
            match target.question().filter(|_| self.may_name(&target)) {
                Some(question) => {
                    let job = Job { url: target.url.clone(), question, closure };
                    jobs.insert(job.ticket()?, job);
                    targets.push(target);
                }
                None => choices.extend(self.choices(&target, true)?),
            }
        }
        ensure!(
            jobs.len() <= QUESTIONS,
            "a request takes at most {QUESTIONS} flake attributes; use FLAKE#* for all"
        );
        let flakes = jobs
            .iter()
            .map(|(ticket, job)| (ticket.clone(), format!("{}#{}", job.url, job.question.selector)));
        let (flakes, seconds) = (flakes.collect(), lifetime.as_secs());
        let call = calls::SubmitFlakes {
            targets: paths_of(&choices),
            flakes: jobs.values().cloned().collect(),
            closure,
            seconds,
        };
        let mut submitted =
            Submitted { flakes, targets, choices, ..Submitted::new(self.call(call)?, closure, lifetime) };
        submitted.derivations.retain(|drv| !jobs.contains_key(drv));
        Ok(submitted)
    }

    /// Asks builders to attest targets and all that they need to run. The node makes further requests as
    /// votes name references, so a flake's derivations are sent, and its evaluation is not attested.
    pub fn submit_runtime(
        &self,
        file: Option<&Path>,
        typed: &[String],
        closure: bool,
        lifetime: Duration,
    ) -> Result<Submitted> {
        self.expect_running()?;
        let (targets, seconds) = (self.choose_to_install(file, typed, true)?, lifetime.as_secs());
        let choices = targets.iter().map(|(path, _)| Choice::whole(path.clone())).collect();
        let made = self.call(calls::SubmitRuntime { targets, closure, seconds })?;
        Ok(Submitted { is_runtime: true, choices, ..Submitted::new(made, closure, lifetime) })
    }

    /// Evaluates the submitted flakes here, each run of Nix within `patience`, and sends builders their
    /// derivations. Once builders have evaluated all, it does so only where they found no package and this
    /// user's Nix does. Returns whether there were any. [`Self::warnings`] names the flakes that fail here too.
    pub fn send_derivations(&self, submitted: &mut Submitted, patience: Option<Duration>) -> Result<bool> {
        let Some(mut targets) = self.evaluate_submitted(submitted, patience)? else { return Ok(false) };
        // A builder of the first release refuses all of a request for one flake in it.
        targets.extend(paths_of(&submitted.choices));
        submitted.fallback = Some(self.submit(targets, submitted.closure, submitted.lifetime)?);
        Ok(true)
    }

    /// The same for a caller that does not stay to watch. The node keeps the derivations, and sends them to
    /// each builder that turns out not to evaluate the flakes.
    pub fn reserve_derivations(&self, submitted: &mut Submitted, patience: Option<Duration>) -> Result<bool> {
        let Some(targets) = self.evaluate_submitted(submitted, patience)? else { return Ok(false) };
        let (first, closure, seconds) = (submitted.request, submitted.closure, submitted.lifetime.as_secs());
        submitted.fallback = Some(self.call(calls::Reserve { first, targets, closure, seconds })?);
        Ok(true)
    }

    /// How far all that was submitted has come. Once derivations are sent in place of flakes, it is their progress.
    pub fn progress_of(&self, submitted: &Submitted) -> Result<Progress> {
        let first = self.progress(submitted.request)?;
        let Some((fallback, _)) = submitted.fallback else { return Ok(first) };
        let mut progress = self.progress(fallback)?;
        // Evaluations that are on their way may still make a quorum.
        let is_busy = first.builders.iter().any(|builder| builder.is_at_work());
        progress.settled &= first.settled || (submitted.targets.is_empty() && !is_busy);
        for earlier in first.builders.into_iter().filter(|_| !submitted.targets.is_empty()) {
            let same = progress.builders.iter_mut().find(|builder| builder.key == earlier.key);
            same.into_iter().for_each(|builder| builder.setbacks.extend(earlier.setbacks.clone()));
        }
        Ok(progress)
    }

    /// The verdicts on what was submitted.
    pub fn query_submitted(&self, submitted: &Submitted) -> Result<Vec<OutputReport>> {
        if submitted.is_runtime {
            return self.call(calls::RuntimeResults(submitted.request));
        }
        let (mut of_flakes, mut named) = (Vec::new(), HashSet::new());
        for target in &submitted.targets {
            of_flakes.extend(self.judge(target, &self.packages(target, self.attested(target)?)?, false)?);
        }
        for target in &submitted.evaluated {
            let found = self.find(target)?;
            named.extend(found.iter().filter_map(|it| Some(it.package()?.drv.clone())));
            of_flakes.extend(self.judge(target, &found, false)?);
        }
        let mut drvs = submitted.fallback.as_ref().map_or(&submitted.derivations, |(_, drvs)| drvs).clone();
        drvs.retain(|drv| !named.contains(drv));
        Ok([narrow(&submitted.choices, self.query(drvs, false)?)?, of_flakes].concat())
    }

    fn evaluate_submitted(
        &self,
        submitted: &mut Submitted,
        patience: Option<Duration>,
    ) -> Result<Option<Vec<StorePath>>> {
        let progress = self.progress(submitted.request)?;
        let is_over = progress.settled && submitted.unevaluated(&progress).is_none();
        let mut drvs = Vec::new();
        for target in std::mem::take(&mut submitted.targets) {
            let mut own = target.clone();
            (own.patience, own.trusts_own) = (patience, true);
            let has_more = || {
                self.find(&own)
                    .is_ok_and(|all| all.iter().any(|it| it.report.local && it.package().is_some()))
            };
            match (!is_over || (self.may_differ_here(&target) && has_more()))
                .then(|| self.choices(&own, true))
            {
                Some(Ok(choices)) => {
                    drvs.extend(paths_of(&choices));
                    submitted.evaluated.push(own);
                    continue;
                }
                Some(Err(error)) => self.note(format!(
                    "a builder that cannot evaluate {target} gets no derivations from here: {error:#}"
                )),
                None => {}
            }
            submitted.targets.push(target);
        }
        Ok((!drvs.is_empty()).then_some(drvs))
    }

    /// Whether builders found an attribute missing or broken, and none of them has this user's version of Nix.
    fn may_differ_here(&self, target: &Target) -> bool {
        let mut lacking = self.attested(target).unwrap_or_default();
        lacking.retain(|found| found.is_lacking());
        let version = (!lacking.is_empty()).then(|| self.nix().and_then(|nix| nix.about()).ok()).flatten();
        version.is_some_and(|own| {
            lacking.iter().any(|found| found.report.votes.iter().all(|vote| vote.nix != own.version))
        })
    }

    /// Whether builders may be told where a flake is. Otherwise the user hears why not.
    fn may_name(&self, target: &Target) -> bool {
        let authority = target.url.split('/').nth(2).unwrap_or_default();
        let has_login = hide_login(&target.url) != target.url
            && (!target.url.contains("ssh://")
                || authority.split('@').next().is_some_and(|login| login.contains(':')));
        let reason = match (self.home.is_closed(), has_login) {
            (true, _) => "only the node's owner can have builders evaluate",
            (_, true) => "its URL has a login",
            _ => return true,
        };
        self.note(format!("{target} is evaluated locally, and that evaluation is not attested: {reason}"));
        false
    }
}
