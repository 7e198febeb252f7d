//! Finding a flake's packages by words: among attested evaluations, and where those do not cover it, here.
//!
//! Instantiating a package costs far more than reading its name, and fails more often. So all names are
//! listed first, and only what matches is instantiated.

use std::{collections::BTreeMap, time::Instant};

use anyhow::{Result, bail, ensure};
use attest_protocol::{
    flake::{Answer, Attribute, Question, Selector},
    record::Outcome,
};
use serde::{Deserialize, Serialize};

use super::{find::Target, memo::Memo};
use crate::{
    calls,
    client::Client,
    db::{search_text, searchable},
    nix::{Label, Locked, Member, Nesting, Source, Walk, Walked},
    verdicts::{Found, Hit, search::matches},
};

/// Attributes that a note names.
const NAMED: usize = 5;

/// What an evaluation here gave.
#[derive(Serialize, Deserialize)]
struct Partial<T> {
    found: Vec<(Attribute, T)>,
    broken: Vec<Attribute>,
    cut_short: Option<String>,
    /// Whether another try would give the same.
    is_lasting: bool,
}

impl Client {
    /// The packages of a flake, or of `FLAKE#SET`, whose attribute, name or description has every
    /// word, in any case. [`Self::warnings`] says what could not be searched.
    pub fn search(&self, flake: &str, words: &[String]) -> Result<Vec<Hit>> {
        let words: Vec<String> = words.iter().map(|word| word.to_lowercase()).collect();
        let (target, mut hits, is_whole) =
            match flake.trim().split_once('#').filter(|(_, set)| !set.is_empty()) {
                Some((flake, set)) => {
                    let target = self.locate(flake, Selector { all: true, ..Selector::parse(set)? })?;
                    let attested = self.attested(&target)?;
                    let is_whole =
                        !attested.is_empty() && !attested.iter().any(|it| it.is_open() || has_nested(it));
                    let attested = if is_whole { self.packages(&target, attested)? } else { attested };
                    (target, self.hits(attested, &words)?, is_whole)
                }
                None => {
                    let target = self.whole(flake)?;
                    let attested = target
                        .pin
                        .clone()
                        .map(|flake| self.call(calls::Search { flake, words: words.clone() }));
                    let (hits, is_whole) = attested.transpose()?.unwrap_or_default();
                    (target, hits, is_whole)
                }
            };
        if !is_whole {
            match self.search_here(&target, &words, &hits) {
                Ok(more) => hits.extend(more),
                Err(error) if hits.is_empty() && self.attested(&target)?.iter().all(Found::is_open) => {
                    return Err(error);
                }
                Err(error) => self.note(format!("only attested packages were searched: {error:#}")),
            }
        }
        Ok(BTreeMap::from_iter(hits.into_iter().rev().map(|hit| (hit.attribute.clone(), hit)))
            .into_values()
            .collect())
    }

    fn search_here(&self, target: &Target, words: &[String], known: &[Hit]) -> Result<Vec<Hit>> {
        let evaluator = self.evaluator(target)?;
        let (start, mut locked) = (Instant::now(), None);
        let labels = self.remembered(target, &mut locked, &"labels", |flake| {
            // The rest of the time is for what matches.
            self.list(target, flake, start + evaluator.timeout() * 3 / 4)
        })?;
        let known = std::collections::HashSet::<_>::from_iter(known.iter().map(|hit| hit.attribute.as_str()));
        let fits = |(at, label): &&(Attribute, Label)| {
            matches(&search_text(at, &label.name, label.description.as_deref()), words)
                && !known.contains(&*at.to_string())
        };
        let (mut roots, mut outcomes) =
            (Vec::from_iter(labels.found.iter().filter(fits).map(|(at, _)| at.clone())), Vec::new());
        roots.retain(|at| {
            self.asked_before(target, at).map(|outcome| outcomes.push((at.clone(), outcome))).is_none()
        });
        let (mut broken, mut cut_short) = (labels.broken, labels.cut_short);
        if !roots.is_empty() {
            let described = self.remembered(target, &mut locked, &roots, |flake| {
                let deadline = start + evaluator.timeout();
                let walk = Walk {
                    source: Source::Flake(flake),
                    roots: roots.clone(),
                    nesting: Nesting::None,
                    deadline,
                };
                let mut described = Partial::new(evaluator.describe(&walk)?);
                let unfit =
                    described.found.extract_if(.., |(_, outcome)| evaluator.complete(outcome).is_err());
                described.broken.extend(unfit.map(|(at, _)| at));
                Ok(described)
            })?;
            outcomes.extend(described.found);
            broken.extend(described.broken);
            cut_short = cut_short.or(described.cut_short);
        }
        cut_short.iter().for_each(|reason| self.note(format!("these results are partial: {reason}")));
        if !broken.is_empty() {
            let first = Vec::from_iter(broken.iter().take(NAMED).map(ToString::to_string)).join(", ");
            self.note(format!("left out {} that do not evaluate, such as {first}", broken.len()));
        }
        let flake = target.pin_or_flake();
        let found =
            outcomes.into_iter().map(|(at, outcome)| Found::unattested(&flake, at).locally(Some(outcome)));
        self.hits(found.collect(), words)
    }

