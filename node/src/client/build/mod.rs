//! The intensional build, with early cut-off.
//!
//! Bottom up, each derivation is resolved: its inputs become their `$cas` paths. An input that was
//! rebuilt to the same contents has the same `$cas`, so all above it resolve as before, and their
//! earlier or accepted results stand. Only what is needed for a build, or asked for, is fetched. What Nix
//! has or can substitute is taken as it is, so the building starts above that.

mod convert;
mod plan;
mod step;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    num::NonZeroUsize,
    path::PathBuf,
    sync::mpsc,
    thread,
};

use anyhow::{Context, Result, ensure};
use attest_protocol::nix::{Derivation, StorePath};
use parking_lot::Mutex;
use serde::Serialize;

use self::{
    convert::Converter,
    step::{Finished, Run},
};
use super::{Client, fetch::check_link};
use crate::{
    aliases::{Aliases, Outputs},
    calls,
    verdicts::Accepted,
};

/// How to build.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct BuildOptions {
    /// Builds at once; by default one for each processor.
    pub jobs: Option<NonZeroUsize>,
    /// Patches a dependent in place of building it, when its inputs changed only in their references.
    pub assume_agnostic: bool,
    /// A link to the result. Without one, `attest gc` looks after its root.
    pub out_link: Option<PathBuf>,
    /// Builds, downloads and adds nothing. A step is [`How::Built`] if it may have to be, and then lacks
    /// `resolved` if that depends on a build below it. The outputs are empty unless they are known.
    pub dry_run: bool,
}

/// How a derivation's result was had.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum How {
    /// Nix ran it.
    Built,
    /// The network's result was taken.
    Fetched,
    /// It changed, and resolves to one that was built before.
    CutOff,
    /// Its result was already here.
    Present,
    /// An earlier result was patched, which may be wrong.
    Derived,
}

/// One derivation of a build.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Step {
    /// The derivation as it was evaluated.
    pub drv: StorePath,
    /// The same with `$cas` paths for inputs, unless its result was known without that.
    pub resolved: Option<StorePath>,
    /// How its result was had.
    pub how: How,
}

/// What a build did.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct BuildReport {
    /// The `$cas` of each output of the target.
    pub outputs: BTreeMap<String, StorePath>,
    /// Whether those rest on a patched result.
    pub derived: bool,
    /// Every derivation that was needed, in the order in which they finished.
    pub steps: Vec<Step>,
}

/// A build that Nix ran and that failed.
#[derive(Debug, thiserror::Error)]
#[error("{reason}")]
#[non_exhaustive]
pub struct BuildFailed {
    /// Nix's error.
    pub reason: String,
    /// The end of the build's log.
    pub log_tail: String,
}

impl Client {
    /// Builds a derivation intensionally, and tells `watch` of each step as it ends. With the node
    /// stopped, only local results are used.
    pub fn build(
        &self,
        target: &StorePath,
        options: &BuildOptions,
        watch: &mut dyn FnMut(&Step),
    ) -> Result<BuildReport> {
        self.build_announced(target, options, &|_, _| {}, watch)
    }

