//! `rebuild`.

use std::path::PathBuf;

use anyhow::Result;
use attest_node::Client;
use clap::ArgGroup;

use crate::{args::Evaluation, exit::Exit, print::count};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true).arg("attributes"))]
pub(crate) struct Args {
    /// Derivations, FLAKE#ATTR, or attributes of the file given with -f
    #[arg(value_name = "TARGET", group = "what")]
    names: Vec<String>,
    /// A Nix file to take attributes from, or else all that it gives. Nested sets are entered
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
    #[command(flatten)]
    evaluation: Evaluation,
}

pub(crate) fn run(client: &Client, mut args: Args) -> Result<Exit> {
    // Evaluation can take minutes, so a stopped node is reported first.
    client.expect_running()?;
    let named = args.evaluation.apply(args.file, args.names)?;
    (args.file, args.names) = (named.file, named.names);
    client.evaluate_with(named.options);
    args.names.extend(args.list.as_deref().map(Client::read_targets).transpose()?.unwrap_or_default());
    let mut targets = Vec::new();
    let flakes = Vec::from_iter(args.flake.iter().map(|flake| format!("{}#*", flake.trim())));
    if args.file.is_some() {
        targets = client.resolve_release(args.file.as_deref(), &std::mem::take(&mut args.names))?;
    }
    if args.file.is_none() || !flakes.is_empty() {
        targets.extend(client.resolve_release(None, &[args.names, flakes].concat())?);
    }
    let (added, attested) = client.rebuild(targets, args.closure)?;
    say!("{} to rebuild, {attested} attested already; see `attest jobs`", count(added, "derivation"));
    Ok(Exit::Done)
}
