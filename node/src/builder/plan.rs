//! The order of a request's derivations, and those that need not be tried.

use std::collections::{BTreeSet, HashMap, VecDeque};

use anyhow::Result;
use attest_protocol::{
    nix::{Derivation, PathInfo, StorePath},
    request::Stage,
};

use crate::nix::{About, Nix};

pub(super) struct Plan {
    ready: VecDeque<StorePath>,
    steps: HashMap<StorePath, Step>,
}

#[derive(Default)]
struct Step {
    /// Its direct inputs in this request that are not done.
    needs: usize,
    dependents: Vec<StorePath>,
    /// How it ends, if that is known without building.
    known: Option<Stage>,
}

impl Plan {
    /// `closure` has dependencies first.
    pub(super) fn new(
        nix: &Nix,
        about: &About,
        closure: &[PathInfo],
        wanted: Vec<StorePath>,
    ) -> Result<Self> {
        let wanted = BTreeSet::from_iter(wanted);
        let mut plan = Self { ready: VecDeque::new(), steps: HashMap::new() };
        // Nix would build dependencies too, so one that leaves the sandbox bars all above it.
        let mut barred: HashMap<&StorePath, String> = HashMap::new();
        for info in closure.iter().filter(|info| info.path.is_derivation()) {
            let (path, derivation) = (&info.path, nix.derivation(&info.path));
            let objection = match &derivation {
                Ok(derivation) => derivation
                    .sandbox_escape()
                    .map(|attribute| format!("{path} asks to leave the sandbox, with {attribute}")),
                Err(error) => Some(format!("{error:#}")),
            };
            let objection =
                objection.or_else(|| info.dependencies().find_map(|input| barred.get(input).cloned()));
            barred.extend(objection.clone().map(|reason| (path, reason)));
            if wanted.contains(path) {
                let objection = objection.or_else(|| unfit(derivation.as_ref().ok()?, about));
                plan.add(info, objection.map(Stage::Refused));
            }
        }
        Ok(plan)
    }

    fn add(&mut self, info: &PathInfo, known: Option<Stage>) {
        let mut needs = 0;
        for input in info.dependencies() {
            if let Some(step) = self.steps.get_mut(input) {
                step.dependents.push(info.path.clone());
                needs += 1;
            }
        }
        self.ready.extend((needs == 0).then(|| info.path.clone()));
        self.steps.insert(info.path.clone(), Step { needs, dependents: Vec::new(), known });
    }

    /// A derivation whose inputs are done, with its end if that is known.
    pub(super) fn next(&mut self) -> Option<(StorePath, Option<Stage>)> {
        let drv = self.ready.pop_front()?;
        let known = self.steps.get_mut(&drv)?.known.take();
        Some((drv, known))
    }

    pub(super) fn done(&mut self, drv: &StorePath, stage: &Stage) {
        for dependent in self.steps.remove(drv).into_iter().flat_map(|step| step.dependents) {
            let Some(step) = self.steps.get_mut(&dependent) else { continue };
            if matches!(stage, Stage::Failed { .. }) {
                let reason = format!("its dependency {drv} failed");
                step.known.get_or_insert(Stage::Failed { reason, log_tail: String::new() });
            }
            step.needs -= 1;
            self.ready.extend((step.needs == 0).then_some(dependent));
        }
    }
}

/// Why this builder cannot attest a derivation, though its outputs might come from elsewhere.
fn unfit(derivation: &Derivation, about: &About) -> Option<String> {
    (!about.builds_for(derivation.system()))
        .then(|| format!("this builder does not build for {}", derivation.system()))
}
