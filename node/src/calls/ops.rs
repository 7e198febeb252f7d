//! Running a node for real: joining, the build hook, rebuilding releases, jobs and the doctor.

use std::sync::Arc;

use anyhow::{Context, Result};
use attest_protocol::nix::StorePath;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use crate::{
    base::blocking,
    builder::{
        Builder, JobReport,
        backlog::{hook, idle, release},
        jobs,
    },
    calls,
    client::Client,
    serve::Desk,
};

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    Rebuild {
        targets: Vec<StorePath>,
        closure: bool,
    },
    Jobs,
    /// `None` is all of them.
    Cancel(Option<Vec<String>>),
    CheckSandbox,
}

/// Starts the background tasks.
pub(crate) fn start(desk: &Arc<Desk>) {
    if let Some(builder) = &desk.builder {
        tokio::spawn(hook::collect(desk.clone()));
        tokio::spawn(idle::work(desk.clone(), builder.clone()));
    }
}

pub(crate) async fn answer(desk: &Arc<Desk>, call: Call) -> Result<Value> {
    let desk = desk.clone();
    blocking(move || {
        let builder = builder(&desk)?;
        Ok(match call {
            Call::Rebuild { targets, closure } => to_value(release::add(&desk, &targets, closure)?)?,
            Call::Jobs => to_value(jobs::list(&desk, builder)?)?,
            Call::Cancel(names) => to_value(jobs::cancel(&desk, builder, names.as_deref())?)?,
            Call::CheckSandbox => to_value(builder.check_sandbox()?)?,
        })
    })
    .await
}

fn builder(desk: &Desk) -> Result<&Builder> {
    desk.builder.as_deref().context(NO_BUILDER)
}

pub(crate) const NO_BUILDER: &str =
    "this node is not a builder; set `builder.enabled` in config.toml and restart it";

impl Client {
    /// Gives the builder derivations for its idle time. Returns how many it took, and how many it
    /// has attested already.
    pub fn rebuild(&self, targets: Vec<StorePath>, closure: bool) -> Result<(usize, usize)> {
        self.call(&calls::Call::Ops(Call::Rebuild { targets, closure }))
    }

    /// The builder's work: what runs, then what waits in the order of its turn.
    pub fn jobs(&self) -> Result<Vec<JobReport>> {
        self.call(&calls::Call::Ops(Call::Jobs))
    }

    /// Ends the jobs with these `.drv` paths or package names, or else all. Returns their derivations.
    pub fn cancel_jobs(&self, names: Option<Vec<String>>) -> Result<Vec<StorePath>> {
        self.call(&calls::Call::Ops(Call::Cancel(names)))
    }
}
