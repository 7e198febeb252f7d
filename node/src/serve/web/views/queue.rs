//! The builder's work.

use std::collections::BTreeMap;

use attest_protocol::{nix::StorePath, request::Stage, text};
use serde::Serialize;

use super::Page;
use crate::{
    builder::Preview,
    serve::web::{Refusal, Web, params::Params, survey::After},
};

#[derive(Serialize)]
pub(in crate::serve::web) struct Queue {
    pub builder: bool,
    pub building: Vec<StorePath>,
    pub waiting: usize,
    pub backlog: usize,
    pub own_requests: usize,
    #[serde(flatten)]
    pub jobs: Page<Job>,
}

#[derive(Serialize)]
pub(in crate::serve::web) struct Job {
    pub drv: StorePath,
    pub stage: &'static str,
    pub reason: Option<String>,
}

impl Web {
    pub(in crate::serve::web) fn queue(&self, params: &Params) -> Result<Queue, Refusal> {
        let after = if let Some(After::Output(drv)) = params.after()? { Some(drv) } else { None };
        let builder = self.parts.builder.as_ref();
        let (waiting, building) = builder.map(|builder| builder.load()).unwrap_or_default();
        let stages =
            builder.into_iter().flat_map(|builder| builder.stages(after.as_ref(), params.limit() + 1));
        let jobs = stages.map(|(drv, stage)| match stage {
            Stage::Fetching => Job { drv, stage: "fetching", reason: None },
            Stage::Building => Job { drv, stage: "building", reason: None },
            Stage::Held(reason) => Job { drv, stage: "held", reason: Some(text::one_line(&reason)) },
            _ => Job { drv, stage: "queued", reason: None },
        });
        let Preview { waiting: backlog, first } =
            self.parts.backlog.preview(after.as_ref(), params.limit() + 1)?;
        let items = first.into_iter().map(|(drv, (gave_up, reason))| Job {
            drv,
            stage: if gave_up { "failed" } else { "waiting" },
            reason: reason.as_deref().map(text::one_line),
        });
        let jobs = BTreeMap::from_iter(items.chain(jobs).map(|job| (job.drv.clone(), job))).into_values();
        Ok(Queue {
            backlog,
            builder: builder.is_some(),
            building,
            waiting,
            own_requests: self.parts.requests.count(),
            jobs: Page::cut(jobs, params.limit(), |job| job.drv.base_name()),
        })
    }
}
