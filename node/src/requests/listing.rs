//! This node's requests, for people and programs. All of it blocks.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use attest_protocol::{log::Hash, nix::StorePath, request::Stage, trust::Status};
use serde::{Deserialize, Serialize};

use super::{Made, Requests, progress::BuilderProgress};
use crate::verdicts::{OutputReport, Requested, Unbuilt};

/// The names that a report gives of what was asked for.
const NAMED: usize = 8;

/// One request of this node, with those that it has led to.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RequestReport {
    /// Its id.
    pub id: Hash,
    /// Where it stands.
    pub state: RequestState,
    /// The names of the first few packages and flake attributes that were asked for.
    pub targets: Vec<String>,
    /// How many derivations and flake attributes it has.
    pub total: usize,
    /// When it was made, in seconds since 1970.
    pub made: u64,
    /// When it expires.
    pub expires: u64,
    /// Each builder that has answered.
    pub builders: Vec<BuilderProgress>,
    /// Trusted operators that are needed and have not answered.
    pub absent: Vec<String>,
}

/// Where a request stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RequestState {
    /// A connected builder is at work on it.
    Building,
    /// It waits for a builder.
    Waiting,
    /// Its builders have answered, and some output has too few votes. It stays open for others.
    Stuck,
    /// Every output is accepted or disputed, so it is offered to nobody else.
    Decided,
}

impl std::fmt::Display for RequestState {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(match self {
            Self::Building => "building",
            Self::Waiting => "waiting",
            Self::Stuck => "stuck",
            Self::Decided => "decided",
        })
    }
}

impl Requests {
    /// The requests that are open, oldest first. With `all`, also the decided ones that have not expired.
    pub(crate) fn list(&self, all: bool) -> Vec<RequestReport> {
        self.firsts(all).iter().filter_map(|first| self.report(first)).collect()
    }

    /// The ids of the same.
    pub(crate) fn ids(&self, all: bool) -> Vec<Hash> {
        self.firsts(all).iter().map(|first| first.request.id()).collect()
    }

    pub(crate) fn report_of(&self, request: Hash) -> Option<RequestReport> {
        self.report(self.family(request).first()?)
    }

    fn firsts(&self, all: bool) -> Vec<Arc<Made>> {
        let mut made = self.all();
        let is_listed =
            |it: &&Arc<Made>| all || (it.reserve_for.is_none() && (!self.is_done(it) || self.is_at_work(it)));
        let listed: HashSet<_> = made.iter().filter(is_listed).map(|it| it.first()).collect();
        made.retain(|it| listed.contains(&it.request.id()));
        made
    }

    /// Whether a builder still works on it, as a third one may after two have agreed.
    fn is_at_work(&self, made: &Made) -> bool {
        let open = self.open.lock();
        let mut heard = open.get(&made.request.id()).into_iter().flat_map(|open| open.builders.values());
        heard.any(|heard| heard.stages.values().any(|stage| !stage.is_final()))
    }

    fn report(&self, first: &Made) -> Option<RequestReport> {
        let (id, request) = (first.request.id(), &first.request);
        let progress = self.progress(id).ok()?;
        let state = match progress.settled {
            _ if progress.builders.iter().any(|it| it.is_at_work()) => RequestState::Building,
            false => RequestState::Waiting,
            true if self.family(id).iter().all(|made| self.is_decided(made)) => RequestState::Decided,
            true => RequestState::Stuck,
        };
        let flakes = request.flakes.iter().map(|job| format!("{}#{}", job.url, job.question.selector));
        let named = if first.targets.is_empty() && request.flakes.is_empty() {
            &request.derivations
        } else {
            &first.targets
        };
        let named = named.iter().map(|drv| drv.name().trim_end_matches(".drv").to_owned());
        Some(RequestReport {
            id,
            state,
            targets: flakes.chain(named).take(NAMED).collect(),
            total: progress.total,
            made: request.nonce / 1_000_000,
            expires: request.expires,
            builders: progress.builders,
            absent: progress.absent,
        })
    }

    /// Adds to each output that lacks votes what has become of the latest request for it.
    pub(crate) fn explain<'a>(&self, reports: impl IntoIterator<Item = &'a mut OutputReport>) {
        let mut lacking = Vec::from_iter(reports.into_iter().filter(|it| it.status != Status::Accepted));
        let wanted: HashSet<_> =
            lacking.iter().flat_map(|it| it.out.iter().chain(&it.drv)).cloned().collect();
        if wanted.is_empty() {
            return;
        }
        let mut found = HashMap::new();
        for made in self.all().iter().filter(|made| made.request.expires > crate::base::clock::now()) {
            for (drv, outputs) in made.request.derivations.iter().zip(&made.outputs) {
                for path in outputs.iter().chain([drv]).filter(|path| wanted.contains(*path)) {
                    found.insert(path.clone(), (drv.clone(), self.requested(made, drv)));
                }
            }
        }
        for report in &mut lacking {
            if let Some((drv, requested)) =
                report.out.iter().chain(&report.drv).find_map(|path| found.get(path))
            {
                report.requested = Some(requested.clone());
                report.drv.get_or_insert_with(|| drv.clone());
            }
        }
    }

    fn requested(&self, made: &Made, drv: &StorePath) -> Requested {
        let mut requested = Requested { request: made.first(), working: Vec::new(), unbuilt: Vec::new() };
        let open = self.open.lock();
        for heard in open.get(&made.request.id()).into_iter().flat_map(|open| open.builders.values()) {
            let builder = heard.key.name().to_owned();
            let (failed, reason) = match heard.stages.get(drv) {
                Some(Stage::Failed { reason, .. }) => (true, reason.clone()),
                Some(Stage::Refused(reason)) => (false, reason.clone()),
                stage => {
                    requested.working.extend(stage.filter(|stage| !stage.is_final()).map(|_| builder));
                    continue;
                }
            };
            requested.unbuilt.push(Unbuilt { builder, failed, reason });
        }
        requested.working.sort();
        requested.unbuilt.sort_by(|a, b| a.builder.cmp(&b.builder));
        requested
    }
}
