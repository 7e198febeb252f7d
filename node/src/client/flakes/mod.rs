//! The commands that take `FLAKE#ATTR`, in the caller's process.

mod export;
mod find;
mod memo;
mod nix_cache;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    flake::{Question, Selector},
    limits::QUESTIONS,
    log::Hash,
    nix::StorePath,
    record::Package,
    request::Job,
    text,
    trust::Status,
};
use base64::{Engine, prelude::BASE64_STANDARD};

pub use self::export::Exported;
use self::find::Target;
use super::{Client, proof::write_proof, target::is_flake};
use crate::{
    calls,
    db::searchable,
    verdicts::{Found, Hit, OutputReport, reports, search},
};

/// Builders' evaluations of an attribute differ, so it means no one derivation.
#[derive(Debug, thiserror::Error)]
#[error("builders' evaluations of {0} are disputed; see their votes with `attest query`")]
pub struct Disputed(String);

/// An attribute has too few evaluations, and its flake cannot be had.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0} has no accepted evaluation, and cannot be fetched here; trust its builders, or `attest submit` it"
)]
pub struct Undecided(String);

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
    targets: Vec<Target>,
    is_runtime: bool,
}

impl Client {
    /// The verdict on each output of targets as they were typed. A pinned flake attribute is
    /// answered from accepted evaluations, and evaluated here only if there are none.
    pub fn query_typed(
        &self,
        file: Option<&Path>,
        targets: &[String],
        deep: bool,
    ) -> Result<Vec<OutputReport>> {
        let (flakes, paths) = self.part(file, targets)?;
        let mut results = self.query(paths, deep)?;
        for typed in flakes {
            results.extend(self.judge(&self.find(&self.target(typed)?)?, deep)?);
        }
        Ok(results)
    }

    /// Asks builders to attest targets as they were typed. They fetch and evaluate a locked flake
    /// themselves; any other is evaluated here, and its derivations are sent.
    pub fn submit_typed(
        &self,
        file: Option<&Path>,
        typed: &[String],
        closure: bool,
        lifetime: Duration,
    ) -> Result<Submitted> {
        let (flakes, mut paths) = self.part(file, typed)?;
        let (mut jobs, mut targets) = (BTreeMap::new(), Vec::new());
        for typed in flakes {
            let target = self.fetchable(self.target(typed)?)?;
            match target.question() {
                Some(question) => {
                    let job = Job { url: target.url.clone(), question, closure };
                    if jobs.insert(job.ticket()?, job).is_none() {
                        targets.push(target);
                    }
                }
                None => paths.extend(self.flake_derivations(typed, true)?),
            }
        }
        ensure!(
            jobs.len() <= QUESTIONS,
            "a request takes at most {QUESTIONS} flake attributes; use FLAKE#* for all"
        );
        let flakes = jobs
            .iter()
            .map(|(ticket, job)| (ticket.clone(), format!("{}#{}", job.url, job.question.selector)));
        let (flakes, seconds): (Vec<_>, _) = (flakes.collect(), lifetime.as_secs());
        let call = calls::SubmitFlakes {
            targets: paths,
            flakes: jobs.values().cloned().collect(),
            closure,
            seconds,
        };
        let (request, mut derivations) = self.call(call)?;
        derivations.retain(|drv| !jobs.contains_key(drv));
        Ok(Submitted { request, derivations, flakes, targets, is_runtime: false })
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
        let (targets, seconds) = (self.choose(file, typed, true)?, lifetime.as_secs());
        let (request, derivations) = self.call(calls::SubmitRuntime { targets, closure, seconds })?;
        Ok(Submitted { request, derivations, flakes: Vec::new(), targets: Vec::new(), is_runtime: true })
    }

    /// The verdicts on what was submitted, by entries alone.
    pub fn query_submitted(&self, submitted: &Submitted) -> Result<Vec<OutputReport>> {
        if submitted.is_runtime {
            return self.call(calls::RuntimeResults(submitted.request));
        }
        let mut results = self.query(submitted.derivations.clone(), false)?;
        for target in &submitted.targets {
            results.extend(self.judge(&self.packages(target, self.attested(target)?)?, false)?);
        }
        Ok(results)
    }

    /// Writes a proof for targets as they were typed, from each flake attribute down.
    pub fn export_proof_typed(
        &self,
        file: Option<&Path>,
        typed: &[String],
        deep: bool,
        to: &Path,
    ) -> Result<()> {
        let (flakes, mut targets) = self.part(file, typed)?;
        let mut questions: Vec<Question> = Vec::new();
        for typed in flakes {
            let target = self.target(typed)?;
            let attested = self.packages(&target, self.attested(&target)?)?;
            match target.question().filter(|_| attested.iter().any(|found| !found.report.votes.is_empty())) {
                Some(question) => questions.push(question),
                None => {
                    targets.extend(self.flake_derivations(typed, false)?);
                    self.note(format!(
                        "no one has attested what {target} means, so the proof starts at its outputs"
                    ));
                }
            }
        }
        let encoded = self.call(calls::FlakeProof { targets, questions, deep })?;
        write_proof(to, &BASE64_STANDARD.decode(encoded)?)
    }

