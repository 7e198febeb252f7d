//! `audit`.

use std::collections::BTreeMap;

use anyhow::Result;
use attest_node::{
    Client,
    reports::{Audited, Finding},
};
use attest_protocol::nix::StorePath;
use console::style;

use crate::{args::Json, exit::Exit, print};

/// Paths that are listed of those that only lack votes. `--json` has all.
const SHOWN: usize = 12;
const FINDINGS: [(Finding, &str); 7] = [
    (Finding::Accepted, "accepted"),
    (Finding::ContentAddressed, "content-addressed"),
    (Finding::Contradicted, "contradicted"),
    (Finding::LocallyDifferent, "locally different"),
    (Finding::Disputed, "disputed"),
    (Finding::Pending, "pending"),
    (Finding::Unknown, "unknown"),
];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Store paths or links to them, such as /run/current-system
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<String>,
    /// Count as accepted only what is deeply accepted
    #[arg(long)]
    deep: bool,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<Exit> {
    let targets = client.resolve(None, &args.paths)?;
    let audit = client.audit(targets.clone(), args.deep)?;
    audit.cache_problems.iter().for_each(|problem| print::warn(problem));
    let paths = audit.paths;
    let with = |finding| paths.iter().filter(move |path| path.status == finding);
    if args.format.json {
        let counts: BTreeMap<_, _> =
            FINDINGS.iter().map(|(finding, _)| (finding, with(*finding).count())).collect();
        print::json(&serde_json::json!({ "counts": counts, "paths": paths }))?;
    } else {
        summarise(&paths, &targets);
    }
    Ok(match paths.iter().map(|path| path.status).min() {
        Some(Finding::Contradicted | Finding::LocallyDifferent | Finding::Disputed) => Exit::Disputed,
        Some(Finding::Accepted | Finding::ContentAddressed) => Exit::Done,
        _ => Exit::Undecided,
    })
}

/// Counts, then what needs attention, the worst and the deepest first, and the targets last.
fn summarise(paths: &[Audited], targets: &[StorePath]) {
    let with = |finding| paths.iter().filter(move |path| path.status == finding);
    let shown = FINDINGS.iter().filter(|(it, _)| *it != Finding::Contradicted || with(*it).count() > 0);
    let counts = Vec::from_iter(shown.map(|(finding, name)| format!("{} {name}", with(*finding).count())));
    say!("{}: {}", print::count(paths.len(), "path"), counts.join(", "));
    let is_last = |path: &&Audited| targets.len() <= SHOWN && targets.contains(&path.path);
    for (finding, name) in &FINDINGS[2..] {
        let is_urgent = |path: &&Audited| *finding <= Finding::Disputed || path.quorum_lost;
        let (urgent, rest): (Vec<_>, Vec<_>) =
            with(*finding).filter(|path| !is_last(path)).partition(is_urgent);
        urgent.iter().chain(rest.iter().take(SHOWN)).for_each(|path| print_path(path));
        if rest.len() > SHOWN {
            say!("and {} more {name}; --json lists all", rest.len() - SHOWN);
        }
    }
    paths.iter().filter(is_last).for_each(print_path);
    match (paths.iter().min_by_key(|path| path.status), targets.first()) {
        (Some(worst), _) if worst.status <= Finding::Disputed => {
            note!("See why with `attest diff {}`.", worst.path)
        }
        (Some(worst), Some(target)) if worst.status <= Finding::Unknown => {
            note!("Ask for the missing votes with `attest submit --runtime --wait {target}`.");
        }
        _ => {}
    }
}

fn print_path(path: &Audited) {
    let name = FINDINGS.iter().find(|(finding, _)| *finding == path.status).map_or("", |(_, name)| name);
    let name = match path.status {
        found if found <= Finding::Disputed => style(name).red(),
        found if found <= Finding::Unknown => style(name).yellow(),
        _ => style(name).green(),
    };
    let flag =
        path.confirmation.filter(|_| path.status != Finding::Contradicted && path.status <= Finding::Unknown);
    say!(
        "{name:17}  {}{}",
        path.path,
        flag.map(|it| format!("  (the cache's copy is {it})")).unwrap_or_default()
    );
    if path.quorum_lost {
        say!("{:17}  its quorum has gone ({})", "", path.withdrawn.join("; "));
    }
}
