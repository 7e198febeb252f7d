//! Sending a job to the farm, and before it the inputs that have to be built. All of it blocks.

use std::{collections::HashMap, io::Read, path::Path};

use anyhow::{Result, bail};
use attest_protocol::{
    limits::LOG_TAIL_BYTES,
    nix::{Derivation, StorePath},
    text,
};

use super::{
    Builder, Context, evidence,
    farm::Tell,
    inputs::{self, Blocked, Supply},
    job::{Ending, Job},
};

impl Builder {
    /// Builds under the evidence rule, on a machine of the farm if one fits, and else here.
    pub(super) fn build_anywhere(&self, job: &mut Job, link: &Path, tell: Tell) -> Result<Ending> {
        let (nix, drv) = (job.context.nix, job.derivation.path().clone());
        if job.floating.is_some() || self.farm.lane(&job.derivation).is_none() {
            return evidence::build(job, link);
        }
        if self.witness.knows(&drv) && nix.missing(&job.outputs)?.is_empty() && job.was_seen()? {
            let mut log = String::new();
            drop(job.context.archive.log(&drv).map(|mut kept| kept.read_to_string(&mut log)));
            return nix.root(link, &job.outputs).map(|()| (None, log));
        }
        self.farm.build(job, link, tell)
    }

    /// Has the farm build the inputs that nothing else has. The witness notes each, so that it takes no second
    /// build if it is asked for later.
    pub(super) fn build_inputs(
        &self,
        context: &Context,
        supply: &Supply,
        top: &Derivation,
        tell: Tell,
    ) -> Result<()> {
        if self.parts.settings.config().builder.farm.is_empty() {
            return Ok(());
        }
        let lacking =
            inputs::lacking(context, supply, top)?.into_iter().filter(|it| self.farm.lane(it).is_some());
        let mut lacking: HashMap<_, _> = lacking.map(|it| (it.path().clone(), it)).collect();
        let order = context.nix.closure(&Vec::from_iter(lacking.keys().cloned()))?;
        for input in order.iter().filter_map(|info| lacking.remove(&info.path)) {
            // A job takes the locks of what it needs after its own, so no two can wait for each other.
            let (lock, drv) = (self.lock_of(input.path()), input.path());
            let _alone = lock.blocking_lock();
            let outs: Vec<StorePath> = input.outputs().filter_map(|(_, out)| out).collect();
            if context.nix.missing(&outs)?.is_empty() || supply.failed.lock().contains(drv) {
                continue;
            }
            let mut job = Job::prepare(context, supply, &input)?;
            if job.floating.is_some() {
                continue;
            }
            let (error, log) = self.farm.build(&mut job, &self.output_root(drv), tell)?;
            context.archive.keep_log(drv, &log, context.budget);
            if let Some(error) = error {
                supply.failed.lock().insert(drv.clone());
                let log_tail = text::tail(&log, LOG_TAIL_BYTES).to_owned();
                bail!(Blocked { reason: format!("a dependency failed: {error}"), log_tail });
            }
            job.tell_witness()?;
        }
        Ok(())
    }
}
