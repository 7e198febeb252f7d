//! `rebuild` and `jobs`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use attest_node::{
    Client,
    ops::{JobReport, JobSource, JobState},
};
use clap::{ArgGroup, Args, Subcommand};
use console::style;

use crate::{
    Exit,
    args::Json,
    print::{self, count},
};

/// Jobs shown to a person. `--json` has all.
const SHOWN: usize = 50;

#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true))]
pub(crate) struct Rebuild {
    /// Derivations, FLAKE#ATTR, or attributes of the file given with -f
    #[arg(value_name = "TARGET", group = "what")]
    names: Vec<String>,
    /// A Nix file to take attributes from, or else all that it gives
    #[arg(short, long, group = "what")]
    file: Option<PathBuf>,
    /// All the packages that a flake has for this system; may be repeated
    #[arg(long, group = "what")]
    flake: Vec<String>,
    /// A file of targets, one to a line
    #[arg(long, value_name = "FILE", group = "what")]
    list: Option<PathBuf>,
    /// Also attest every build dependency
    #[arg(long)]
    closure: bool,
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Jobs {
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

pub(crate) fn rebuild(client: &Client, mut args: Rebuild) -> Result<Exit> {
    // Evaluation can take minutes, so a stopped node is reported first.
    client.expect_running()?;
    args.names.extend(args.list.as_deref().map(Client::read_targets).transpose()?.unwrap_or_default());
    let mut targets = Vec::new();
    if args.file.is_some() || !args.names.is_empty() {
        targets = client.resolve_with_derivations(args.file.as_deref(), &args.names)?;
    }
    for flake in &args.flake {
        targets.extend(client.resolve_with_derivations(None, &[format!("{}#*", flake.trim())])?);
    }
    ensure!(!targets.is_empty(), "that names no derivation; check the list or the flake's `packages`");
    let (added, attested) = client.rebuild(targets, args.closure)?;
    say!("{} to rebuild, {attested} attested already; see `attest jobs`", count(added, "derivation"));
    Ok(Exit::Done)
}

pub(crate) fn jobs(client: &Client, args: Jobs) -> Result<Exit> {
    if let Some(Action::Cancel { names, all }) = args.action {
        client.cancel_jobs((!all).then_some(names))?.iter().for_each(|drv| say!("cancelled {drv}"));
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
