//! One derivation, from its inputs to the entry that says how its build went. All of it blocks.

pub(super) mod floating;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::{Context, Result};
use attest_protocol::{
    limits::LOG_TAIL_BYTES,
    nix::{Derivation, StorePath},
    record::{Attestation, Build, Entry, Failure, Floating, Mapping, Output, Source},
    text,
    trust::Evidence,
};

use super::{Parts, evidence};
use crate::{clock, contents::Describer, files::Scratch, nix::Mode, storage::Name};

pub(super) enum Outcome {
    /// This node has attested the same build, and still holds what it made.
    Known,
    /// An input could not be had, so the build never ran.
    Blocked {
        reason: String,
        log_tail: String,
    },
    Built(Attestation),
    Failed(Failure),
}

/// A build whose inputs are in the store.
pub(super) struct Job<'a> {
    pub parts: &'a Parts,
    pub derivation: Derivation,
    /// In the order of their names. Floating ones are here once they are built.
    pub outputs: Vec<StorePath>,
    /// The closure of the inputs, dependencies first.
    pub closure: Vec<StorePath>,
    pub describer: Describer<'a>,
    pub work: Scratch,
    pub timeout: Duration,
}

pub(super) fn run(parts: &Parts, drv: &StorePath) -> Result<Outcome> {
    let (nix, config) = (&parts.nix, parts.settings.config());
    let (derivation, work, timeout) =
        (nix.derivation(drv)?, Scratch::new(&parts.scratch)?, config.builder.timeout);
    let floats = |derivation: &Derivation| derivation.outputs().any(|(_, path)| path.is_none());
    let mut needed: Vec<_> = derivation.input_derivations().collect();
    for (input, outputs) in &mut needed {
        // Nix 2.8 fails when it is asked for only some of a floating derivation's outputs.
        if floats(&nix.derivation(input)?) {
            outputs.clear();
        }
    }
    if !needed.is_empty() {
        let ran = nix.realise(&needed, Mode::Obtain, &work.path().join("input"), work.path(), timeout)?;
        if let Some(error) = ran.error {
            let log_tail = text::tail(&ran.log, LOG_TAIL_BYTES).to_owned();
            return Ok(Outcome::Blocked { reason: format!("a dependency failed: {error}"), log_tail });
        }
    }
    // A fixed output has a path even if its inputs have none.
    let unresolved = floats(&derivation)
        || (derivation.fixed_address().is_some() && needed.iter().any(|(_, outputs)| outputs.is_empty()));
    let (derivation, floating) = match unresolved {
        true => floating::resolve(nix, &derivation, work.path(), timeout)
            .map(|(resolved, names)| (resolved, Some(names)))?,
        false => (derivation, None),
    };
    let mut describer = Describer::new(nix, parts.book.storage(), &parts.metrics);
    let (direct, closure) = describe_inputs(parts, &derivation, &mut describer)?;
    crate::store::refuse_derived(&parts.roots, &closure)?;
    let (leaves, inputs) = sort_inputs(&direct, &closure, &describer)?;
    let outputs = derivation.outputs().filter_map(|(_, path)| path).collect();
    let mut job = Job { parts, derivation, outputs, closure, describer, work, timeout };
    if job.is_attested(drv, &inputs, floating.as_ref())? {
        return Ok(Outcome::Known);
    }

    let (error, log) = evidence::build(&mut job)?;
    parts.kept.keep_log(drv, &log, config.builder.keep.0);
    let system = job.derivation.system().to_owned();
    let build = Build { drv: drv.clone(), system, nix: parts.about.version.clone(), time: clock::now() };
    if let Some(reason) = error {
        let log_tail = text::tail(&log, LOG_TAIL_BYTES).to_owned();
        return Ok(Outcome::Failed(Failure { build, reason, log_tail }));
    }
    let mut outputs = Vec::new();
    for ((name, _), path) in job.derivation.outputs().zip(&job.outputs) {
        let described = job.describer.get(path)?;
        let contents = described.contents.clone();
        outputs.push(Output {
            name: name.to_owned(),
            contents,
            ca: job.derivation.fixed_address().or_else(|| described.ca.clone()),
        });
    }
    let sources = job.sources(&outputs)?;
    Ok(Outcome::Built(Attestation { build, outputs, inputs, leaves, sources, floating }))
}

/// The direct inputs, and their closure.
fn describe_inputs(
    parts: &Parts,
    derivation: &Derivation,
    describer: &mut Describer,
) -> Result<(Vec<StorePath>, Vec<StorePath>)> {
    let mut direct: BTreeMap<_, _> = derivation.sources().map(|source| (source, None)).collect();
    for (drv, names) in derivation.input_derivations() {
        let input = parts.nix.derivation(&drv)?;
        for (_, path) in input.outputs().filter(|(name, _)| names.contains(name)) {
            direct.insert(
                path.with_context(|| format!("the outputs of {drv} have no paths yet"))?,
                input.fixed_address(),
            );
        }
    }
    let paths: Vec<StorePath> = direct.keys().cloned().collect();
    let closure = parts.nix.closure(&paths)?;
    closure.iter().try_for_each(|info| describer.add(info).map(drop))?;
    for (path, ca) in &direct {
        ca.iter().for_each(|ca| describer.try_address(path, ca));
    }
    Ok((paths, closure.into_iter().map(|info| info.path).collect()))
}

/// Splits the direct inputs into those whose whole closure proves itself, and the others.
fn sort_inputs(
    direct: &[StorePath],
    closure: &[StorePath],
    describer: &Describer,
) -> Result<(Vec<Mapping>, Vec<Mapping>)> {
    let mut proven = BTreeSet::new();
    for path in closure {
        let described = describer.get(path)?;
        if described.proves_itself()
            && described.contents.dependencies().all(|below| proven.contains(below.path()))
        {
            proven.insert(path);
        }
    }
    let mappings = direct.iter().map(|path| Ok(describer.get(path)?.contents.path.clone()));
    Ok(mappings.collect::<Result<Vec<_>>>()?.into_iter().partition(|input| proven.contains(input.path())))
}

impl Job<'_> {
    /// Whether a standing vote of ours covers this build, so that another would add nothing.
    fn is_attested(&self, drv: &StorePath, inputs: &[Mapping], floating: Option<&Floating>) -> Result<bool> {
        let (storage, key) = (self.parts.book.storage(), self.parts.own.key().id());
        for found in storage.named(Name::Built, drv.digest(), |signer| signer == key) {
            let found = found?;
            let Entry::Attestation(earlier) = found.entry else { continue };
            let made: Vec<_> = earlier.outputs.iter().map(|output| output.contents.out().clone()).collect();
            if (&earlier.inputs[..], earlier.floating.as_ref()) == (inputs, floating)
                && storage.retraction(key, found.position)?.is_none()
                && self.parts.nix.missing(&made)?.is_empty()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The content-addressed paths that the outputs refer to, directly or through one another.
    fn sources(&self, outputs: &[Output]) -> Result<Vec<Source>> {
        let mut next: Vec<&Mapping> =
            outputs.iter().flat_map(|output| output.contents.dependencies()).collect();
        let mut sources = BTreeMap::new();
        while let Some(path) = next.pop().map(Mapping::path) {
            let described = self.describer.get(path)?;
            if let Some(ca) = described.ca.clone().filter(|_| !sources.contains_key(path)) {
                sources.insert(path, Source { contents: described.contents.clone(), ca });
                next.extend(described.contents.dependencies());
            }
        }
        Ok(sources.into_values().collect())
    }
}
