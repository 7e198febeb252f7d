//! From `FLAKE#ATTR` to what it means: by accepted entries, else by this machine's own evaluation.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    fmt,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use attest_protocol::{
    flake::{Answer, Attribute, Pin, Question, Reference, Selector},
    nix::StorePath,
    record::{Outcome, Package},
    text,
    trust::Status,
};

use super::memo::Memo;
use crate::{
    calls,
    client::Client,
    home::config,
    nix::{Locked, Nix},
    verdicts::Found,
};

/// With more than this many derivations to make again in one set, all of the set is evaluated at once.
const ONE_BY_ONE: usize = 8;

/// An attribute is missing, or is a set without packages.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct NothingThere(String);

/// An attribute of a flake.
#[derive(Debug, Clone)]
pub(super) struct Target {
    /// The flake as it was typed.
    typed: String,
    /// Where to get it.
    pub url: String,
    /// What it is, unless it cannot be locked.
    pub pin: Option<Pin>,
    selector: Selector,
    system: String,
}

impl Target {
    pub(super) fn question(&self) -> Option<Question> {
        Some(Question {
            flake: self.pin.clone()?,
            selector: self.selector.clone(),
            system: self.system.clone(),
        })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}#{}", text::one_line(&self.typed), self.selector)
    }
}

impl Client {
    pub(super) fn target(&self, typed: &str) -> Result<Target> {
        let (flake, attribute) = typed.trim().split_once('#').unwrap_or((typed.trim(), ""));
        self.locate(flake, Selector::parse(attribute)?)
    }

    /// Starts Nix only if the reference is not pinned.
    pub(super) fn locate(&self, flake: &str, selector: Selector) -> Result<Target> {
        let typed = if flake.is_empty() { "." } else { flake }.to_owned();
        let url = match typed.starts_with('/') && (typed.contains("?rev=") || typed.contains("&rev=")) {
            true => format!("git+file://{typed}"),
            false => typed.clone(),
        };
        let target = Target {
            pin: Reference::new(&url).pin()?,
            typed,
            url,
            selector,
            system: self.call(calls::System)?,
        };
        if target.pin.is_some() { Ok(target) } else { self.locked(target) }
    }

    /// The same, in a form that a builder can fetch: a repository needs its revision.
    pub(super) fn fetchable(&self, target: Target) -> Result<Target> {
        let lacks_revision = target.pin.as_ref().is_some_and(|pin| pin.has_history() && pin.rev.is_none());
        if lacks_revision { self.locked(target) } else { Ok(target) }
    }

    fn locked(&self, target: Target) -> Result<Target> {
        let locked = self.lock(&target)?;
        let pin = locked.question_pin().inspect_err(|reason| {
            let flake = text::one_line(&target.typed);
            self.note(format!(
                "{flake} {reason}, so it is evaluated locally, and that evaluation is not attested"
            ));
        });
        Ok(Target { url: if pin.is_ok() { locked.url } else { target.url }, pin: pin.ok(), ..target })
    }

    pub(super) fn lock(&self, target: &Target) -> Result<Locked> {
        let (nix, config) = self.nix_and_limits()?;
        let locked = nix.evaluator(&config).lock(&target.url);
        locked.with_context(|| format!("cannot fetch the flake {}", text::one_line(&target.typed)))
    }

    /// What entries say of a target.
    pub(super) fn attested(&self, target: &Target) -> Result<Vec<Found>> {
        target.question().map_or(Ok(Vec::new()), |question| self.call(calls::Evaluated(question)))
    }

    /// The packages that a target means, and the attributes whose meaning is disputed or not to be had.
    pub(super) fn find(&self, target: &Target) -> Result<Vec<Found>> {
        let attested = self.attested(target)?;
        if !attested.is_empty() && !attested.iter().any(Found::is_open) {
            return self.packages(target, attested);
        }
        let memo = target.question().map(|question| Memo::new(&self.home, &question));
        let answers = match memo.as_ref().and_then(Memo::read) {
            Some(answers) => answers,
            None => match self.lock(target) {
                Ok(locked) => {
                    let (answers, lasting) = self.evaluate(target, &locked)?;
                    memo.iter().filter(|_| locked.pin.is_ok()).for_each(|memo| memo.write(&answers, lasting));
                    answers
                }
                Err(error) if attested.is_empty() => return Err(error),
                Err(error) => {
                    self.note(format!("{error:#}"));
                    return self.packages(target, attested);
                }
            },
        };
        let flake = target.pin.as_ref().map_or(target.typed.clone(), ToString::to_string);
        let mut attested: BTreeMap<_, _> =
            attested.into_iter().map(|found| (found.attribute.clone(), found)).collect();
        let merge = |answer: Answer| match attested.remove(&answer.attribute) {
            Some(found) if !found.is_open() => found,
            Some(found) => found.locally(answer.outcome),
            None => Found::unattested(&flake, answer.attribute).locally(answer.outcome),
        };
        self.packages(target, answers.into_iter().map(merge).collect())
    }

    /// The same for `FLAKE#*`, with `legacyPackages` also where the flake has `packages`.
    pub(super) fn find_everywhere(&self, whole: &Target) -> Result<Vec<Found>> {
        let mut all = self.find(whole)?;
        let legacy = whole.selector.candidates(&whole.system).pop().unwrap_or_default();
        if !all.iter().any(|found| found.attribute.0.starts_with(&legacy.0)) {
            let selector = Selector { path: legacy, absolute: true, all: true };
            match self.find(&Target { selector, ..whole.clone() }) {
                Err(error) if error.is::<NothingThere>() => {}
                more => all.append(&mut more?),
            }
        }
        Ok(all)
    }

