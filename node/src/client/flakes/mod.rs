//! The commands that take `FLAKE#ATTR`, in the caller's process.

mod export;
mod find;
mod memo;
mod nix_cache;
mod search;
mod submit;

use std::{collections::BTreeSet, path::Path};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    flake::{Question, Selector},
    nix::StorePath,
    record::Package,
    text,
    trust::Status,
};
use base64::{Engine, prelude::BASE64_STANDARD};

use self::find::Target;
pub use self::{export::Exported, submit::Submitted};
use super::{
    Client,
    proof::write_proof,
    target::{distinct, is_flake, narrow, paths_of},
};
use crate::{
    calls,
    nix::Choice,
    verdicts::{Found, OutputReport, reports},
};

/// Builders' evaluations of an attribute differ, so it means no one derivation.
#[derive(Debug, thiserror::Error)]
#[error("builders' evaluations of {0} are disputed; `attest query '{0}'` shows their votes")]
pub struct Disputed(String);

/// An attribute has too few evaluations, and its flake cannot be had.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0} has no accepted evaluation, and cannot be fetched here; `attest submit --wait '{0}'` asks builders for one"
)]
pub struct Undecided(String);

impl Client {
    /// The verdict on each output of targets as they were typed. A pinned flake attribute is
    /// answered from accepted evaluations, and evaluated here only if there are none.
    pub fn query_typed(
        &self,
        file: Option<&Path>,
        targets: &[String],
        deep: bool,
    ) -> Result<Vec<OutputReport>> {
        let (flakes, choices) = self.part(file, targets)?;
        let mut results = narrow(&choices, self.query(paths_of(&choices), deep)?)?;
        self.check_copies(file, targets, &mut results)?;
        for typed in flakes {
            let target = self.target(typed)?;
            results.extend(self.judge(&target, &self.find(&target)?, deep)?);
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
        let (flakes, choices) = self.part(file, typed)?;
        let mut targets = self.chosen_paths(choices)?;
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

    /// Takes back this node's evaluations of `FLAKE#ATTR`. Returns how many.
    pub fn retract_evaluation(&self, typed: &str, reason: String) -> Result<usize> {
        let target = self.target(typed)?;
        let question =
            target.question().with_context(|| format!("{target} is not locked, so it was never attested"))?;
        self.call(calls::RetractEvaluation { question, reason })
    }

    /// The derivations of `FLAKE#ATTR`. Only if `needed` must their files be in the store.
    pub(crate) fn flake_derivations(&self, typed: &str, needed: bool) -> Result<Vec<StorePath>> {
        Ok(paths_of(&self.flake_choices(typed, needed)?))
    }

    /// The same, with the outputs that are meant.
    pub(crate) fn flake_choices(&self, typed: &str, needed: bool) -> Result<Vec<Choice>> {
        self.choices(&self.target(typed)?, needed)
    }

    fn choices(&self, target: &Target, needed: bool) -> Result<Vec<Choice>> {
        let all = self.find(target)?;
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
            let lacking = self.obtain(target, &packages, |attribute| !local.contains(attribute))?;
            lacking.first().map_or(Ok(()), |drv| {
                Err(anyhow::anyhow!("{target} does not give {drv} here, and no peer has it"))
            })?;
        }
        Ok(packages.into_iter().map(|(_, package)| target.choice(package)).collect())
    }

    /// The flake attributes among some targets, and what the others mean.
    fn part<'a>(&self, file: Option<&Path>, targets: &'a [String]) -> Result<(Vec<&'a str>, Vec<Choice>)> {
        let (flakes, others): (Vec<&str>, Vec<&str>) =
            targets.iter().map(|target| target.trim()).partition(|target| is_flake(file, target));
        let flakes = distinct(flakes);
        if !flakes.is_empty() || file.is_some() {
            // Evaluation can take minutes, so a stopped node is reported first.
            self.expect_running()?;
        }
        let others: Vec<String> = others.into_iter().map(str::to_owned).collect();
        let paths = if others.is_empty() && !flakes.is_empty() {
            Vec::new()
        } else {
            self.choose(file, &others, false)?
        };
        Ok((flakes, paths))
    }

    /// All of a flake's packages.
    fn whole(&self, flake: &str) -> Result<Target> {
        let flake = flake.trim().trim_end_matches('#');
        ensure!(!flake.contains('#'), "`{}` names an attribute; give the flake alone", text::one_line(flake));
        self.locate(flake, Selector { all: true, ..Selector::default() })
    }

    fn judge(&self, target: &Target, all: &[Found], deep: bool) -> Result<Vec<OutputReport>> {
        let (mut outputs, mut results) = (self.outputs(all, deep)?.into_iter(), Vec::new());
        for found in all {
            let all = reports(found, |_| outputs.next().context("the node left out a package"))?;
            results.extend(narrow(found.package().map(|package| target.choice(package)).as_slice(), all)?);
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
