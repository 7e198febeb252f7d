//! `diff`: looking into a dispute.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::Result;
use attest_node::{
    Client, Comparison,
    reports::{CacheDifference, Cause, Difference, OutputReport, Root},
};
use attest_protocol::trust::{Confirmation, Discount, Status};
use console::style;
use serde_json::json;

use crate::{
    args::{Json, Targets},
    exit::Exit,
    print,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Do not run diffoscope, even if it is installed
    #[arg(long)]
    no_diffoscope: bool,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<Exit> {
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
    let with_caches = client.cache_differences(targets.clone())?;
    for difference in &with_caches {
        reports.push(against_cache(client, difference, args)?);
    }
    if args.format.json {
        print::json(&json!({ "differences": reports }))?;
    }
    if !with_caches.is_empty() || differences.iter().any(|difference| !difference.settled) {
        return Ok(Exit::Disputed);
    }
    if !differences.is_empty() {
        note!("All of this is accepted, so nothing is in dispute.");
        return Ok(Exit::Done);
    }
    let results = client.query(targets, false)?;
    let exits = results.iter().map(|result| report_sameness(result, results.len() > 1, args.format.json));
    Ok(exits.max().unwrap_or(Exit::Undecided))
}

/// For an output in which no difference was found: says whether there were two results to compare.
fn report_sameness(result: &OutputReport, is_named: bool, json: bool) -> Exit {
    let retracted = Some(Discount::Retracted.to_string());
    let uncounted =
        result.uncounted.iter().filter(|vote| vote.discount != retracted && print::is_named(&vote.signer));
    let votes = Vec::from_iter(result.votes.iter().chain(uncounted));
    let builders = BTreeSet::from_iter(votes.iter().map(|vote| print::key_name(&vote.signer)));
    let (builds, builders) =
        (votes.iter().map(|vote| vote.builds.max(1)).sum::<usize>(), print::names(&Vec::from_iter(builders)));
    let path = result.drv.as_ref().or(result.out.as_ref()).map(ToString::to_string).unwrap_or_default();
    let submit = format!("`attest submit --wait {path}`");
    let (exit, line) = match (builds, result.signatures.len()) {
        (0, _) if result.status == Status::Disputed => (
            Exit::Disputed,
            format!(
                "Caches signed different bytes, and nobody has built this. {submit} shows which is right."
            ),
        ),
        (0, 0) if result.proves_itself => {
            (Exit::Done, "Nothing differs: it is a download that matches its hash.".to_owned())
        }
        (0, 0) => (
            Exit::Undecided,
            format!("There is nothing to compare: nobody has attested this. {submit} asks for builds."),
        ),
        (0, 1) => (
            Exit::Undecided,
            format!(
                "There is nothing to compare: a cache signed this, and nobody has rebuilt it. {submit} asks for builds."
            ),
        ),
        (0, _) => (
            Exit::of(std::slice::from_ref(result)),
            format!(
                "The caches signed the same bytes, and nobody has rebuilt them. {submit} asks for builds."
            ),
        ),
        (1, 0) => (
            Exit::Undecided,
            format!(
                "There is nothing to compare: only {builders} has built this. {submit} asks the other builders."
            ),
        ),
        (_, 0) => {
            (Exit::Done, format!("Nothing differs: {builds} builds, by {builders}, gave the same result."))
        }
        _ => (Exit::Done, format!("Nothing differs: {builders} got the bytes that the cache signed.")),
    };
    let name = if is_named { format!("{}: ", print::verdict::name_of(result)) } else { String::new() };
    if json {
        note!("{name}{line}")
    } else {
        say!("{name}{line}")
    }
    exit
}

/// Prints how a build differs from a cache's bytes, or with `--json` only returns it.
fn against_cache(client: &Client, difference: &CacheDifference, args: &Args) -> Result<serde_json::Value> {
    let CacheDifference { built, cache, signed, confirmation, .. } = difference;
    if !args.format.json {
        let finding = confirmation
            .filter(|it| *it != Confirmation::Reproduced)
            .map(|it| format!(": it is {it}"))
            .unwrap_or_default();
        say!("{} differs between a build and the cache{finding}", style(&signed.path).bold());
        say!("  {}  built by {}", built.info.nar_hash, built.builders.join(", "));
        say!("  {}  signed by {cache}", signed.nar_hash);
    }
    let comparison =
        client.compare_with_cache(difference).inspect_err(|error| print::warn(&format!("{error:#}"))).ok();
    if let Some(comparison) = comparison.as_ref().filter(|_| !args.format.json) {
        say!("\nFiles that differ in {}:", signed.path.name());
        print_files(comparison, !args.no_diffoscope);
    }
    let mut built = serde_json::to_value(built)?;
    built["kind"] = json!("built");
    let versions =
        json!([built, { "kind": "signed", "cas": null, "info": signed, "builders": [cache], "signers": [] }]);
    let root = json!({ "path": signed.path, "versions": versions, "files": comparison.as_ref().map(Comparison::changes) });
    Ok(
        json!({ "out": signed.path, "cause": "cache", "confirmation": confirmation, "versions": versions, "roots": [root] }),
    )
}

fn print_cause(difference: &Difference) {
    let cause = match difference.cause {
        Cause::Own => "differs in itself: its builders had the same inputs",
        Cause::References => "only inherits a difference: its own bytes are the same",
        Cause::Address => {
            "has the same bytes and references in all builds, so a vote is wrong about its $cas"
        }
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
            "  The builders' copies of it are not both attested; `attest submit --closure --wait {}` looks further.",
            difference.out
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
