//! From `FLAKE#ATTR` to what it means: by accepted entries, else by this machine's own evaluation.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    fmt,
    time::Duration,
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
    home::hide_login,
    nix::{Choice, Evaluator, Locked, Nix, is_nixs_error},
    verdicts::Found,
};

/// With more than this many derivations to make again in one set, all of the set is evaluated at once.
const ONE_BY_ONE: usize = 8;

/// An attribute of a flake.
#[derive(Debug, Clone)]
pub(super) struct Target {
    /// The flake as it was typed.
    typed: String,
    /// Where to get it.
    pub url: String,
    /// What it is, unless it cannot be locked.
    pub pin: Option<Pin>,
    pub selector: Selector,
    pub system: String,
    /// What followed a `^`.
    outputs: Option<String>,
    /// How long each run of Nix may take, if that is less than `flakes.timeout`.
    pub patience: Option<Duration>,
    /// Whether a package found here stands against an accepted evaluation that found none.
    pub trusts_own: bool,
}

impl Target {
    /// Which outputs of one of its packages it means, as for `nix build`. `ATTR.out` chooses one too.
    pub(super) fn choice(&self, package: &Package) -> Choice {
        let is_last_name =
            |output: &&String| matches!(&self.selector.path.0[..], [_, .., last] if last == *output);
        let own =
            package.output.as_ref().filter(|output| package.specified == Some(true) || is_last_name(output));
        match self.outputs.as_ref().or(own) {
            Some(names) => Choice::typed(package.drv.clone(), names),
            None => Choice {
                outputs: package.install.clone().unwrap_or_default(),
                ..Choice::whole(package.drv.clone())
            },
        }
    }

    /// The flake as it was typed, fit to be shown.
    pub(super) fn flake(&self) -> String {
        text::one_line(&hide_login(&self.typed))
    }

    /// How a report names the flake.
    pub(super) fn pin_or_flake(&self) -> String {
        self.pin.as_ref().map_or_else(|| self.flake(), ToString::to_string)
    }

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
        write!(f, "{}#{}", self.flake(), self.selector)
    }
}

