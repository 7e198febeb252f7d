//! `diff` and `log`: looking into a dispute.

use std::process::Command;

use anyhow::Result;
use attest_node::{
    Client, Comparison,
    reports::{Cause, Difference, Root},
};
use console::style;
use serde_json::json;

use crate::{Exit, args, print, query};

pub(crate) fn diff(client: &Client, args: &args::Diff) -> Result<Exit> {
    let targets = args.targets.resolve(client)?;
    let differences = client.differences(targets.clone())?;
    let mut reports = Vec::new();
    for difference in &differences {
        if !args.format.json {
            print_cause(difference);
        }
        let mut report = serde_json::to_value(difference)?;
        for (index, root) in difference.roots.iter().enumerate() {
            // Where the root has no attestations, the output's own files are the next best thing.
            let own = (index == 0 && difference.cause == Cause::Inputs).then_some(&difference.versions);
            let versions = root.versions.as_ref().or(own);
            if !args.format.json {
                print_root(difference, root);
            }
            match versions.map(|versions| client.compare(versions)) {
                Some(Ok(comparison)) if args.format.json && root.versions.is_some() => {
                    report["roots"][index]["files"] = json!(comparison.changes());
                }
                Some(Ok(comparison)) if args.format.json => report["files"] = json!(comparison.changes()),
                Some(Ok(comparison)) => {
                    say!(
                        "\nFiles that differ in {}:",
                        versions.map_or(&root.path, |[first, _]| &first.info.path).name()
                    );
                    print_files(&comparison, !args.no_diffoscope);
                }
                Some(Err(error)) => print::warn(&format!("{error:#}")),
                None => {}
            }
        }
        reports.push(report);
    }
    if args.format.json {
        print::json(&json!({ "differences": reports }))?;
    }
    if !differences.is_empty() {
        return Ok(Exit::Disputed);
    }
    let results = client.query(targets, false)?;
    let voted = results.iter().any(|result| !result.votes.is_empty() || !result.uncounted.is_empty());
    if !args.format.json {
        say!(
            "{}",
            if voted {
                "Nothing differs: all builders got the same result."
            } else {
                "No one has attested this."
            }
        );
    }
    Ok(if voted { Exit::Done } else { query::exit(&results) })
}

fn print_cause(difference: &Difference) {
    let cause = match difference.cause {
        Cause::Own => "differs in itself: its builders had the same inputs",
        Cause::References => "only inherits a difference: its own bytes are the same",
        Cause::Local => "differs on this machine from what its builders got",
        _ => "inherits a difference: its builders had different inputs",
    };
    say!("{} {cause}", style(&difference.out).bold());
    for version in &difference.versions {
        say!("  {}  from {}", version.cas, version.builders.join(", "));
    }
}

fn print_root(difference: &Difference, root: &Root) {
    if root.path == difference.out {
        return;
    }
    say!("\nAt the root is {}", style(&root.path).bold());
    match &root.versions {
        Some(versions) => versions
            .iter()
            .for_each(|version| say!("  {}  from {}", version.cas, version.builders.join(", "))),
        None => say!(
            "  The builders' copies of it are not both attested; `attest submit --closure` looks further."
        ),
    }
}

fn print_files(comparison: &Comparison, diffoscope: bool) {
    comparison.changes().iter().for_each(|change| say!("  {}: {}", change.file, change.change));
    if comparison.changes().is_empty() {
        say!("  none; the builders registered different references");
    } else if diffoscope {
        let mut command = Command::new("diffoscope");
        command.args(["--exclude-directory-metadata", "recursive"]).args(comparison.trees());
        if command.status().is_err() {
            note!("Install diffoscope to see how they differ.");
        }
    }
}

pub(crate) fn log(client: &Client, targets: &args::Targets, builder: Option<String>) -> Result<Exit> {
    for target in targets.resolve(client)? {
        let (name, log) = client.build_log(target.clone(), builder.clone())?;
        note!("The log of {}, from {name}:", target.name());
        log.lines().for_each(|line| say!("{line}"));
    }
    Ok(Exit::Done)
}