    /// The same, and `announce` hears of each build as it begins, with how many more may follow.
    pub fn build_announced(
        &self,
        target: &StorePath,
        options: &BuildOptions,
        announce: &(dyn Fn(&StorePath, usize) + Sync),
        watch: &mut dyn FnMut(&Step),
    ) -> Result<BuildReport> {
        options.out_link.as_deref().map_or(Ok(()), check_link)?;
        let own = self.home.workspace()?;
        // The node must know which paths are guesses, so that it never has them attested.
        ensure!(
            !options.assume_agnostic || own.path() == self.home.path(),
            "only the node's owner can use --assume-agnostic"
        );
        let (nix, online) = (self.nix()?.in_sessions(), self.reload()?);
        let drv = match target.is_derivation() {
            true => Some(target.clone()),
            false => Aliases::open(&own)?.maker_of(target),
        };
        let drv = match drv {
            None if online => Some(self.call(calls::DerivationOf(target.clone()))?),
            drv => drv.or_else(|| nix.deriver(target)),
        };
        let drv = drv.with_context(|| {
            format!("no derivation is known for {target}; name its .drv, or use -f FILE ATTR")
        })?;
        let missing = nix.missing(std::slice::from_ref(&drv))?;
        ensure!(
            missing.is_empty(),
            "{drv} is not in the Nix store; instantiate it there, or name it with -f FILE ATTR"
        );
        let (files, sources): (Vec<_>, Vec<_>) =
            nix.closure(std::slice::from_ref(&drv))?.into_iter().partition(|info| info.path.is_derivation());
        let order = files.iter().map(|info| nix.derivation(&info.path)).collect::<Result<Vec<_>>>()?;

        let nix = if online { nix } else { nix.without_substituter(&self.identity()?.http)?.in_sessions() };
        let outs: Vec<StorePath> = order.iter().flat_map(step::outs).collect();
        let accepted = if online { self.accepted(&outs)? } else { HashMap::new() };
        let work = self.scratch()?;
        let converter = Converter::new(&nix, work.path(), options.dry_run);
        let mut run = Run {
            home: &self.home,
            nix: &nix,
            aliases: Aliases::open(&own)?,
            sources: converter.sources(&sources)?,
            derivations: order.iter().map(|drv| (drv.path(), drv)).collect(),
            accepted,
            timeout: self.config()?.builder.timeout,
            assume_agnostic: options.assume_agnostic,
            work: work.path(),
            converter,
            online,
            stored: HashMap::new(),
            dry_run: options.dry_run,
            announce,
            open: Mutex::default(),
            to_fetch: HashSet::new(),
        };
        let jobs = options.jobs.or(thread::available_parallelism().ok()).map_or(1, usize::from);
        let needed = self.plan(&mut run, &order, &drv)?;
        let (mut results, steps) = schedule(&run, &order, &needed, jobs, watch)?;
        if options.dry_run {
            let made = results.remove(&drv).unwrap_or_default();
            let derived = made.values().any(|made| made.derived);
            return Ok(BuildReport {
                outputs: made.into_iter().map(|(name, made)| (name, made.cas)).collect(),
                derived,
                steps,
            });
        }
        let made = results.remove(&drv).context("the target was not built")?;
        let paths: Vec<_> = made.values().map(|made| made.cas.clone()).collect();
        run.bring(&paths)?;
        // `out` first, so that it gets the link's own name.
        let linked = made
            .get("out")
            .into_iter()
            .chain(made.iter().filter(|(name, _)| *name != "out").map(|(_, made)| made));
        self.keep(
            &nix,
            "built",
            &Vec::from_iter(linked.map(|made| made.cas.clone())),
            options.out_link.as_deref(),
        )?;
        let derived = made.values().any(|made| made.derived);
        Ok(BuildReport {
            outputs: made.into_iter().map(|(name, made)| (name, made.cas)).collect(),
            derived,
            steps,
        })
    }

    pub(super) fn accepted(&self, outs: &[StorePath]) -> Result<HashMap<StorePath, Accepted>> {
        let verdicts = self.call(calls::Obtainable(outs.to_vec()))?;
        Ok(outs.iter().zip(verdicts).filter_map(|(out, verdict)| Some((out.clone(), verdict?))).collect())
    }
}

/// Runs each step once its inputs have ended, so many at a time. After a failure none starts.
fn schedule(
    run: &Run,
    order: &[Derivation],
    needed: &HashSet<StorePath>,
    jobs: usize,
    watch: &mut dyn FnMut(&Step),
) -> Result<(HashMap<StorePath, Outputs>, Vec<Step>)> {
    let mut dependents: HashMap<StorePath, Vec<usize>> = HashMap::new();
    let mut waits: Vec<usize> =
        order.iter().map(|derivation| derivation.input_derivations().count()).collect();
    for (index, derivation) in order.iter().enumerate() {
        derivation
            .input_derivations()
            .for_each(|(input, _)| dependents.entry(input).or_default().push(index));
    }
    let mut ready: Vec<usize> = (0..order.len()).rev().filter(|index| waits[*index] == 0).collect();
    let (mut results, mut steps, mut running) = (HashMap::new(), Vec::new(), 0);
    let (ended, ends) = mpsc::channel();
    thread::scope(|scope| {
        loop {
            while running < jobs
                && let Some(derivation) = ready.pop().map(|index| &order[index])
            {
                let (inputs, ended) = (run.inputs(derivation, &results)?, ended.clone());
                running += 1;
                scope.spawn(move || {
                    let step = || run.step(derivation, inputs, needed.contains(derivation.path()));
                    let step = std::panic::catch_unwind(std::panic::AssertUnwindSafe(step));
                    ended.send((
                        derivation.path(),
                        step.unwrap_or_else(|_| Err(anyhow::anyhow!("a step of the build crashed"))),
                    ))
                });
            }
            if running == 0 {
                return anyhow::Ok(());
            }
            let (drv, finished) = ends.recv()?;
            running -= 1;
            run.open.lock().remove(drv);
            if let Some(Finished { outputs, resolved, how }) = finished? {
                results.extend(outputs.map(|outputs| (drv.clone(), outputs)));
                if needed.contains(drv) {
                    steps.push(Step { drv: drv.clone(), resolved, how });
                    steps.last().into_iter().for_each(&mut *watch);
                }
            }
            for index in dependents.remove(drv).into_iter().flatten() {
                waits[index] -= 1;
                ready.extend((waits[index] == 0).then_some(index));
            }
        }
    })?;
    Ok((results, steps))
}
