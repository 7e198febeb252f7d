//! `report`.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use attest_node::{
    Client,
    operators::{RevisionReport, RevisionState},
    reports::Cause,
};
use console::style;

use crate::{
    args::Json,
    exit::Exit,
    print::{self, count, roughly},
};

/// Items shown of each list. `--json` has more.
const SHOWN: usize = 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The beginning of a revision [default: the latest of each flake]
    revision: Option<String>,
    /// Write all reports into this folder, as a static site
    #[arg(long, value_name = "FOLDER", conflicts_with_all = ["revision", "json"])]
    site: Option<PathBuf>,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<Exit> {
    if let Some(folder) = &args.site {
        let written = count(client.write_site(folder)?, "report");
        note!("Wrote {written}. The site begins at {}.", folder.join("index.html").display());
        return Ok(Exit::Done);
    }
    let (flakes, mut reports) = (client.watched()?, Vec::new());
    let start = args.revision.as_deref().unwrap_or_default().trim();
    for flake in &flakes {
        let chosen =
            flake.revisions.iter().rfind(|it| it.revision.trim_start_matches("sha256:").starts_with(start));
        reports.extend(chosen.map(|it| client.revision(&it.id, it.number)).transpose()?);
    }
    ensure!(
        start.is_empty() || !reports.is_empty(),
        "no such revision has a report; `attest report --json` lists all"
    );
    if args.format.json {
        return print::json(&serde_json::json!({ "flakes": flakes, "reports": reports }))
            .map(|()| Exit::Done);
    }
    if flakes.is_empty() {
        note!("No flake is watched. `attest rebuild --flake REF --watch` follows one.");
    }
    for flake in &flakes {
        let every = flake.every.map(|every| format!("watched every {}", roughly(Duration::from_secs(every))));
        let every = every.unwrap_or("no longer watched".into());
        say!("{}  {every}; {}", style(&flake.flake).bold(), count(flake.revisions.len(), "report"));
        flake.problem.iter().for_each(|problem| say!("  {} {problem}", style("Problem:").red().bold()));
        reports.iter().filter(|it| it.summary.id == flake.id).for_each(print_report);
    }
    Ok(Exit::Done)
}

fn print_report(report: &RevisionReport) {
    let (summary, counts) = (&report.summary, report.summary.counts);
    let state = match summary.state {
        RevisionState::Building => "being built",
        RevisionState::Complete => "complete",
        _ => "dropped",
    };
    // Rounded down, so that only a whole is 100%.
    let share =
        summary.share.map(|share| format!(", and {:.1}% reproduced", (share * 1000.0).floor() / 10.0));
    say!(
        "  revision {:.12} is {state}{}",
        summary.revision.trim_start_matches("sha256:"),
        share.unwrap_or_default()
    );
    report.problem.iter().for_each(|problem| say!("  {problem}"));
    let figures = [
        (counts.reproduced, "reproduced"),
        (counts.differing, "differing"),
        (counts.uncompared, "not compared"),
        (counts.failed, "failed"),
        (counts.waiting, "not built"),
    ];
    figures.iter().filter(|(figure, _)| *figure > 0).for_each(|(figure, what)| say!("  {figure:>6}  {what}"));
    for it in report.differing.iter().take(SHOWN) {
        let roots = Vec::from_iter(it.roots.iter().map(|root| root.name().to_owned()));
        let cause = if it.cause == Cause::Own {
            "and that begins in its own build".to_owned()
        } else {
            format!("because of {}", print::names(&roots))
        };
        say!("\n  {} differs from {}, {cause}", it.out, it.other);
        it.files_problem.iter().for_each(|problem| say!("    its files could not be compared: {problem}"));
        it.files.iter().take(SHOWN).for_each(|change| say!("    {}: {}", change.file, change.change));
    }
    report
        .failed
        .iter()
        .take(SHOWN)
        .for_each(|it| say!("\n  {}\n    see `attest log {}`", it.reason, it.drv));
    if let Some(it) = &report.changes {
        say!(
            "\n  since {:.12}, with a new derivation: {}",
            it.since.trim_start_matches("sha256:"),
            count(it.rebuilt, "package")
        );
        let lists = [
            ("newly differing", &it.now_differing),
            ("newly failing", &it.now_failing),
            ("now reproduced", &it.now_reproduced),
            ("added", &it.added),
            ("removed", &it.removed),
        ];
        for (what, names) in lists.into_iter().filter(|(_, names)| !names.is_empty()) {
            let more = if names.len() > SHOWN { " and more" } else { "" };
            say!("    {what}: {}{more}", names[..names.len().min(SHOWN)].join(", "));
        }
    }
}
