//! Other machines that build for this node. `slots` says which is free, and `evidence` what a build there
//! shows. The node gets the inputs, hashes what comes back, and signs. All of it blocks.

mod evidence;
mod slots;

use std::path::Path;

use anyhow::{Result, anyhow};
use attest_protocol::request::Stage;

pub use self::slots::MachineStatus;
pub(crate) use self::slots::{Farm, Needs, Tell};
use super::job::{Ending, Job};

/// Machines that may die under one derivation. It may be what kills them.
const DEATHS: usize = 3;

impl Farm {
    /// Builds on the first machine that is free, and on another if that one fails.
    pub(super) fn build(&self, job: &mut Job, link: &Path, tell: Tell) -> Result<Ending> {
        let (needs, mut unable, mut deaths) = (Needs::of(&job.derivation), Vec::new(), 0);
        let mut last = anyhow!("no machine in `builder.machines` builds this any more");
        while deaths < DEATHS
            && let Some(mut slot) = self.take(&needs, &unable, tell)?
        {
            let error = match tell(Stage::Building)
                .and_then(|()| evidence::build(self, job, &mut slot.remote, link))
            {
                Ok(ending) => {
                    slot.give_back(true);
                    return Ok(ending);
                }
                Err(error) => error.context(format!("on {}", slot.machine.name)),
            };
            if let Err(unwanted) = tell(Stage::Queued) {
                slot.give_back(false);
                return Err(unwanted);
            }
            tracing::warn!("{} goes to another machine, if there is one: {error:#}", job.derivation.path());
            if slot.remote.is_alive() {
                unable.push(slot.machine.clone());
                slot.give_back(false);
            } else {
                deaths += 1;
                slot.lose();
            }
            last = error;
        }
        Err(last)
    }
}
