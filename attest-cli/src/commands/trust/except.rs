//! `trust except`.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use attest_node::{Client, Edit, Home};
use console::style;

use crate::{
    args::Targets,
    exit::Exit,
    print::{self, count},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// The operator whose result is to be accepted
    #[arg(long, value_name = "OPERATOR")]
    on: String,
    /// Add the rules without asking
    #[arg(long, short)]
    yes: bool,
}

pub(crate) fn run(home: &Home, client: &Client, args: &Args) -> Result<Exit> {
    let operator = args.on.trim();
    let found = client.exceptions(args.targets.resolve(client)?, operator.to_owned())?;
    let objected = Vec::from_iter(found.iter().filter_map(|it| Some((&it.path, it.objection.as_ref()?))));
    for (path, objection) in &objected {
        print::warn(&format!("no rule for {path}: {objection}; see `attest diff {path}`"));
    }
    // A rule goes by name, so it would reach every path of that name.
    let mut names: BTreeSet<_> = objected.iter().map(|(path, _)| path.name()).collect();
    let proposed = Vec::from_iter(found.iter().filter(|it| names.insert(it.path.name())));
    if proposed.is_empty() {
        let other = if objected.is_empty() { "" } else { " other" };
        say!("No rule to add: the votes show no{other} path in that closure to be unreproducible.");
        return Ok(if objected.is_empty() { Exit::Done } else { Exit::Disputed });
    }
    say!("{}", style(format!("You would trust {operator} alone for")).bold());
    for it in &proposed {
        let inherited = if it.inherited { ", from inputs that differed too" } else { "" };
        let replaces =
            it.replaces.as_ref().map(|rule| format!("; ahead of the rule for {rule}")).unwrap_or_default();
        say!("  {}  (the builds of {} differ{inherited}{replaces})", it.path.name(), it.builders.join(", "));
    }
    let question = format!("{operator} could then put anything under those names. Add the rules?");
    ensure!(args.yes || print::confirm(&question)?, "nothing was changed");
    let rule = |name: &str| Edit::Except { package: name.to_owned(), operator: operator.to_owned() };
    home.edit(&Vec::from_iter(proposed.iter().rev().map(|it| rule(it.path.name()))))?;
    client.reload()?;
    note!("Added {} to policy.toml. Each is for that version only.", count(proposed.len(), "package rule"));
    Ok(Exit::Done)
}
