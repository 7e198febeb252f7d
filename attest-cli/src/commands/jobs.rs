//! `jobs` and `jobs cancel`.

use anyhow::Result;
use attest_node::{
    Client,
    ops::{JobReport, JobSource, JobState},
};
use clap::Subcommand;
use console::style;

use crate::{
    args::Json,
    exit::Exit,
    print::{self, count},
};

/// Jobs shown to a person. `--json` has all.
const SHOWN: usize = 50;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    format: Json,
}

#[derive(Subcommand)]
enum Action {
    /// Drop jobs, and stop those that are building. Nothing is signed for them
    Cancel {
        /// .drv paths, or package names with * and ?
        #[arg(value_name = "JOB", required_unless_present = "all")]
        names: Vec<String>,
        /// Every job
        #[arg(long, conflicts_with = "names")]
        all: bool,
    },
}

pub(crate) fn run(client: &Client, args: Args) -> Result<Exit> {
    if let Some(Action::Cancel { names, all }) = args.action {
        let cancelled = client.cancel_jobs((!all).then_some(names))?;
        cancelled.iter().for_each(|drv| say!("cancelled {drv}"));
        note!("Cancelled {}.", count(cancelled.len(), "job"));
        return Ok(Exit::Done);
    }
    let jobs = client.jobs()?;
    if args.format.json {
        return print::json(&serde_json::json!({ "jobs": jobs })).map(|()| Exit::Done);
    }
    jobs.iter().take(SHOWN).for_each(show);
    match jobs.len() {
        0 => note!("No jobs."),
        1..=SHOWN => {}
        all => note!("and {} more; --json lists all", all - SHOWN),
    }
    Ok(Exit::Done)
}

fn show(job: &JobReport) {
    let state = match job.state {
        JobState::Building => style("building").green(),
        JobState::Held => style("held").yellow(),
        JobState::Queued => style("queued"),
        JobState::Fetching => style("fetching"),
        JobState::GaveUp => style("gave up").red(),
        _ => style("waiting").dim(),
    };
    let source = match job.source {
        JobSource::Hook => "from the hook".to_owned(),
        JobSource::Rebuild => "rebuild".to_owned(),
        _ => format!("for {}", job.requester.as_deref().unwrap_or("a peer that is away")),
    };
    let notes = [
        Some(source),
        job.missing_votes.map(|missing| format!("{} short", count(missing, "vote"))),
        (job.attempts > 0).then(|| format!("tried {}", count(job.attempts, "time"))),
        job.problem.clone(),
    ];
    say!("{state:8}  {}  {}", job.drv, Vec::from_iter(notes.into_iter().flatten()).join("; "));
}
