//! Which machine takes a derivation: one that has its system and features, and of those the least loaded for
//! its speed, as in Nix. A machine that fails is left out until it answers again.

use std::{
    collections::BTreeSet,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use attest_protocol::{nix::Derivation, request::Stage};
use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use crate::{
    builder::inputs::floats,
    home::{Machine, Settings},
    nix::{Nix, Remote},
};

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// The first and the longest pause before a machine that failed is tried again. A server may ban a client
/// whose key it refuses too often.
const PAUSES: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(300));

pub(crate) struct Farm {
    nix: Nix,
    pub(super) settings: Arc<Settings>,
    /// That of a machine whose line names none.
    system: String,
    scratch: PathBuf,
    members: Mutex<Vec<Member>>,
    freed: Condvar,
    /// Why this node's own store did not take the last result.
    pub(super) import_problem: Mutex<Option<String>>,
}

/// Hears where a job stands, and fails once it is no longer wanted.
pub(crate) type Tell<'a> = &'a dyn Fn(Stage) -> Result<()>;

/// What a derivation asks of a machine.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Needs {
    system: String,
    features: BTreeSet<String>,
}

/// One machine of a farm.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MachineStatus {
    /// Its URI.
    pub name: String,
    /// How many builds it takes at once.
    pub slots: usize,
    /// How many it has now.
    pub building: usize,
    /// How many it has finished since the node started.
    pub built: u64,
    /// Whether it has answered, and takes builds.
    pub ready: bool,
    /// Why it takes none.
    pub problem: Option<String>,
}

struct Member {
    machine: Arc<Machine>,
    /// Connections that no build uses.
    idle: Vec<Remote>,
    /// sshd drops connections when too many log in at once.
    connecting: Arc<Mutex<()>>,
    busy: usize,
    built: u64,
    is_ready: bool,
    problem: Option<String>,
    pause: Duration,
    /// When to try it, unless that is under way.
    try_at: Option<Instant>,
}

/// The right to run one build on a machine.
pub(super) struct Slot<'a> {
    pub machine: Arc<Machine>,
    pub remote: Remote,
    farm: &'a Farm,
}

impl Needs {
    pub(super) fn of(derivation: &Derivation) -> Self {
        Self {
            system: derivation.system().to_owned(),
            features: BTreeSet::from_iter(derivation.required_features()),
        }
    }
}

impl Farm {
    pub(crate) fn new(nix: Nix, settings: Arc<Settings>, system: String, scratch: PathBuf) -> Self {
        let (members, freed, import_problem) = Default::default();
        Self { nix, settings, system, scratch, members, freed, import_problem }
    }

    /// What a derivation needs, if a listed machine has that. The node builds all others itself: a floating
    /// output needs its realisation in this store, and a built-in download needs no machine.
    pub(crate) fn lane(&self, derivation: &Derivation) -> Option<Needs> {
        let is_possible = !self.settings.config().builder.farm.is_empty() && !floats(derivation);
        is_possible.then(|| Needs::of(derivation)).filter(|needs| self.slots_for(needs) > 0)
    }

    pub(crate) fn slots_for(&self, needs: &Needs) -> usize {
        self.settings.config().builder.farm.iter().filter(|it| self.fits(it, needs)).map(|it| it.slots).sum()
    }

    pub(crate) fn status(&self) -> Vec<MachineStatus> {
        let status = |it: &Member| MachineStatus {
            name: it.machine.name.clone(),
            slots: it.machine.slots,
            building: it.busy,
            built: it.built,
            ready: it.is_ready,
            problem: it.problem.clone(),
        };
        self.members().iter().map(status).collect()
    }

    pub(crate) fn problems(&self) -> Vec<String> {
        let problem =
            |it: MachineStatus| Some(format!("the machine {} takes no builds: {}", it.name, it.problem?));
        self.status().into_iter().filter_map(problem).chain(self.import_problem.lock().clone()).collect()
    }

