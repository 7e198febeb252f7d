//! One list of a builder's work, whoever asked for it. All of it blocks.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Result, ensure};
use attest_protocol::{nix::StorePath, request::Stage, text};
use libp2p::PeerId;
use serde::{Deserialize, Serialize};

use super::{
    Builder,
    backlog::Backlog,
    patterns::{is_named, names_of},
};

/// A derivation that a builder has yet to attest.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobReport {
    /// The derivation.
    pub drv: StorePath,
    /// Where it stands.
    pub state: JobState,
    /// Why the builder has it.
    pub source: JobSource,
    /// The name of its requester, if that is connected.
    pub requester: Option<String>,
    /// How many operators its quorum lacks, for one of the backlog that is not accepted.
    pub missing_votes: Option<u64>,
    /// How often it has failed.
    pub attempts: u32,
    /// Why it last failed, or why it is held.
    pub problem: Option<String>,
}

/// Where a job stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JobState {
    /// Nix is running.
    Building,
    /// It is built, and the node may not sign yet.
    Held,
    /// It waits for its turn.
    Queued,
    /// Its closure is on the way.
    Fetching,
    /// It waits for idle time.
    Waiting,
    /// It failed `rebuild.attempts` times.
    GaveUp,
}

/// Why a builder has a job.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JobSource {
    /// `attest submit`, here or elsewhere.
    Request,
    /// `attest hook`.
    Hook,
    /// `attest rebuild`.
    Rebuild,
}

pub(crate) fn list(builder: &Builder, backlog: &Backlog) -> Result<Vec<JobReport>> {
    let (config, peers) = (builder.parts.settings.config(), builder.parts.network.peers().borrow().clone());
    let (mut jobs, paused) = (Vec::new(), backlog.pause().map(|pause| format!("paused: {}", pause.reason)));
    for (item, missing_votes) in backlog.lock().ranked()? {
        jobs.push(JobReport {
            state: if item.is_given_up(&config.rebuild) { JobState::GaveUp } else { JobState::Waiting },
            source: if item.release.is_some() { JobSource::Rebuild } else { JobSource::Hook },
            drv: item.drv,
            requester: None,
            missing_votes,
            attempts: item.attempts,
            problem: item.setback.map(|(_, reason)| text::one_line(&reason)).or(paused.clone()),
        });
    }
    let places: HashMap<_, _> = jobs.iter().enumerate().map(|(at, job)| (job.drv.clone(), at)).collect();
    for open in builder.open_jobs() {
        let (state, problem) = match open.stage {
            Stage::Fetching => (JobState::Fetching, None),
            Stage::Queued => (JobState::Queued, None),
            Stage::Held(reason) => (JobState::Held, Some(reason)),
            _ => (JobState::Building, None),
        };
        let peer = PeerId::from_bytes(&open.peer)?;
        let is_own = peer == builder.parts.network.id();
        if let Some(job) = places.get(&open.drv).filter(|_| is_own).and_then(|at| jobs.get_mut(*at)) {
            (job.state, job.problem) = (state, problem.or(job.problem.take()));
            continue;
        }
        let key = peers.connected.get(&peer).and_then(|peer| Some(peer.card.as_ref()?.key.clone()));
        let requester =
            key.or_else(|| is_own.then(|| builder.parts.own.key().public())).map(|key| key.name().to_owned());
        let (drv, source) = (open.drv, JobSource::Request);
        jobs.push(JobReport { drv, state, source, requester, missing_votes: None, attempts: 0, problem });
    }
    jobs.sort_by_key(|job| job.state);
    Ok(jobs)
}

/// Cancels nothing unless every name fits a job.
pub(crate) fn cancel(
    builder: &Builder,
    backlog: &Backlog,
    names: Option<&[String]>,
) -> Result<BTreeSet<StorePath>> {
    let backlog = backlog.lock();
    let (open, waiting) = (builder.open_jobs(), backlog.all()?);
    let mut drvs: BTreeSet<_> =
        open.iter().map(|job| job.drv.clone()).chain(waiting.into_iter().map(|item| item.drv)).collect();
    if let Some(names) = names {
        drvs = named(&drvs, names)?;
    }
    drvs.iter().try_for_each(|drv| backlog.remove(drv))?;
    open.iter().filter(|job| drvs.contains(&job.drv)).for_each(|job| builder.cancel(job));
    Ok(drvs)
}

/// Those that a path, a package's name or a pattern fits. Only a pattern takes a pass over them all.
fn named(drvs: &BTreeSet<StorePath>, names: &[String]) -> Result<BTreeSet<StorePath>> {
    let mut by_name = HashMap::<String, Vec<&StorePath>>::new();
    for drv in drvs {
        for name in names_of(drv).map(str::to_owned).into_iter().chain([drv.to_string()]) {
            by_name.entry(name).or_default().push(drv);
        }
    }
    let mut chosen = BTreeSet::new();
    for name in names {
        let mut fitting = by_name.get(name.trim()).cloned().unwrap_or_default();
        if name.contains(['*', '?']) {
            fitting.extend(drvs.iter().filter(|drv| is_named(name, drv)));
        }
        ensure!(!fitting.is_empty(), "no job is named `{}`; see `attest jobs`", text::one_line(name));
        chosen.extend(fitting.into_iter().cloned());
    }
    Ok(chosen)
}
