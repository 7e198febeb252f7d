//! Following flakes: each new revision is evaluated and attested, its derivations go to the backlog, and
//! what they gave goes into its report.
//!
//! One task does all of it, so nothing else changes a watch's work. After a restart it goes on from the
//! revision in the database, and learns from the logs what has been built.

mod compare;
mod members;
mod report;
pub(crate) mod reports;
mod revision;

use std::{
    collections::{BTreeMap, HashSet},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use attest_protocol::{
    flake::{Pin, Question, Selector},
    request::Job,
    text,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::members::{Members, Scope, WATCH};
pub use self::report::{
    Changes, Counts, Differing, RevisionReport, RevisionState, RevisionSummary, Unattested, WatchedFlake,
};
use self::{reports::Reports, revision::Revision};
use super::{Builder, backlog::Backlog};
use crate::{
    base::{blocking, clock, files, pipe::wait},
    db::{Db, Record},
    home::hide_login,
    logs::Logs,
    verdicts::Reporter,
};

const WATCHES: usize = 64;
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A flake that could not be fetched is tried again after this, unless it is watched more often anyway.
const RETRY_AFTER: u64 = 300;

/// A flake to follow, by its id.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Watch {
    /// A reference that no registry or current folder is needed for.
    pub url: String,
    pub selector: Selector,
    pub closure: bool,
    /// Seconds between two looks at it.
    pub every: u64,
}

impl Record for Watch {
    const TABLE: u8 = b'w';
    const SYNCED: bool = true;
}

pub(crate) struct Watches {
    logs: Arc<Logs>,
    pub reports: Reports,
    /// By id, when each was last looked at, and what went wrong.
    states: Mutex<BTreeMap<String, (u64, Option<String>)>>,
}

/// The task's own state.
struct Watcher {
    watches: Arc<Watches>,
    builder: Arc<Builder>,
    backlog: Arc<Backlog>,
    reporter: Arc<Reporter>,
    followed: BTreeMap<String, Followed>,
    /// Whether a revision or a watch has ended since the backlog was last cleared of outdated work.
    has_outdated: bool,
}

struct Followed {
    watch: Watch,
    members: Option<Members>,
    /// The uptime in seconds at which to look for a new revision. It goes on while the machine sleeps.
    look_at: u64,
    fetch_problem: Option<String>,
    broken: Option<Broken>,
    /// When the report is next brought up to date.
    examine_at: Instant,
}

/// A revision that did not evaluate. That may be the network's fault, and may have taken many minutes.
struct Broken {
    pin: Pin,
    reason: String,
    /// When it was last tried, as an uptime, and how long until the next try. Both are seconds.
    at: u64,
    rest: u64,
}

impl Broken {
    fn after(earlier: Option<Self>, pin: Pin, error: &anyhow::Error, now: u64) -> Self {
        let rest = earlier.as_ref().map_or(RETRY_AFTER, |it| (it.rest * 4).min(24 * 3600));
        let fresh = || Self { pin, reason: format!("{error:#}"), at: clock::uptime() / 1000, rest };
        earlier.filter(|it| now < it.at + it.rest).unwrap_or_else(fresh)
    }
}

impl Watch {
    fn id(&self) -> String {
        format!("{:.12}", blake3::hash(format!("{}#{}", self.url, self.selector).as_bytes()).to_hex())
    }

    fn scope(&self) -> Scope {
        Scope { id: self.id(), name: self.name(), closure: self.closure, runtime: !self.selector.all }
    }

    fn name(&self) -> String {
        text::one_line(&format!("{}#{}", hide_login(&self.url), self.selector))
    }
}

impl Watches {
    pub(crate) fn new(logs: Arc<Logs>, folder: PathBuf) -> Self {
        Self { logs, reports: Reports::new(folder), states: Mutex::default() }
    }

    /// Follows a flake from now on, or changes how. Returns its name. Blocks.
    pub(crate) fn add(&self, watch: &Watch) -> Result<String> {
        let others = registered(self.logs.db())?.into_keys().filter(|id| *id != watch.id()).count();
        ensure!(others < WATCHES, "a node watches at most {WATCHES} flakes; see `attest report`");
        self.logs.db().put(watch.id().as_bytes(), watch).map(|()| watch.name())
    }

    /// Stops following the flakes that have one of these names, references or ids. Their reports stay. Blocks.
    pub(crate) fn remove(&self, names: &[String]) -> Result<Vec<String>> {
        let mut all = registered(self.logs.db())?;
        all.retain(|id, it| [id.clone(), it.name(), it.url.clone()].iter().any(|name| names.contains(name)));
        ensure!(!all.is_empty(), "no such flake is watched; `attest report` lists those that are");
        all.keys().try_for_each(|id| self.logs.db().remove::<Watch>(id.as_bytes()))?;
        Ok(all.values().map(Watch::name).collect())
    }

    /// The flakes that are watched or have reports. Blocks.
    pub(crate) fn list(&self) -> Result<Vec<WatchedFlake>> {
        let (watched, mut all) = (registered(self.logs.db())?, Vec::new());
        for id in std::collections::BTreeSet::from_iter(watched.keys().cloned().chain(self.reports.ids())) {
            let (watch, revisions) = (watched.get(&id), self.reports.summaries(&id)?);
            let Some(flake) = watch.map(Watch::name).or(revisions.last().map(|it| it.flake.clone())) else {
                continue;
            };
            let (looked, problem) = self.states.lock().get(&id).cloned().unzip();
            let every = watch.map(|it| it.every);
            all.push(WatchedFlake { id, flake, every, looked, problem: problem.flatten(), revisions });
        }
        all.sort_by(|a, b| a.flake.cmp(&b.flake));
        Ok(all)
    }

    pub(crate) fn problems(&self) -> Vec<String> {
        let (watched, states) = (registered(self.logs.db()).unwrap_or_default(), self.states.lock());
        let problem = |(id, watch): (&String, &Watch)| {
            Some(format!("{} is not rebuilt: {}", watch.name(), states.get(id)?.1.as_ref()?))
        };
        watched.iter().filter_map(problem).collect()
    }

    /// Runs for as long as the node does.
    pub(crate) async fn run(
        self: Arc<Self>,
        builder: Arc<Builder>,
        backlog: Arc<Backlog>,
        reporter: Arc<Reporter>,
    ) {
        let mut watcher = Watcher {
            watches: self,
            builder,
            backlog,
            reporter,
            followed: BTreeMap::new(),
            has_outdated: true,
        };
        loop {
            let ended;
            (ended, watcher) = blocking(move || (watcher.turn(), watcher)).await;
            if let Err(error) = ended {
                tracing::error!("watching flakes: {error:#}");
                tokio::time::sleep(Duration::from_secs(60)).await;
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }
}

impl Watcher {
    /// Blocks.
    fn turn(&mut self) -> Result<()> {
        let watched = registered(self.watches.logs.db())?;
        let before = self.followed.len();
        self.followed.retain(|id, it| watched.get(id) == Some(&it.watch));
        self.has_outdated |= self.followed.len() < before;
        self.watches.states.lock().retain(|id, _| watched.contains_key(id));
        for (id, watch) in watched {
            let mut followed = self.followed.remove(&id).unwrap_or_else(|| self.resume(watch));
            let now = clock::uptime() / 1000;
            // An evaluation of nixpkgs takes a core and gigabytes for minutes.
            let is_quiet =
                self.builder.parts.settings.config().rebuild.quiet_hours.is_some_and(|hours| hours.are_now());
            if now >= followed.look_at && !is_quiet {
                followed.fetch_problem =
                    self.look(&mut followed).err().map(|error| text::one_line(&format!("{error:#}")));
                let most = if followed.fetch_problem.is_some() { RETRY_AFTER } else { u64::MAX };
                followed.look_at = clock::uptime() / 1000 + followed.watch.every.min(most);
                self.watches.states.lock().insert(id.clone(), (clock::now(), followed.fetch_problem.clone()));
            }
            if let Some(members) = followed.members.as_mut().filter(|_| Instant::now() >= followed.examine_at)
            {
                let start = Instant::now();
                let stuck =
                    members.advance(&self.builder, &self.backlog, &self.reporter, &self.watches.reports);
                // A large flake costs a tenth of a core, and a slow download does not put the next turn off.
                followed.examine_at = Instant::now() + (start.elapsed() * 10).min(Duration::from_secs(60));
                let problem = stuck.err().map(|error| format!("{error:#}")).or(members.emptiness());
                self.watches.states.lock().entry(id.clone()).or_default().1 =
                    followed.fetch_problem.clone().or(problem);
            }
            self.followed.insert(id, followed);
        }
        let members = self.followed.values().filter_map(|it| it.members.as_ref());
        *self.backlog.unexamined.lock() = members.flat_map(Members::unexamined).collect();
        if self.has_outdated && !self.builder.parts.nix.is_stopped() {
            self.drop_outdated()?;
            self.has_outdated = false;
        }
        Ok(())
    }

    /// Takes up the revision that was being worked on. If its derivations are gone, it is evaluated again.
    fn resume(&self, watch: Watch) -> Followed {
        let revision = self.watches.logs.db().get::<Revision>(watch.id().as_bytes()).ok().flatten();
        let members = revision.and_then(|revision| Members::of(&self.builder, watch.scope(), revision).ok());
        Followed { watch, members, look_at: 0, fetch_problem: None, broken: None, examine_at: Instant::now() }
    }

    /// Fetches the flake, and takes up its revision if that is new.
    fn look(&mut self, followed: &mut Followed) -> Result<()> {
        let (builder, watch, id) = (&self.builder, &followed.watch, followed.watch.id());
        let parts = &builder.parts;
        parts.own.ended().map_or(Ok(()), |reason| Err(anyhow!(reason)))?;
        let _turn = futures::executor::block_on(builder.evaluating.acquire())?;

        // Nix would otherwise take a branch to be where it was an hour ago.
        let fresh = parts
            .nix
            .with_option("tarball-ttl", "0")
            .evaluator_for_request(&parts.settings.config().flakes, None);
        let locked = fresh.lock(&watch.url).context("cannot fetch or read it")?;
        let pin = locked.question_pin().map_err(|reason| anyhow!("it {reason}"))?;
        if followed.members.as_ref().is_some_and(|it| it.revision.pin == pin) {
            return Ok(());
        }
        let system = parts.about.system().to_owned();
        let question = Question { flake: pin.clone(), selector: watch.selector.clone(), system };
        files::make_private(&self.roots())?;
        let now = clock::uptime() / 1000;
        let earlier = followed.broken.take().filter(|it| it.pin == pin);
        let evaluated = match &earlier {
            Some(broken) if now < broken.at + broken.rest => Err(anyhow!(broken.reason.clone())),
            _ => builder.evaluate(
                &Job { url: locked.url, question, closure: false },
                false,
                &self.roots().join(&id),
            ),
        };
        let evaluated = evaluated
            .inspect_err(|error| followed.broken = Some(Broken::after(earlier, pin.clone(), error, now)))?;
        let mut revision = Revision::new(pin, &evaluated, self.watches.reports.summaries(&id)?.last());
        let own = parts.own.clone();
        wait(async move {
            own.ready(|_| {}).await;
            Ok(())
        })?;
        builder.sign_new(evaluated.entries)?;
        if let Some(last) = &mut followed.members {
            last.supersede(builder, &self.backlog, &self.reporter, &self.watches.reports, &mut revision)?;
        }
        self.watches.reports.abandon(&id)?;
        parts.logs.db().put(id.as_bytes(), &revision)?;
        tracing::info!("{} has the revision {}", watch.name(), revision.name());
        (followed.members, followed.examine_at) =
            (Some(Members::of(builder, watch.scope(), revision)?), Instant::now());
        self.has_outdated = true;
        Ok(())
    }

    /// Ends the work that no watched revision wants. A running build goes on if one may yet need its outputs.
    fn drop_outdated(&self) -> Result<()> {
        let (held, mut dropped) = (self.backlog.lock(), HashSet::new());
        let members = || self.followed.values().filter_map(|it| it.members.as_ref());
        for item in held.all()? {
            if item.release.as_deref() == Some(WATCH) && !members().any(|it| it.has(&item.drv)) {
                held.remove(&item.drv)?;
                dropped.insert(item.drv);
            }
        }
        dropped.retain(|drv| !members().any(|it| it.may_need(drv)));
        self.builder.cancel_own(&dropped);
        for id in self.watches.reports.ids().into_iter().filter(|id| !self.followed.contains_key(id)) {
            self.watches.logs.db().remove::<Revision>(id.as_bytes())?;
            self.watches.reports.abandon(&id)?;
        }
        files::make_private(&self.roots())?;
        files::remove_all_but(
            &self.roots(),
            &Vec::from_iter(self.followed.keys().map(|id| self.roots().join(id))),
        )
    }

    fn roots(&self) -> PathBuf {
        self.builder.parts.roots.join("watches")
    }
}

fn registered(db: &Db) -> Result<BTreeMap<String, Watch>> {
    db.list::<Watch>(&[]).map(|watch| Ok(watch.map(|it| (it.id(), it))?)).collect()
}