    /// Refuses what is known to be no package; under `*`, leaves it out.
    pub(super) fn packages(&self, target: &Target, mut all: Vec<Found>) -> Result<Vec<Found>> {
        let Target { selector, system, typed, .. } = target;
        let (flake, places) = (text::one_line(typed), selector.candidates(system));
        match all
            .first()
            .filter(|found| places.contains(&found.attribute))
            .and_then(|found| found.outcome.as_ref())
        {
            Some(Outcome::Missing) => {
                let places = Vec::from_iter(places.iter().map(ToString::to_string)).join(" or ");
                bail!(NothingThere(format!(
                    "the flake {flake} has no attribute {places}; find a package with `attest search FLAKE WORD`"
                )));
            }
            Some(Outcome::Broken) => bail!("{target} does not evaluate; see why with `nix eval`"),
            Some(Outcome::Other(_)) => {
                bail!(
                    "{target} is not a derivation; name a package in it, or all of them with `{selector}.*`"
                );
            }
            _ => {}
        }
        let broken: Vec<_> = all.iter().filter(|found| found.outcome == Some(Outcome::Broken)).collect();
        if let Some(first) = broken.first() {
            self.note(format!("left out {} that do not evaluate, such as {}", broken.len(), first.attribute));
        }
        all.retain(|found| found.outcome.is_none() || found.package().is_some());
        ensure!(
            !all.is_empty(),
            NothingThere(format!("{target} holds no package for {system}; see `nix flake show`"))
        );
        Ok(all)
    }

    /// Brings packages' derivations into the store: from peers, or else by evaluating again.
    /// Returns those that neither gave. Peers are asked only for the `public` ones.
    pub(super) fn obtain(
        &self,
        target: &Target,
        packages: &[(&Attribute, &Package)],
        public: impl Fn(&Attribute) -> bool,
    ) -> Result<BTreeSet<StorePath>> {
        let drvs = |wanted: bool| -> Vec<_> {
            packages.iter().filter(|(at, _)| public(at) == wanted).map(|(_, it)| it.drv.clone()).collect()
        };
        let mut lacking = BTreeSet::from_iter(self.call(calls::FetchDerivations(drvs(true)))?);
        lacking.extend(self.nix_and_limits()?.0.missing(&drvs(false))?);
        if lacking.is_empty() {
            return Ok(lacking);
        }
        let mut by_set = BTreeMap::<_, Vec<_>>::new();
        for (attribute, _) in packages.iter().filter(|(_, package)| lacking.contains(&package.drv)) {
            let set = attribute.0.split_last().map(|(_, above)| Attribute(above.to_vec()));
            by_set.entry(set.unwrap_or_default()).or_default().push((*attribute).clone());
        }
        let locked = self.lock(target).context("no peer has the derivation")?;
        for (set, members) in by_set {
            let all = members.len() > ONE_BY_ONE;
            for path in if all { vec![set] } else { members } {
                self.evaluate(
                    &Target { selector: Selector { path, absolute: true, all }, ..target.clone() },
                    &locked,
                )?;
            }
        }
        self.nix_and_limits()?.0.missing(&Vec::from_iter(lacking))
    }

    /// The answers, and whether another try would give the same.
    fn evaluate(&self, target: &Target, locked: &Locked) -> Result<(Vec<Answer>, bool)> {
        let (nix, config) = self.nix_and_limits()?;
        let failed = |error| anyhow!("cannot evaluate {target}: {error:#}");
        let answer =
            |attribute, outcome| Answer { attribute, status: Status::Accepted, outcome: Some(outcome) };
        if locked.pin.is_err() && !target.selector.all && !target.selector.absolute {
            let drvs =
                nix.evaluator(&config).derivations(&format!("{}#{}", target.url, target.selector.path));
            let describe = |drv| Ok(answer(target.selector.path.clone(), bare_package(&nix, drv)?));
            return Ok((drvs.map_err(failed)?.into_iter().map(describe).collect::<Result<_>>()?, true));
        }
        let all =
            nix.evaluator(&config).attributes(locked, &target.selector, &target.system).map_err(failed)?;
        let Ok(answers) = target.selector.resolve(&target.system, |attribute| {
            let outcome = all.get(&attribute).cloned().unwrap_or(Outcome::Broken);
            Ok::<_, Infallible>(answer(attribute, outcome))
        });
        let lasting = answers.iter().all(|answer| all.contains_key(&answer.attribute));
        Ok((answers, lasting))
    }

    pub(super) fn nix_and_limits(&self) -> Result<(Nix, config::Flakes)> {
        let config = self.home.config()?;
        Ok((Nix::new(config.nix.store.as_deref())?, config.flakes))
    }
}

/// A package of which only the derivation is known.
fn bare_package(nix: &Nix, drv: StorePath) -> Result<Outcome> {
    let outputs = nix.derivation(&drv)?.outputs().map(|(name, path)| (name.to_owned(), path)).collect();
    let name = drv.name().trim_end_matches(".drv").to_owned();
    let (description, output, specified, install, priority) = Default::default();
    Ok(Outcome::Package(Box::new(Package {
        drv,
        outputs,
        name,
        description,
        output,
        specified,
        install,
        priority,
    })))
}
