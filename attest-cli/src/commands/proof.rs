//! `proof export` and `proof verify`.

use std::path::PathBuf;

use anyhow::Result;
use attest_node::{Client, Home, reports::verify_proof};
use clap::Subcommand;

use crate::{
    args::{Json, Targets},
    exit::Exit,
    print::{self, count, key_name, verdict},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write the entries behind a verdict, with their inclusion proofs and checkpoints
    Export(Export),
    /// Check a proof against a policy, offline
    Verify(Verify),
}

#[derive(clap::Args)]
pub(crate) struct Export {
    #[command(flatten)]
    targets: Targets,
    /// The file to write
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// Include all that the targets were built from
    #[arg(long)]
    deep: bool,
}

#[derive(clap::Args)]
pub(crate) struct Verify {
    /// The proof
    file: PathBuf,
    /// A policy.toml [default: the home's]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Also require that all that it was built from is accepted
    #[arg(long)]
    deep: bool,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn export(client: &Client, Export { targets, output, deep }: Export) -> Result<Exit> {
    let targets = targets.given_to(client)?;
    client.export_proof_typed(targets.file.as_deref(), &targets.names, deep, &output)?;
    note!(
        "Wrote {0}. Check it with `attest proof verify {0}`. --policy names another policy than the home's.",
        output.display()
    );
    Ok(Exit::Done)
}

pub(crate) fn verify(home: Result<Home>, args: Verify) -> Result<Exit> {
    // A proof can be checked on a machine that has no Nix, and so no keys of Nix's.
    let own = || home.and_then(|home| home.policy_in_force().or_else(|_| home.policy()));
    let policy = args.policy.map_or_else(own, |file| attest_node::read_policy(&file))?;
    let report = verify_proof(&args.file, policy, args.deep)?;
    if args.format.json {
        let results = verdict::to_json(&report.results)?;
        print::json(&serde_json::json!({ "results": results, "checkpoints": report.checkpoints }))?;
    } else {
        verdict::print_all(&report.results, verdict::Advice::Withheld);
        let logs = report
            .checkpoints
            .iter()
            .map(|(key, size)| format!("{} at {}", key_name(key), count(size, "entry")));
        match Vec::from_iter(logs).join(", ") {
            logs if logs.is_empty() => say!("\nThis rests on no builder's log."),
            logs => say!("\nThis rests on the logs of {logs}."),
        }
        say!("A proof cannot show a later retraction or revocation, nor votes that its maker left out.");
    }
    Ok(Exit::of(&report.results))
}
