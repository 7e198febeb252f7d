//! `rebuild`.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use attest_node::Client;
use clap::ArgGroup;

use crate::{
    args::{Evaluation, duration},
    exit::Exit,
    print::{count, roughly},
};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true).arg("attributes"))]
pub(crate) struct Args {
    /// Derivations, FLAKE#ATTR, or attributes of the file given with -f
    #[arg(value_name = "TARGET", group = "what")]
    names: Vec<String>,
    /// A Nix file to take attributes from, or else all that it gives. Nested sets are entered
    #[arg(short, long, group = "what")]
    file: Option<PathBuf>,
    /// All the packages that a flake has for this system, or one of its attributes; may be repeated
    #[arg(long, group = "what")]
    flake: Vec<String>,
    /// A file of targets, one to a line
    #[arg(long, value_name = "FILE", group = "what")]
    list: Option<PathBuf>,
    /// Also attest every build dependency
    #[arg(long)]
    closure: bool,
    /// Have the node follow the flakes, and attest each new revision. An attribute comes with all that it needs to run
    #[arg(long, conflicts_with_all = ["file", "list", "attributes", "arg", "argstr", "override_input"])]
    watch: bool,
    /// How often the node looks for a new revision
    #[arg(long, value_name = "TIME", value_parser = duration, default_value = "1h", requires = "watch")]
    every: Duration,
    /// Have the node stop following the flakes
    #[arg(long, conflicts_with_all = ["watch", "closure", "file", "list"])]
    unwatch: bool,
    #[command(flatten)]
    evaluation: Evaluation,
}

pub(crate) fn run(client: &Client, mut args: Args) -> Result<Exit> {
    // Evaluation can take minutes, so a stopped node is reported first.
    client.expect_running()?;
    if args.watch || args.unwatch {
        return args
            .flake
            .iter()
            .chain(&args.names)
            .try_for_each(|flake| watch(client, flake, &args))
            .map(|()| Exit::Done);
    }
    let named = args.evaluation.apply(args.file, args.names)?;
    (args.file, args.names) = (named.file, named.names);
    client.evaluate_with(named.options);
    args.names.extend(args.list.as_deref().map(Client::read_targets).transpose()?.unwrap_or_default());
    let mut targets = Vec::new();
    let all_of =
        |flake: &String| if flake.contains('#') { flake.clone() } else { format!("{}#*", flake.trim()) };
    let flakes = Vec::from_iter(args.flake.iter().map(all_of));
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

fn watch(client: &Client, flake: &str, args: &Args) -> Result<()> {
    if args.unwatch {
        client
            .unwatch(flake)?
            .iter()
            .for_each(|name| say!("The node no longer watches {name}. Its reports stay."));
    } else {
        let name = client.watch(flake, args.closure, args.every)?;
        say!("The node looks at {name} every {}; `attest report` says how that goes.", roughly(args.every));
    }
    Ok(())
}
