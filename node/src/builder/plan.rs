//! The order of a request's derivations, and those that need not be tried.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use anyhow::Result;
use attest_protocol::{
    nix::{Derivation, PathInfo, StorePath},
    request::Stage,
};

use super::{
    farm::{Farm, Needs},
    inputs,
};
use crate::nix::{About, Nix};

/// The machines that a derivation waits for: those of the farm that have what it needs, or else this one.
pub(crate) type Lane = Option<Needs>;

pub(super) struct Plan {
    ready: BTreeMap<Lane, VecDeque<StorePath>>,
    steps: HashMap<StorePath, Step>,
}

#[derive(Default)]
struct Step {
    /// Its direct inputs in this request that are not done.
    needs: usize,
    dependents: Vec<StorePath>,
    lane: Lane,
    /// How it ends, if that is known without building.
    known: Option<Stage>,
}

pub(super) struct Ready {
    pub drv: StorePath,
    pub lane: Lane,
    /// How it ends, if that is known without building.
    pub known: Option<Stage>,
    /// Whether it is wanted for itself, since nothing else in the plan needs it.
    pub is_target: bool,
}

impl Plan {
    /// `closure` has dependencies first.
    pub(super) fn new(
        nix: &Nix,
        about: &About,
        farm: &Farm,
        closure: &[PathInfo],
        wanted: Vec<StorePath>,
    ) -> Result<Self> {
        let wanted = BTreeSet::from_iter(wanted);
        let mut plan = Self { ready: BTreeMap::new(), steps: HashMap::new() };
        for info in closure.iter().filter(|info| wanted.contains(&info.path)) {
            let (lane, objection) = match nix.derivation(&info.path).map(|it| (farm.lane(&it), it)) {
                Ok((None, derivation)) => (None, unfit(&derivation, about)),
                Ok((lane, derivation)) => (lane, inputs::escape(&derivation)),
                Err(error) => (None, Some(format!("{error:#}"))),
            };
            plan.add(info, lane, objection.map(Stage::Refused));
        }
        Ok(plan)
    }

    fn add(&mut self, info: &PathInfo, lane: Lane, known: Option<Stage>) {
        let mut needs = 0;
        for input in info.dependencies() {
            if let Some(step) = self.steps.get_mut(input) {
                step.dependents.push(info.path.clone());
                needs += 1;
            }
        }
        self.ready.entry(lane.clone()).or_default().extend((needs == 0).then(|| info.path.clone()));
        self.steps.insert(info.path.clone(), Step { needs, dependents: Vec::new(), lane, known });
    }

    /// A derivation whose inputs are done, in a lane that has room.
    pub(super) fn next(&mut self, has_room: impl Fn(&Lane) -> bool) -> Option<Ready> {
        let drv =
            self.ready.iter_mut().filter(|(lane, _)| has_room(lane)).find_map(|(_, all)| all.pop_front())?;
        let step = self.steps.get_mut(&drv)?;
        Some(Ready {
            drv,
            lane: step.lane.clone(),
            known: step.known.take(),
            is_target: step.dependents.is_empty(),
        })
    }

    pub(super) fn is_done(&self) -> bool {
        self.steps.is_empty()
    }

    /// However it ended, its dependents get their turn: its outputs may come from elsewhere.
    pub(super) fn done(&mut self, drv: &StorePath) {
        for dependent in self.steps.remove(drv).into_iter().flat_map(|step| step.dependents) {
            let Some(step) = self.steps.get_mut(&dependent) else { continue };
            step.needs -= 1;
            self.ready.entry(step.lane.clone()).or_default().extend((step.needs == 0).then_some(dependent));
        }
    }
}

/// Why a derivation cannot be built here under the evidence rule.
pub(crate) fn unfit(derivation: &Derivation, about: &About) -> Option<String> {
    let foreign = || format!("this builder does not build for {}", derivation.system());
    inputs::escape(derivation).or_else(|| (!about.builds_for(derivation.system())).then(foreign))
}
