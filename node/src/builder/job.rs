//! One derivation, from its inputs to the entry that says how its build went. All of it blocks.

pub(super) mod floating;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context as _, Result};
use attest_protocol::{
    encode,
    limits::LOG_TAIL_BYTES,
    nix::{Derivation, StorePath},
    record::{Attestation, Build, Failure, Floating, Mapping, Output, Source},
    text,
};

use super::{
    context::Context,
    inputs::{self, Supply},
};
use crate::{
    base::{clock, files::Scratch},
    contents::Describer,
    nix::Nix,
};

/// One build of a derivation whose inputs are in the store.
pub(crate) struct Job<'a> {
    pub(super) context: &'a Context<'a>,
    /// The derivation that was asked for.
    drv: StorePath,
    /// The one that runs, which is the resolved one if paths float.
    pub(super) derivation: Derivation,
    /// In the order of their names. Floating ones are here once they are built.
    pub(super) outputs: Vec<StorePath>,
    /// The closure of the inputs, dependencies first.
    pub(super) closure: Vec<StorePath>,
    pub(super) inputs: Vec<Mapping>,
    leaves: Vec<Mapping>,
    pub(super) floating: Option<Floating>,
    pub(super) describer: Describer<'a>,
    pub(super) work: Scratch,
    /// That of the Nix which ran the build.
    pub(super) version: String,
}

/// Nix's error if the build failed, and the build's log.
pub(crate) type Ending = (Option<String>, String);

impl<'a> Job<'a> {
    /// Gets and describes the inputs. An error of type [`inputs::Blocked`] says that one has failed.
    pub(crate) fn prepare(context: &'a Context<'a>, supply: &Supply, original: &Derivation) -> Result<Self> {
        let work = Scratch::new(context.scratch)?;
        let obtained = inputs::obtain(context, supply, original, work.path())?;
        for input in &obtained.built {
            if let Err(error) = Self::after(context, input).and_then(|mut job| job.note_as_seen()) {
                tracing::debug!("cannot describe the build of {}: {error:#}", input.path());
            }
        }
        Self::new(context, original, obtained.any_floats, work)
    }

    /// For a build that has run already, and whose inputs are still in the store.
    pub(crate) fn after(context: &'a Context<'a>, derivation: &Derivation) -> Result<Self> {
        Self::new(context, derivation, false, Scratch::new(context.scratch)?)
    }

    /// The closure of the inputs.
    pub(crate) fn input_closure(&self) -> &[StorePath] {
        &self.closure
    }

    /// Describes the inputs, which must be in the store.
    fn new(
        context: &'a Context<'a>,
        original: &Derivation,
        inputs_float: bool,
        work: Scratch,
    ) -> Result<Self> {
        let nix = context.nix;
        // A fixed output has a path even if its inputs have none.
        let unresolved = inputs::floats(original) || (original.fixed_address().is_some() && inputs_float);
        let (derivation, floating) = match unresolved {
            true => floating::resolve(nix, original, work.path(), context.timeout)
                .map(|(resolved, names)| (resolved, Some(names)))?,
            false => (original.clone(), None),
        };
        let mut describer = Describer::new(nix, context.memory);
        let (direct, closure) = describe_inputs(nix, &derivation, &mut describer)?;
        let (leaves, inputs) = sort_inputs(&direct, &closure, &describer)?;
        let (drv, outputs) =
            (original.path().clone(), derivation.outputs().filter_map(|(_, path)| path).collect());
        Ok(Self {
            context,
            drv,
            derivation,
            outputs,
            closure,
            inputs,
            leaves,
            floating,
            describer,
            work,
            version: context.version.to_owned(),
        })
    }

    /// The record of a build that has run.
    pub(crate) fn conclude(self, (error, log): Ending) -> Result<Result<Attestation, Failure>> {
        self.context.archive.keep_log(&self.drv, &log, self.context.budget);
        let (system, nix) = (self.derivation.system().to_owned(), self.version.clone());
        let build = Build { drv: self.drv.clone(), system, nix, time: clock::now() };
        if let Some(reason) = error {
            return Ok(Err(Failure { build, reason, log_tail: text::tail(&log, LOG_TAIL_BYTES).to_owned() }));
        }
        let mut outputs = Vec::new();
        for ((name, _), path) in self.derivation.outputs().zip(&self.outputs) {
            let described = self.describer.get(path)?;
            let ca = self.derivation.fixed_address().or_else(|| described.ca.clone());
            outputs.push(Output { name: name.to_owned(), contents: described.contents.clone(), ca });
        }
        let sources = self.sources(&outputs)?;
        let Self { inputs, leaves, floating, .. } = self;
        Ok(Ok(Attestation { build, outputs, inputs, leaves, sources, floating }))
    }

    /// A hash of the inputs and of the described outputs.
    pub(super) fn fingerprint(&self) -> Result<blake3::Hash> {
        let outputs = self.outputs.iter().map(|out| Ok(&self.describer.get(out)?.contents));
        Ok(blake3::hash(&encode(&(&self.inputs, &self.leaves, outputs.collect::<Result<Vec<_>>>()?))))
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

/// The direct inputs, and their closure.
fn describe_inputs(
    nix: &Nix,
    derivation: &Derivation,
    describer: &mut Describer,
) -> Result<(Vec<StorePath>, Vec<StorePath>)> {
    let mut direct: BTreeMap<_, _> = derivation.sources().map(|source| (source, None)).collect();
    for (drv, names) in derivation.input_derivations() {
        let input = nix.derivation(&drv)?;
        for (_, path) in input.outputs().filter(|(name, _)| names.contains(name)) {
            direct.insert(
                path.with_context(|| format!("the outputs of {drv} have no paths yet"))?,
                input.fixed_address(),
            );
        }
    }
    let paths: Vec<StorePath> = direct.keys().cloned().collect();
    let closure = nix.closure(&paths)?;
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
