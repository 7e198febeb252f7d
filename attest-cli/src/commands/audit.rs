//! `audit`.

use std::collections::BTreeMap;

use anyhow::Result;
use attest_node::{Client, reports::Finding};
use console::style;

use crate::{args::Json, exit::Exit, print};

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
    let audit = client.audit(client.resolve(None, &args.paths)?, args.deep)?;
    audit.cache_problems.iter().for_each(|problem| print::warn(problem));
    let paths = audit.paths;
    let with = |finding| paths.iter().filter(move |path| path.status == finding);
    if args.format.json {
        let counts: BTreeMap<_, _> =
            FINDINGS.iter().map(|(finding, _)| (finding, with(*finding).count())).collect();
        print::json(&serde_json::json!({ "counts": counts, "paths": paths }))?;
    } else {
        for (finding, name) in &FINDINGS[2..] {
            for path in with(*finding) {
                let name =
                    if *finding <= Finding::Disputed { style(name).red() } else { style(name).yellow() };
                let flag = path.confirmation.filter(|_| *finding != Finding::Contradicted);
                say!(
                    "{name:17}  {}{}",
                    path.path,
                    flag.map(|it| format!("  (the cache's is {it})")).unwrap_or_default()
                );
                if path.quorum_lost {
                    say!("{:17}  its quorum has gone ({})", "", path.withdrawn.join("; "));
                }
            }
        }
        let shown = FINDINGS.iter().filter(|(it, _)| *it != Finding::Contradicted || with(*it).count() > 0);
        let counts =
            Vec::from_iter(shown.map(|(finding, name)| format!("{} {name}", with(*finding).count())));
        say!("{}: {}", print::count(paths.len(), "path"), counts.join(", "));
    }
    Ok(match paths.iter().map(|path| path.status).min() {
        Some(Finding::Contradicted | Finding::LocallyDifferent | Finding::Disputed) => Exit::Disputed,
        Some(Finding::Accepted | Finding::ContentAddressed) => Exit::Done,
        _ => Exit::Undecided,
    })
}
