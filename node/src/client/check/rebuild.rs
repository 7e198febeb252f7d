//! Choosing which derivations to build, and building them one at a time.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{
    nix::{Derivation, StorePath},
    text,
};

use super::{
    CheckOptions, Event,
    derivers::Derivers,
    installed::{Installed, InstalledPath},
    memory::Memory,
    package::Package,
    report::{CheckReport, Checked, Finding, Signing},
    signing::Signer,
};
use crate::{
    base::random,
    builder::{
        Context, evidence,
        inputs::{Blocked, Failed, Supply},
        job::Job,
        plan::unfit,
        private_store::PrivateStore,
    },
    nix::About,
};

/// Fewer builds than this say too little of how long the rest will take.
const BUILDS_BEFORE_A_GUESS: usize = 3;

pub(super) struct Rebuilder<'a> {
    context: &'a Context<'a>,
    about: &'a About,
    memory: &'a Memory,
    installed: &'a Installed,
    options: &'a CheckOptions,
    /// The paths that need no build, or have no derivation.
    settled: HashMap<StorePath, Checked>,
    packages: Vec<Package<'a>>,
    /// The packages that this run means to build, in their order.
    chosen: Vec<usize>,
    builds: usize,
    /// The paths that are known to be contradicted so far.
    contradicted: HashSet<StorePath>,
}

impl<'a> Rebuilder<'a> {
    pub(super) fn new(
        context: &'a Context<'a>,
        about: &'a About,
        memory: &'a Memory,
        installed: &'a Installed,
        options: &'a CheckOptions,
    ) -> Result<Self> {
        let (settled, packages, chosen, contradicted) = Default::default();
        let mut this = Self {
            context,
            about,
            memory,
            installed,
            options,
            settled,
            packages,
            chosen,
            builds: 0,
            contradicted,
        };
        let (mut derivers, mut places) = (Derivers::list(context.nix), HashMap::<StorePath, usize>::new());
        for path in &installed.paths {
            if let Some(place) = places.get(path.path()) {
                this.packages[*place].outputs.push(path);
            } else if let Some(derivation) = this.derivation_of(&mut derivers, path) {
                places.extend(derivation.outputs().filter_map(|(_, out)| Some((out?, this.packages.len()))));
                this.packages.push(Package::new(derivation, path));
            }
        }
        let altered = this.settled.values().filter(|it| it.result == Finding::Contradicted);
        this.contradicted.extend(altered.map(|it| it.path.clone()));
        for package in &mut this.packages {
            package.recall(memory, installed, options.retry);
            package.name_files(context);
            package.obstacle = unfit(&package.derivation, about).map(|reason| (reason, None));
            package.trace_contradiction(installed, &mut this.contradicted);
        }
        this.choose()?;
        Ok(this)
    }

    /// The derivation to build for a path. Without one, the path is settled.
    fn derivation_of(&mut self, derivers: &mut Derivers, installed: &InstalledPath) -> Option<Derivation> {
        let (nix, path, recorded) = (self.context.nix, installed.path(), installed.deriver.as_ref());
        let mut derivation = None;
        let settled = installed.by_address(nix, None).or_else(|| {
            let found = derivers.find(path, recorded);
            derivation =
                found.or_else(|| derivers.fetch(path, recorded.filter(|_| !self.options.dry_run)?).ok()?);
            let reason =
                "no derivation in the store gives it; name the flake or file that it is from as a target too";
            let lacking =
                derivation.is_none().then(|| Checked::new(path, Finding::Unbuildable, Some(reason.into())));
            installed.by_address(nix, derivation.as_ref()).or(lacking)
        });
        let Some(checked) = settled else { return derivation };
        self.settled.insert(path.clone(), checked);
        None
    }