impl Client {
    pub(super) fn target(&self, typed: &str) -> Result<Target> {
        let (typed, outputs) = typed
            .trim()
            .rsplit_once('^')
            .map_or((typed.trim(), None), |(it, names)| (it, Some(names.to_owned())));
        let (flake, attribute) = typed.split_once('#').unwrap_or((typed, ""));
        Ok(Target { outputs, ..self.locate(flake, Selector::parse(attribute)?)? })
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
            outputs: None,
            patience: None,
            trusts_own: false,
        };
        if !self.arguments.borrow().overrides.is_empty() {
            ensure!(
                !target.selector.all,
                "--override-input takes single attributes, and not `*`; name each package"
            );
            self.note(format!(
                "{} has overridden inputs, so it is evaluated locally, and that evaluation is not attested",
                target.flake()
            ));
            return Ok(Target { pin: None, ..target });
        }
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
            let flake = target.flake();
            self.note(format!(
                "{flake} {reason}, so it is evaluated locally, and that evaluation is not attested"
            ));
        });
        Ok(Target { url: if pin.is_ok() { locked.url } else { target.url }, pin: pin.ok(), ..target })
    }

    pub(super) fn lock(&self, target: &Target) -> Result<Locked> {
        let locked = self.evaluator(target)?.lock(&target.url);
        locked.with_context(|| format!("cannot fetch the flake {}", target.flake()))
    }

    /// What entries say of a target.
    pub(super) fn attested(&self, target: &Target) -> Result<Vec<Found>> {
        target.question().map_or(Ok(Vec::new()), |question| self.call(calls::Evaluated(question)))
    }

    /// The packages that a target means, and the attributes whose meaning is disputed or not to be had.
    pub(super) fn find(&self, target: &Target) -> Result<Vec<Found>> {
        let attested = self.attested(target)?;
        let is_open = |found: &Found| {
            found.is_open()
                || (target.trusts_own && matches!(found.outcome, Some(Outcome::Broken | Outcome::Missing)))
        };
        if !attested.is_empty() && !attested.iter().any(is_open) {
            return self.packages(target, attested);
        }
        let memo = target.question().map(|question| Memo::new(&self.home, &question));
        let answers = match memo.as_ref().and_then(Memo::read::<Vec<Answer>>) {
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
        let flake = target.pin_or_flake();
        let mut attested: BTreeMap<_, _> =
            attested.into_iter().map(|found| (found.attribute.clone(), found)).collect();
        let merge = |answer: Answer| match attested.remove(&answer.attribute) {
            Some(found) if !is_open(&found) => found,
            Some(found) => found.locally(answer.outcome),
            None => Found::unattested(&flake, answer.attribute).locally(answer.outcome),
        };
        self.packages(target, answers.into_iter().map(merge).collect())
    }

    /// Refuses what is known to be no package; under `*`, leaves it out.
    pub(super) fn packages(&self, target: &Target, mut all: Vec<Found>) -> Result<Vec<Found>> {
        let Target { selector, system, .. } = target;
        let (flake, places) = (target.flake(), selector.candidates(system));
        match all
            .first()
            .filter(|found| places.contains(&found.attribute))
            .and_then(|found| found.outcome.as_ref())
        {
            Some(Outcome::Missing) => {
                let places = Vec::from_iter(places.iter().map(ToString::to_string)).join(" or ");
                let word = selector.path.0.last().map_or("WORD".to_owned(), |name| text::one_line(name));
                bail!(
                    "the flake {flake} has no attribute {places}; look for it with `attest search '{flake}' {word}`"
                );
            }
            Some(Outcome::Broken) => bail!("{target} does not evaluate; see why with `nix eval '{target}'`"),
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
        ensure!(!all.is_empty(), "{target} holds no package for {system}; see `nix flake show '{flake}'`");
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
        let asked = Some(drvs(true))
            .filter(|drvs| !drvs.is_empty())
            .map(|drvs| self.call(calls::FetchDerivations(drvs)));
        let mut lacking = BTreeSet::from_iter(asked.transpose()?.unwrap_or_default());
        lacking.extend(self.nix()?.missing(&drvs(false))?);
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
        self.nix()?.missing(&Vec::from_iter(lacking))
    }

    /// The answers, and whether another try would give the same.
    fn evaluate(&self, target: &Target, locked: &Locked) -> Result<(Vec<Answer>, bool)> {
        let evaluator = self.evaluator(target)?;
        let failed = |error| anyhow!("cannot evaluate {target}: {error:#}");
        let answer =
            |attribute, outcome| Answer { attribute, status: Status::Accepted, outcome: Some(outcome) };
        let as_nix_does = |flake: &str| {
            let drvs = evaluator.derivations(&format!("{flake}#{}", target.selector.path))?;
            let describe = |drv| {
                Ok(answer(
                    target.selector.path.clone(),
                    bare_package(evaluator.store(), drv, &target.selector)?,
                ))
            };
            drvs.into_iter().map(describe).collect::<Result<Vec<_>>>()
        };
        let is_single = !target.selector.all && !target.selector.absolute;
        if locked.pin.is_err() && is_single {
            return Ok((as_nix_does(&target.url).map_err(failed)?, true));
        }
        ensure!(
            self.arguments.borrow().overrides.is_empty(),
            "--override-input cannot go with {target}; name the attribute without its leading dot"
        );
        let all = match evaluator.attributes(locked, &target.selector, &target.system) {
            // Not every flake that Nix can build can be had again from its locked reference.
            Err(error) if is_single && is_nixs_error(&error) => {
                return Ok((as_nix_does(&target.typed).map_err(|_| failed(error))?, false));
            }
            all => all.map_err(failed)?,
        };
        let Ok(answers) = target.selector.resolve(&target.system, |attribute| {
            let outcome = all.get(&attribute).cloned().unwrap_or(Outcome::Broken);
            Ok::<_, Infallible>(answer(attribute, outcome))
        });
        let lasting = answers.iter().all(|answer| all.contains_key(&answer.attribute));
        Ok((answers, lasting))
    }

    pub(super) fn evaluator(&self, target: &Target) -> Result<Evaluator> {
        let mut config = self.config()?;
        config.flakes.timeout = config.flakes.timeout.min(target.patience.unwrap_or(Duration::MAX));
        Ok(self.nix()?.evaluator(&config.flakes))
    }
}

/// A package of which only the derivation is known.
fn bare_package(nix: &Nix, drv: StorePath, selector: &Selector) -> Result<Outcome> {
    let outputs: BTreeMap<_, _> =
        nix.derivation(&drv)?.outputs().map(|(name, path)| (name.to_owned(), path)).collect();
    let name = drv.name().trim_end_matches(".drv").to_owned();
    let output = selector.path.0.last().filter(|last| outputs.contains_key(*last)).cloned();
    let (description, specified, install, priority) = Default::default();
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