    /// The packages of a flake, or of `FLAKE#SET`, whose attribute, name or description has every
    /// word, in any case.
    pub fn search(&self, flake: &str, words: &[String]) -> Result<Vec<Hit>> {
        let words: Vec<String> = words.iter().map(|word| word.to_lowercase()).collect();
        if let Some((flake, set)) = flake.trim().split_once('#').filter(|(_, set)| !set.is_empty()) {
            let set = self.locate(flake, Selector { all: true, ..Selector::parse(set)? })?;
            return self.hits(self.find(&set)?, &words);
        }
        let target = self.whole(flake)?;
        let (mut hits, whole) = match target.pin.clone() {
            Some(flake) => self.call(calls::Search { flake, words: words.clone() })?,
            None => (Vec::new(), false),
        };
        if whole {
            return Ok(hits);
        }
        let mut all = match self.find_everywhere(&target) {
            Ok(all) => all,
            Err(error) if hits.is_empty() => return Err(error),
            Err(error) => {
                self.note(format!("only attested packages were searched: {error:#}"));
                return Ok(hits);
            }
        };
        all.retain(|found| found.report.local);
        hits.extend(self.hits(all, &words)?);
        Ok(BTreeMap::from_iter(hits.into_iter().map(|hit| (hit.attribute.clone(), hit)))
            .into_values()
            .collect())
    }

    fn hits(&self, mut all: Vec<Found>, words: &[String]) -> Result<Vec<Hit>> {
        all.retain(|found| {
            found
                .package()
                .is_some_and(|package| search::matches(&searchable(&found.attribute, package), words))
        });
        let packages = all.iter().filter_map(|found| Some((found, found.package()?)));
        let judged = packages.zip(self.outputs(&all, false)?);
        Ok(judged
            .map(|((found, package), outputs)| {
                Hit::new(&found.attribute, package, found.report.status, &outputs)
            })
            .collect())
    }

    /// Takes back this node's evaluations of `FLAKE#ATTR`. Returns how many.
    pub fn retract_evaluation(&self, typed: &str, reason: String) -> Result<usize> {
        let target = self.target(typed)?;
        let question =
            target.question().with_context(|| format!("{target} is not locked, so it was never attested"))?;
        self.call(calls::RetractEvaluation { question, reason })
    }

    /// The derivations of `FLAKE#ATTR`. Only if `needed` must their files be in the store.
    pub(crate) fn flake_derivations(&self, typed: &str, needed: bool) -> Result<Vec<StorePath>> {
        Ok(self.flake_packages(typed, needed)?.into_iter().map(|package| package.drv).collect())
    }

    /// The same, with all that their attributes say.
    pub(crate) fn flake_packages(&self, typed: &str, needed: bool) -> Result<Vec<Package>> {
        let target = self.target(typed)?;
        let all = self.find(&target)?;
        if all.iter().any(|found| found.outcome.is_none() && found.report.status == Status::Disputed) {
            bail!(Disputed(target.to_string()));
        }
        ensure!(!all.iter().any(Found::is_open), Undecided(target.to_string()));
        let packages: Vec<_> =
            all.iter().filter_map(|found| Some((&found.attribute, found.package()?))).collect();
        // The node has only the file to tell it the outputs of what was evaluated here.
        if needed || all.iter().any(|found| found.report.local) {
            let local = all.iter().filter(|found| found.report.local).map(|found| &found.attribute);
            let local = BTreeSet::from_iter(local);
            let lacking = self.obtain(&target, &packages, |attribute| !local.contains(attribute))?;
            lacking.first().map_or(Ok(()), |drv| {
                Err(anyhow::anyhow!("{target} does not give {drv} here, and no peer has it"))
            })?;
        }
        Ok(packages.into_iter().map(|(_, package)| package.clone()).collect())
    }

    /// The flake attributes among some targets, and the paths that the others mean.
    fn part<'a>(&self, file: Option<&Path>, targets: &'a [String]) -> Result<(Vec<&'a str>, Vec<StorePath>)> {
        let (mut flakes, others): (Vec<&str>, Vec<&str>) =
            targets.iter().map(|target| target.trim()).partition(|target| is_flake(file, target));
        let mut seen = std::collections::HashSet::new();
        flakes.retain(|flake| seen.insert(*flake));
        if !flakes.is_empty() || file.is_some() {
            // Evaluation can take minutes, so a stopped node is reported first.
            self.expect_running()?;
        }
        let others: Vec<String> = others.into_iter().map(str::to_owned).collect();
        let paths =
            if others.is_empty() && !flakes.is_empty() { Vec::new() } else { self.resolve(file, &others)? };
        Ok((flakes, paths))
    }

    /// All of a flake's packages.
    fn whole(&self, flake: &str) -> Result<Target> {
        let flake = flake.trim().trim_end_matches('#');
        ensure!(!flake.contains('#'), "`{}` names an attribute; give the flake alone", text::one_line(flake));
        self.locate(flake, Selector { all: true, ..Selector::default() })
    }

    fn judge(&self, all: &[Found], deep: bool) -> Result<Vec<OutputReport>> {
        let (mut outputs, mut results) = (self.outputs(all, deep)?.into_iter(), Vec::new());
        for found in all {
            results.extend(reports(found, |_| outputs.next().context("the node left out a package"))?);
        }
        Ok(results)
    }

    /// The verdicts on the outputs of those that are packages.
    fn outputs(&self, all: &[Found], deep: bool) -> Result<Vec<Vec<OutputReport>>> {
        let packages: Vec<Package> = all.iter().filter_map(Found::package).cloned().collect();
        let mut outputs = Vec::new();
        // In parts, to stay within the size of a call.
        for packages in packages.chunks(4096) {
            outputs.extend(self.call(calls::PackageOutputs { packages: packages.to_vec(), deep })?);
        }
        Ok(outputs)
    }
}