    fn choose(&mut self) -> Result<()> {
        self.chosen = (0..self.packages.len()).filter(|index| self.packages[*index].wants_build()).collect();
        if let Some(size) = self.options.sample {
            let seed = random::<32>()?;
            self.chosen
                .sort_by_cached_key(|index| *blake3::keyed_hash(&seed, &index.to_le_bytes()).as_bytes());
            self.chosen.truncate(size);
        }
        self.chosen.sort_by_key(|index| (self.packages[*index].record.was_cut_short, *index));
        Ok(())
    }

    pub(super) fn run(
        &mut self,
        mut signer: Option<&mut Signer>,
        watch: &mut dyn FnMut(Event),
    ) -> Result<()> {
        if self.options.dry_run {
            return Ok(());
        }
        let (context, nix, failed) = (self.context, self.context.nix, Failed::default());
        let mut sign =
            |package: &Package| signer.iter_mut().for_each(|signer| signer.sign(package, context.archive));
        self.packages
            .iter()
            .filter(|it| !it.wants_build())
            .take_while(|_| !nix.is_stopped())
            .for_each(&mut sign);

        let (mut private, start) = (PrivateStore::new(nix, context.scratch)?, Instant::now());
        let supply = Supply { failed: &failed, fixed: &|_, _| false };
        let (mut weight_done, total) = (0.0, self.chosen.len());
        let weight: f64 = self.chosen.iter().map(|index| self.packages[*index].weight()).sum();
        for (done, index) in self.chosen.iter().enumerate().take_while(|_| !nix.is_stopped()) {
            let package = &mut self.packages[*index];
            while package.wants_build() && !nix.is_stopped() {
                let left = start.elapsed().as_secs_f64() * (weight / weight_done - 1.0);
                let left = Duration::try_from_secs_f64(left).ok().filter(|_| done >= BUILDS_BEFORE_A_GUESS);
                let name = package.derivation.path().name().trim_end_matches(".drv");
                watch(Event::Building { name, again: !package.record.builds.is_empty(), done, total, left });
                let built = Job::prepare(context, &supply, &package.derivation).and_then(|mut job| {
                    evidence::rebuild(&mut job, &mut private).and_then(|end| job.conclude(end))
                });
                self.builds += usize::from(built.is_ok());
                match built {
                    Ok(Ok(attestation)) => package.record.builds.push(attestation),
                    _ if nix.is_stopped() => package.record.was_cut_short = self.options.time_limit.is_some(),
                    Ok(Err(failure)) => {
                        failed.lock().insert(package.derivation.path().clone());
                        package.record.failure = Some(failure);
                    }
                    Err(error) => {
                        let log_tail =
                            error.downcast_ref::<Blocked>().map(|blocked| blocked.log_tail.clone());
                        package.obstacle = Some((text::one_line(&format!("{error:#}")), log_tail));
                    }
                }
                package.name_files(context);
                self.memory.put(&package.derivation, &package.record)?;
            }
            weight_done += package.weight();
            if !package.wants_build() {
                package.trace_contradiction(self.installed, &mut self.contradicted);
                sign(package);
                package.results().for_each(|checked| watch(Event::Finished(&checked)));
            }
        }
        Ok(())
    }

    pub(super) fn report(mut self, took: Duration, signing: Option<Signing>) -> CheckReport {
        self.settled.extend(self.packages.iter().flat_map(Package::results).map(|it| (it.path.clone(), it)));
        let left = match self.options.dry_run {
            true => Vec::from_iter(self.chosen.iter().map(|index| &self.packages[*index])),
            false => Vec::from_iter(self.packages.iter().filter(|package| package.wants_build())),
        };
        let checked = self.installed.paths.iter().filter_map(|it| self.settled.remove(it.path()));
        CheckReport {
            targets: self.installed.roots.clone(),
            paths: checked.chain(self.installed.unreadable.iter().cloned()).collect(),
            left: left.into_iter().map(|package| package.derivation.path().clone()).collect(),
            builds: self.builds,
            seconds: took.as_secs(),
            nix: self.about.version.clone(),
            system: self.about.system().to_owned(),
            signing,
        }
    }
}