    /// Tries each machine that is new or has failed, for as long as the node runs.
    pub(crate) async fn tend(self: Arc<Self>) {
        loop {
            for member in self.members().iter_mut().filter(|it| it.machine.slots > 0) {
                member.idle.retain_mut(|remote| !remote.has_ended());
                if member.is_ready && member.busy == 0 && member.idle.is_empty() {
                    (member.is_ready, member.try_at) = (false, Some(Instant::now() + PAUSES.0));
                }
                if member.try_at.take_if(|at| *at <= Instant::now()).is_some() {
                    let (this, machine) = (self.clone(), member.machine.clone());
                    std::thread::spawn(move || this.try_out(&machine));
                }
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    /// Waits for a slot. `None` means that no machine is left but those that were `unable` to build it.
    pub(super) fn take(
        &self,
        needs: &Needs,
        unable: &[Arc<Machine>],
        tell: Tell,
    ) -> Result<Option<Slot<'_>>> {
        loop {
            ensure!(!self.nix.is_stopped(), "the node is stopping");
            let mut members = self.members();
            let fitting = members
                .iter_mut()
                .filter(|it| self.fits(&it.machine, needs) && !unable.contains(&it.machine));
            let mut fitting = Vec::from_iter(fitting);
            let stage = match &fitting[..] {
                [] => return Ok(None),
                [first, ..] if fitting.iter().all(|it| it.problem.is_some()) => Stage::Held(format!(
                    "no machine can build it now; {}: {}",
                    first.machine.name,
                    first.problem.as_deref().unwrap_or_default()
                )),
                _ => Stage::Queued,
            };
            fitting.retain(|it| it.is_ready && it.busy < it.machine.slots);
            let load = |it: &Member| (it.busy + 1) as f32 / it.machine.speed;
            let Some(member) = fitting.into_iter().min_by(|a, b| load(a).total_cmp(&load(b))) else {
                self.freed.wait_for(&mut members, LOOK_EVERY);
                drop(members);
                tell(stage)?;
                continue;
            };
            member.busy += 1;
            let (machine, idle, connecting) =
                (member.machine.clone(), member.idle.pop(), member.connecting.clone());
            drop(members);
            let connect = || {
                let _alone = connecting.lock();
                Remote::connect(&self.nix, &machine, &self.scratch)
            };
            match idle.map_or_else(connect, Ok) {
                Ok(remote) => return Ok(Some(Slot { machine, remote, farm: self })),
                Err(error) => self.change(&machine, |it| it.end(Err(format!("{error:#}")))),
            }
        }
    }

    fn fits(&self, machine: &Machine, needs: &Needs) -> bool {
        let has_system = if machine.systems.is_empty() {
            needs.system == self.system
        } else {
            machine.systems.contains(&needs.system)
        };
        let has = |feature| machine.features.contains(feature) || machine.mandatory.contains(feature);
        has_system
            && machine.slots > 0
            && needs.features.iter().all(has)
            && machine.mandatory.is_subset(&needs.features)
    }

    fn try_out(&self, machine: &Arc<Machine>) {
        let connected = Remote::connect(&self.nix, machine, &self.scratch);
        self.change(machine, |member| match connected {
            Ok(remote) => {
                member.idle.push(remote);
                (member.is_ready, member.problem, member.pause) = (true, None, PAUSES.0);
            }
            Err(error) => member.fail(format!("{error:#}")),
        });
    }

    /// A machine whose line has changed meanwhile is another one.
    fn change(&self, machine: &Arc<Machine>, change: impl FnOnce(&mut Member)) {
        self.members.lock().iter_mut().find(|it| Arc::ptr_eq(&it.machine, machine)).map(change);
        self.freed.notify_all();
    }

    /// The machines that the settings list now.
    fn members(&self) -> MutexGuard<'_, Vec<Member>> {
        let (config, mut members) = (self.settings.config(), self.members.lock());
        members.retain(|member| config.builder.farm.contains(&member.machine));
        for machine in &config.builder.farm {
            if !members.iter().any(|member| *member.machine == *machine) {
                let (idle, connecting, busy, built, is_ready, problem) = Default::default();
                let (machine, pause, try_at) = (Arc::new(machine.clone()), PAUSES.0, Some(Instant::now()));
                members.push(Member {
                    machine,
                    idle,
                    connecting,
                    busy,
                    built,
                    is_ready,
                    problem,
                    pause,
                    try_at,
                });
            }
        }
        members
    }
}

impl Member {
    /// Frees a slot, with its connection or with why that is of no use.
    fn end(&mut self, connection: Result<Remote, String>) {
        self.busy -= 1;
        match connection {
            Ok(remote) => self.idle.push(remote),
            Err(problem) if self.is_ready => self.fail(problem),
            Err(_) => {}
        }
    }

    fn fail(&mut self, problem: String) {
        if self.problem.as_ref() != Some(&problem) {
            tracing::warn!("the machine {} takes no builds: {problem}", self.machine.name);
        }
        self.idle.clear();
        (self.is_ready, self.problem, self.try_at) =
            (false, Some(problem), Some(Instant::now() + self.pause));
        self.pause = PAUSES.1.min(self.pause * 2);
    }
}

impl Slot<'_> {
    pub(super) fn give_back(self, has_built: bool) {
        self.farm.change(&self.machine, |member| {
            member.built += u64::from(has_built);
            member.end(Ok(self.remote));
        });
    }

    pub(super) fn lose(self) {
        self.farm.change(&self.machine, |member| member.end(Err("its connection broke".into())));
    }
}
