//! The intensional build, with early cut-off.
//!
//! Bottom up, each derivation is resolved: its inputs become their `$cas` paths. An input that was
//! rebuilt to the same contents has the same `$cas`, so all above it resolve as before, and their
//! earlier or accepted results stand. Only what is needed for a build, or asked for, is fetched.

mod convert;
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
        options.out_link.as_deref().map_or(Ok(()), check_link)?;
        let (nix, online) = (self.nix()?, self.reload()?);
        let drv = match target.is_derivation() {
            true => Some(target.clone()),
            false => Aliases::open(&self.home)?.maker_of(target),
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

        let nix = if online { nix } else { nix.without_substituter(&self.home.identity()?.http)? };
        let outs: Vec<StorePath> = order.iter().flat_map(step::outs).collect();
        let accepted = if online { self.accepted(&outs)? } else { HashMap::new() };
        let work = self.scratch()?;
        let converter = Converter::new(&nix, work.path());
        let mut run = Run {
            home: &self.home,
            nix: &nix,
            aliases: Aliases::open(&self.home)?,
            sources: converter.sources(&sources)?,
            derivations: order.iter().map(|drv| (drv.path(), drv)).collect(),
            accepted,
            timeout: self.home.config()?.builder.timeout,
            assume_agnostic: options.assume_agnostic,
            work: work.path(),
            converter,
            online,
        };
        let jobs = options.jobs.or(thread::available_parallelism().ok()).map_or(1, usize::from);
        let needed = self.needed(&mut run, &order, &drv)?;
        let (mut results, steps) = schedule(&run, &order, &needed, jobs, watch)?;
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

    fn accepted(&self, outs: &[StorePath]) -> Result<HashMap<StorePath, Accepted>> {
        let verdicts = self.call(calls::Obtainable(outs.to_vec()))?;
        Ok(outs.iter().zip(verdicts).filter_map(|(out, verdict)| Some((out.clone(), verdict?))).collect())
    }

    /// The derivations that may have to be built: those not hidden behind a known result. Computing a
    /// `$cas` takes a download, so the node is asked for one only where it would save a build.
    fn needed(&self, run: &mut Run, order: &[Derivation], target: &StorePath) -> Result<HashSet<StorePath>> {
        let mut needed = HashSet::from([target.clone()]);
        for derivation in order.iter().rev() {
            if !needed.contains(derivation.path()) || run.is_known_unresolved(derivation) {
                continue;
            }
            let outs = step::outs(derivation);
            // Where the bytes cannot be had, it is built as if it were not accepted.
            let computed = run.online.then(|| self.call(calls::CasOf(outs.clone())));
            if computed.is_some_and(|all| all.is_ok_and(|all| all.iter().all(Option::is_some))) {
                run.accepted.extend(self.accepted(&outs)?);
            }
            if !run.is_known_unresolved(derivation) {
                needed.extend(derivation.input_derivations().map(|(input, _)| input));
            }
        }
        Ok(needed)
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
            if let Some(Finished { outputs, resolved, how }) = finished? {
                results.insert(drv.clone(), outputs);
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
