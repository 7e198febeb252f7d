//! The builder: takes signed requests, fetches what they need, builds under the evidence rule,
//! and signs what came out.

mod attempt;
pub(crate) mod backlog;
mod checked;
mod closure;
mod context;
mod disk;
pub(crate) mod evidence;
mod farm;
mod fixed;
mod flake;
pub(crate) mod inputs;
pub(crate) mod job;
pub(crate) mod job_list;
mod on_farm;
mod patterns;
pub(crate) mod plan;
pub(crate) mod private_store;
mod queue;
mod transcripts;
pub(crate) mod watch;
mod witness;

use std::{
    collections::{BTreeMap, HashSet},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use attest_protocol::{
    Signed,
    log::Hash,
    nix::StorePath,
    request::{Request, Stage},
    trust::Evidence,
};
use futures::{StreamExt, stream::FuturesUnordered};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(crate) use self::{
    backlog::Preview,
    checked::Builds,
    context::Context,
    flake::{is_lacking, is_unevaluated, wanted_of},
    patterns::{admits, excludes},
    queue::Watch,
};
use self::{
    disk::Disk,
    farm::Farm,
    inputs::Failed,
    plan::{Lane, Plan, Ready},
    queue::Queue,
};
pub use self::{
    farm::MachineStatus,
    job_list::{JobReport, JobSource, JobState},
};
use crate::{
    base::{
        Metrics, blocking, clock,
        files::{self, Scratch},
    },
    home::Settings,
    logs::{Logs, OwnLog},
    nars::{BuildArchive, Nars},
    network::Network,
    nix::{About, Nix, SESSION_LIFE},
    verdicts::Voters,
};

/// Requests whose closures are being fetched and read at once. Others wait.
const PREPARING: usize = 4;

/// Jobs for the farm that are under way at once. Each has a thread, of which the node has 512.
const FARM_JOBS: usize = 256;
pub(crate) const NO_BUILDER: &str =
    "this node is not a builder; set `builder.enabled` in config.toml and restart it";

/// What the builder is made from.
pub(crate) struct Parts {
    pub logs: Arc<Logs>,
    pub own: Arc<OwnLog>,
    pub nix: Nix,
    pub about: About,
    pub archive: Arc<BuildArchive>,
    pub nars: Arc<Nars>,
    pub voters: Arc<Voters>,
    pub network: Network,
    pub settings: Arc<Settings>,
    pub metrics: Arc<Metrics>,
    pub roots: PathBuf,
    pub scratch: PathBuf,
}

pub(crate) struct Builder {
    parts: Parts,
    queue: Arc<Queue>,
    preparing: Semaphore,
    /// One flake at a time, so that `flakes.memory` bounds them all.
    evaluating: Semaphore,
    jobs: Semaphore,
    pub farm: Arc<Farm>,
    farm_jobs: Semaphore,
    disk: Disk,
    /// The requests that the backlog has made.
    of_backlog: Mutex<HashSet<Hash>>,
    backlog_failures: Mutex<Option<(Instant, Arc<Failed>)>>,
    witness: witness::Witness,
    transcripts: Arc<transcripts::Transcripts>,
    /// One lock for each derivation in work, so that two requests never build it at once.
    busy: Mutex<BTreeMap<StorePath, std::sync::Weak<tokio::sync::Mutex<()>>>>,
}

impl Builder {
    /// Takes up the requests that were open when the node last stopped.
    pub(crate) fn start(parts: Parts) -> Result<Arc<Self>> {
        ["outputs", "queue"].iter().try_for_each(|name| files::make_private(&parts.roots.join(name)))?;
        let (queue, open) = Queue::load(parts.logs.clone(), parts.metrics.clone())?;
        let jobs = Semaphore::new(parts.settings.config().builder.jobs.get().into());
        let preparing = Semaphore::new(PREPARING);
        let system = parts.about.system().to_owned();
        let farm =
            Arc::new(Farm::new(parts.nix.clone(), parts.settings.clone(), system, parts.scratch.clone()));
        tokio::spawn(farm.clone().tend());
        let builder = Arc::new(Self {
            farm,
            farm_jobs: Semaphore::new(FARM_JOBS),
            disk: Disk::new(parts.nix.clone(), parts.roots.clone()),
            of_backlog: Mutex::default(),
            backlog_failures: Mutex::default(),
            parts,
            queue: Arc::new(queue),
            preparing,
            evaluating: Semaphore::new(1),
            jobs,
            witness: witness::Witness::new(),
            transcripts: Arc::new(transcripts::Transcripts::new()),
            busy: Mutex::default(),
        });
        let wanted: Vec<_> = open.iter().map(|request| builder.root(request.id())).collect();
        files::remove_all_but(&builder.parts.roots.join("queue"), &wanted)?;
        open.into_iter().for_each(|request| drop(tokio::spawn(builder.clone().work(request))));
        Ok(builder)
    }

    /// Queues a request for good, or says why not. A known request changes nothing.
    pub(crate) async fn offer(self: &Arc<Self>, request: Signed<Request>, from: PeerId) -> Result<()> {
        ensure!(request.peer == from.to_bytes(), "only the peer that a request names may offer it");
        let this = self.clone();
        // Its own task, so that a requester who leaves cannot strand a request that is queued.
        tokio::spawn(blocking(move || {
            this.permit(&request)?;
            request.check(clock::now())?;
            if this.queue.add(
                &request,
                this.parts.settings.config().builder.queue.get(),
                this.is_of_backlog(&request),
            )? {
                tokio::spawn(this.clone().work(request));
            }
            Ok(())
        }))
        .await?
    }

    /// The stages of one peer's requests, and then each change.
    pub(crate) fn watch(&self, peer: PeerId) -> Watch {
        self.queue.watch(peer)
    }

    /// How many derivations wait, and which are being built.
    pub(crate) fn load(&self) -> (usize, Vec<StorePath>) {
        self.queue.load_now()
    }

    /// Checked on arrival and again before each build, since the answer can change.
    fn permit(&self, request: &Signed<Request>) -> Result<()> {
        let (key, logs) = (request.signer(), &self.parts.logs);
        if !logs.is_own(key) && self.parts.settings.config().allowed(key).is_none() {
            bail!(
                "your key is not allowed to submit here; the builder's operator can run `attest allow KEY`"
            );
        }
        let standing = logs.db().standing(key)?;
        ensure!(!standing.convicted && standing.revocations.is_empty(), "the key of this request is revoked");
        self.parts.own.ended().map_or(Ok(()), |reason| Err(anyhow::anyhow!(reason)))?;
        // All else that this checks stays as it was on arrival, and takes a pass over every derivation.
        let now = clock::now();
        Ok(if request.expires <= now { request.check(now) } else { Ok(()) }?)
    }

    async fn work(self: Arc<Self>, request: Signed<Request>) {
        let id = request.id();
        let flakes = async {
            for ticket in self.queue.unfinished(id) {
                let Some(job) = request.job(&ticket) else { continue };
                self.finish(id, &ticket, self.flake(&request, &ticket, job).await);
            }
        };
        tokio::join!(flakes, self.work_plain(&request));
        if self.queue.unfinished(id).is_empty() {
            drop(std::fs::remove_file(self.root(id)));
        }
    }

    /// The part of a request whose derivations come from the requester.
    async fn work_plain(self: &Arc<Self>, request: &Signed<Request>) {
        let (id, left) = (request.id(), Duration::from_secs(request.expires.saturating_sub(clock::now())));
        let unfinished = || self.queue.unfinished(id).into_iter().filter(|drv| request.job(drv).is_none());
        if unfinished().next().is_none() {
            return;
        }
        let prepared = tokio::time::timeout(left, self.prepare(request)).await;
        match prepared
            .unwrap_or_else(|_| Err(anyhow::anyhow!("the request expired before its closure arrived")))
        {
            Ok(plan) => {
                unfinished().for_each(|drv| self.queue.set(id, &drv, Stage::Queued));
                self.run(request, plan, None, |drv, stage| self.finish(id, drv, stage)).await;
            }
            Err(error) => {
                unfinished().for_each(|drv| self.finish(id, &drv, Stage::Refused(format!("{error:#}"))))
            }
        }
    }

    /// Builds each derivation once those of the plan that it needs are done. With a `ticket`,
    /// progress is reported under that.
    async fn run(
        self: &Arc<Self>,
        request: &Signed<Request>,
        mut plan: Plan,
        ticket: Option<&StorePath>,
        mut ended: impl FnMut(&StorePath, Stage),
    ) {
        let (request, failed) = (&Arc::new(request.clone()), &self.failures_for(request));
        let nix = &self.nix_for_builds();
        let (mut running, mut busy) = (FuturesUnordered::new(), BTreeMap::<Lane, usize>::new());
        loop {
            while let Some(mut ready) =
                plan.next(|lane| busy.get(lane).copied().unwrap_or(0) < self.width(lane))
            {
                *busy.entry(ready.lane.clone()).or_default() += 1;
                running.push(async move {
                    let stage = match ready.known.take() {
                        Some(stage) => Ok(stage),
                        None => self.build(nix, request, &ready, ticket.unwrap_or(&ready.drv), failed).await,
                    };
                    (ready, stage.unwrap_or_else(|error| Stage::Refused(format!("{error:#}"))))
                });
            }
            let Ok(next) = tokio::time::timeout(SESSION_LIFE, running.next()).await else {
                end_idle_sessions(nix).await;
                continue;
            };
            let Some((ready, stage)) = next else { return };
            busy.entry(ready.lane).and_modify(|count| *count -= 1);
            plan.done(&ready.drv);
            // Before the end is told, since a session keeps what it has touched from the garbage collector.
            if plan.is_done() {
                end_idle_sessions(nix).await;
            }
            ended(&ready.drv, stage);
        }
    }

    /// Each request has sessions of its own, which start after its check of the sandbox.
    fn nix_for_builds(&self) -> Nix {
        let (parts, config) = (&self.parts, self.parts.settings.config());
        let nix = parts.nix.clone().with_cores(config.builder.cores).beside_log(config.publish.to.as_ref());
        nix.building_in_sessions(&parts.about, config.builder.timeout, &parts.scratch)
    }

    fn is_of_backlog(&self, request: &Signed<Request>) -> bool {
        self.of_backlog.lock().contains(&request.id())
    }

    /// The backlog's requests share theirs for a while, or each dependent would build a broken input again.
    fn failures_for(&self, request: &Signed<Request>) -> Arc<Failed> {
        let mut shared = self.backlog_failures.lock();
        shared.take_if(|(since, _)| since.elapsed() >= self.parts.settings.config().rebuild.retry_after);
        match self.is_of_backlog(request) {
            true => shared.get_or_insert_with(|| (Instant::now(), Arc::default())).1.clone(),
            false => Arc::default(),
        }
    }

    /// How many derivations of a lane may be under way. For each slot of the farm, the next gets its inputs meanwhile.
    fn width(&self, lane: &Lane) -> usize {
        let here = self.parts.settings.config().builder.jobs.get().into();
        lane.as_ref().map_or(here, |needs| (2 * self.farm.slots_for(needs)).max(1))
    }

    async fn build(
        self: &Arc<Self>,
        nix: &Nix,
        request: &Arc<Signed<Request>>,
        ready: &Ready,
        shown: &StorePath,
        failed: &Arc<Failed>,
    ) -> Result<Stage> {
        let (drv, is_target) = (&ready.drv, ready.is_target);
        let lock = self.lock_of(drv);
        // A job that has its turn may wait for the lock of an input, so none may hold a lock and wait for a turn.
        let turns = if ready.lane.is_some() { &self.farm_jobs } else { &self.jobs };
        if turns.available_permits() == 0 {
            end_idle_sessions(nix).await;
        }
        let (_job, _alone) = (turns.acquire().await?, lock.lock().await);
        self.permit(request)?;
        let held = |reason: &str| self.queue.set(request.id(), shown, Stage::Held(reason.to_owned()));
        self.queue.set(request.id(), shown, Stage::Building);
        let (this, asked, path, failed) = (self.clone(), request.clone(), drv.clone(), failed.clone());
        let (nix, under) = (nix.clone(), shown.clone());
        let attempt = self.unless_cancelled(request.id(), shown, move || {
            let tell = |stage| {
                if matches!(stage, Stage::Held(_)) && !this.is_of_backlog(&asked) {
                    this.permit(&asked)?;
                }
                this.expect_wanted(asked.id(), &under).map(|()| this.queue.set(asked.id(), &under, stage))
            };
            this.attempt(&nix, &asked, &path, is_target, &failed, &tell)
        });
        let (entries, stage) = attempt.await?;
        if !entries.is_empty() {
            self.parts.own.ready(held).await;
            self.expect_wanted(request.id(), shown)?;
            self.parts.own.sign(entries).await?;
        }
        Ok(stage)
    }

    /// Fails unless builds here run in the sandbox. Blocks.
    pub(crate) fn check_sandbox(&self) -> Result<()> {
        self.parts.nix.check_sandbox(Scratch::new(&self.parts.scratch)?.path())
    }

    fn finish(&self, request: Hash, drv: &StorePath, stage: Stage) {
        // A build that the node's own stop cut off starts over at the next start.
        if self.parts.nix.is_stopped() {
            return;
        }
        self.count(drv, &stage);
        self.queue.set(request, drv, stage.printable());
    }

    fn count(&self, drv: &StorePath, stage: &Stage) {
        let (result, detail) = match stage {
            Stage::Failed { reason, .. } => ("failed", reason.as_str()),
            Stage::Refused(reason) => ("refused", reason.as_str()),
            // A flake's builds have been counted one by one, and a fixed output that is here had none.
            Stage::Ended { problem, .. } => {
                return tracing::info!("ended {drv} {}", problem.as_deref().unwrap_or_default());
            }
            _ => ("attested", ""),
        };
        tracing::info!("{result} {drv} {detail}");
        self.parts.metrics.builds.with_label_values(&[result]).inc();
    }

    fn lock_of(&self, drv: &StorePath) -> Arc<tokio::sync::Mutex<()>> {
        let mut busy = self.busy.lock();
        busy.retain(|_, lock| lock.strong_count() > 0);
        let lock = busy.get(drv).and_then(std::sync::Weak::upgrade).unwrap_or_default();
        busy.insert(drv.clone(), Arc::downgrade(&lock));
        lock
    }

    /// The garbage collector root of a derivation's outputs.
    fn output_root(&self, drv: &StorePath) -> PathBuf {
        self.parts.roots.join("outputs").join(drv.digest().to_string())
    }

    /// The garbage collector root of a request's closure.
    fn root(&self, request: Hash) -> PathBuf {
        self.parts.roots.join("queue").join(request.to_string())
    }
}

async fn end_idle_sessions(nix: &Nix) {
    let idle = nix.take_idle_sessions();
    if !idle.is_empty() {
        blocking(move || drop(idle)).await;
    }
}
