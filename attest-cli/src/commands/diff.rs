//! `diff`: looking into a dispute.

use std::process::Command;

use anyhow::Result;
use attest_node::{
    Client, Comparison,
    reports::{CacheDifference, Cause, Difference, Root},
};
use attest_protocol::trust::{Confirmation, Status};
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
    let voted = results.iter().any(|result| !result.votes.is_empty() || !result.uncounted.is_empty());
    if let Some(result) = results.iter().find(|result| !voted && result.status == Status::Disputed) {
        let path = result.drv.as_ref().or(result.out.as_ref()).map(ToString::to_string).unwrap_or_default();
        note!(
            "Caches signed different bytes, and nobody has built this. `attest submit {path}` shows which is right."
        );
    } else if !args.format.json {
        say!(
            "{}",
            if voted && results.iter().any(|result| !result.signatures.is_empty()) {
                "Nothing differs: all builders got the bytes that the cache signed."
            } else if voted {
                "Nothing differs: all builders got the same result."
            } else {
                "No one has attested this."
            }
        );
    }
    Ok(if voted { Exit::Done } else { Exit::of(&results) })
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
