//! `rebuild`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use attest_node::Client;
use clap::ArgGroup;

use crate::{exit::Exit, print::count};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true))]
pub(crate) struct Args {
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

pub(crate) fn run(client: &Client, mut args: Args) -> Result<Exit> {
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