    /// The labels in both of a flake's sets of packages, or in the first set that a name can mean.
    fn list(&self, target: &Target, flake: &Locked, deadline: Instant) -> Result<Partial<Label>> {
        let (sets, evaluator) = (target.selector.candidates(&target.system), self.evaluator(target)?);
        for roots in sets.chunks(if target.selector.path.0.is_empty() { sets.len() } else { 1 }) {
            let walk = Walk {
                source: Source::Flake(flake),
                roots: roots.to_vec(),
                nesting: Nesting::Marked,
                deadline,
            };
            let walked = evaluator
                .labels(&walk)
                .map_err(|error| error.context(format!("cannot evaluate {target}")))?;
            if walked.members.iter().filter(|(_, member)| matches!(member, Member::Missing)).count()
                < roots.len()
            {
                let labels = Partial::new(walked);
                let is_sound = !labels.found.is_empty() || !labels.broken.iter().any(|at| roots.contains(at));
                ensure!(is_sound, "{target} does not evaluate; see why with `nix eval`");
                return Ok(labels);
            }
        }
        let places = Vec::from_iter(sets.iter().map(ToString::to_string)).join(" or ");
        bail!("the flake {} has no attribute {places}; see `nix flake show`", target.flake())
    }

    /// What `evaluate` gives, now or from an earlier search. Only then is the flake fetched.
    fn remembered<T: Serialize + serde::de::DeserializeOwned>(
        &self,
        target: &Target,
        locked: &mut Option<Locked>,
        key: &impl Serialize,
        evaluate: impl FnOnce(&Locked) -> Result<Partial<T>>,
    ) -> Result<Partial<T>> {
        let memo = target.question().map(|question| Memo::new(&self.home, &(question, key)));
        if let Some(earlier) = memo.as_ref().and_then(Memo::read) {
            return Ok(earlier);
        }
        let flake = match locked {
            Some(flake) => flake,
            None => locked.insert(self.lock(target)?),
        };
        let now = evaluate(flake)?;
        memo.iter()
            .filter(|_| flake.pin.is_ok() && now.cut_short.is_none())
            .for_each(|memo| memo.write(&now, now.is_lasting));
        Ok(now)
    }

    /// What a package was found to be when a command was given its short name.
    fn asked_before(&self, target: &Target, attribute: &Attribute) -> Option<Outcome> {
        let selector = Selector { path: Attribute(attribute.0.get(2..)?.to_vec()), ..Selector::default() };
        let answers: Vec<Answer> =
            Memo::new(&self.home, &Question { selector, ..target.question()? }).read()?;
        answers.into_iter().find(|answer| answer.attribute == *attribute)?.outcome
    }

    fn hits(&self, mut all: Vec<Found>, words: &[String]) -> Result<Vec<Hit>> {
        all.retain(|found| {
            found.package().is_some_and(|package| matches(&searchable(&found.attribute, package), words))
        });
        let packages = all.iter().filter_map(|found| Some((found, found.package()?)));
        let judged = packages.zip(self.outputs(&all, false)?);
        Ok(judged
            .map(|((found, package), outputs)| {
                Hit::new(&found.attribute, package, found.report.status, &outputs)
            })
            .collect())
    }
}

impl<T> Partial<T> {
    fn new(Walked { members, cut_short }: Walked<T>) -> Self {
        let mut all = Self { found: Vec::new(), broken: Vec::new(), cut_short, is_lasting: true };
        for (attribute, member) in members {
            all.is_lasting &= !matches!(member, Member::Failed(_));
            match member {
                Member::Found(found) => all.found.push((attribute, found)),
                Member::Thrown | Member::Failed(_) => all.broken.push(attribute),
                Member::Missing => {}
            }
        }
        all
    }
}

fn has_nested(found: &Found) -> bool {
    matches!(&found.outcome, Some(Outcome::Other(names)) if crate::verdicts::search::is_nested(names))
}
