//! `build`.

use std::{num::NonZeroU32, path::PathBuf};

use anyhow::{Result, bail};
use attest_node::{
    Client,
    store::{BuildFailed, BuildOptions, How, Step},
};
use attest_protocol::nix::StorePath;
use serde_json::json;

use crate::{
    args::{Json, Targets, positive},
    exit::Exit,
    print,
};

const WAYS: [(How, &str); 5] = [
    (How::Built, "built"),
    (How::Fetched, "fetched"),
    (How::CutOff, "cut off"),
    (How::Derived, "derived"),
    (How::Present, "already here"),
];

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Builds at once [default: one for each processor]
    #[arg(long, short, value_parser = positive)]
    jobs: Option<NonZeroU32>,
    /// Only show what would be built and fetched
    #[arg(long)]
    dry_run: bool,
    /// Patch a dependent instead of rebuilding it when its inputs changed only in their references. This can be wrong
    #[arg(long)]
    assume_agnostic: bool,
    /// Make this link to it, in place of a root that `attest gc` looks after
    #[arg(long, short, value_name = "LINK")]
    out_link: Option<PathBuf>,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(client: &Client, args: Args) -> Result<Exit> {
    let (targets, mut options) = (args.targets.given_to(client)?, BuildOptions::default());
    (options.jobs, options.assume_agnostic, options.out_link) =
        (args.jobs.map(TryInto::try_into).transpose()?, args.assume_agnostic, args.out_link);
    options.dry_run = args.dry_run;
    let [target] = &client.resolve_with_derivations(targets.file.as_deref(), &targets.names)?[..] else {
        bail!("that names several derivations, and `attest build` takes one");
    };
    if !client.reload()? {
        note!("The node is not running, so only local results are used.");
    }
    let name = |drv: &StorePath| drv.name().trim_end_matches(".drv").to_owned();
    let announce = |drv: &StorePath, more| match more {
        0 => note!("  building {}", name(drv)),
        more => note!("  building {}; up to {more} more may follow", name(drv)),
    };
    let mut watch = |step: &Step| {
        let shown = WAYS.iter().filter(|(how, _)| *how == step.how && *how != How::Present && !args.dry_run);
        shown.for_each(|(_, way)| note!("  {way:8} {}", name(&step.drv)));
    };
    let report = client.build_announced(target, &options, &announce, &mut watch).inspect_err(|error| {
        if let Some(failed) = error.downcast_ref::<BuildFailed>() {
            print::log_tail(&failed.log_tail);
        }
    })?;
    let steps = |how| report.steps.iter().filter(move |step| step.how == how);
    let counts = WAYS.iter().map(|(how, way)| (steps(*how).count(), way)).enumerate();
    let counts = counts
        .filter(|(index, (count, _))| *index < 3 || *count > 0)
        .map(|(_, (count, way))| format!("{count} {way}"));
    let start = if args.dry_run { "Nothing was done. A real run would end with at most " } else { "" };
    note!("{start}{}.", Vec::from_iter(counts).join(", "));
    if steps(How::CutOff).next().is_some() {
        note!("What is cut off needed no build, because its inputs have the same contents as before.");
    }
    if report.derived {
        print::warn("this result is derived: part of it was patched, not built, so it may be wrong");
    }
    if args.format.json {
        // What ran is the resolved derivation, and that is the one to submit.
        let listed = |how| Vec::from_iter(steps(how).map(|step| step.resolved.as_ref().unwrap_or(&step.drv)));
        print::json(&json!({
            "outputs": report.outputs,
            "built": listed(How::Built),
            "fetched": listed(How::Fetched),
            "cut_off": listed(How::CutOff),
            "derived": report.derived,
            "steps": report.steps, "dry_run": args.dry_run,
        }))?;
    } else if args.dry_run {
        for step in &report.steps {
            match step.how {
                How::Built if step.resolved.is_some() => say!("would build  {}", step.drv),
                How::Built => say!("may build    {}", step.drv),
                How::Fetched => say!("would fetch  {}", step.drv),
                _ => {}
            }
        }
    } else {
        note!("The result is named after its contents, so its path differs from the one that Nix gives it:");
        report.outputs.values().for_each(|cas| say!("{cas}"));
    }
    Ok(Exit::Done)
}
