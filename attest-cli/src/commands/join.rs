//! `join`.

use std::{collections::BTreeSet, io::IsTerminal, time::Duration};

use anyhow::{Result, ensure};
use attest_node::{
    Client, Home,
    ops::{Invite, Joining, Pairing},
};
use attest_protocol::text;
use console::style;

use super::peer;
use crate::{
    exit::Exit,
    print::{self, count, policy::print_rules},
};

/// How long builders get to answer to their codes. A node dials a peer that is away every 5 s.
const ANSWER_WITHIN: Duration = Duration::from_secs(8);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Pairing codes from `attest invite --pair`, files from `attest invite`, or - to read either from the input
    #[arg(value_name = "INVITE", required = true)]
    invites: Vec<String>,
    /// Apply them without asking
    #[arg(long, short)]
    yes: bool,
}

pub(crate) fn run(home: &Home, client: &Client, Args { mut invites, yes }: Args) -> Result<Exit> {
    // Two whole commands may have been pasted on one line.
    while let Some(at) = invites.windows(2).position(|words| words == ["attest", "join"]) {
        invites.drain(at..at + 2);
    }
    let reads_input = invites.iter().any(|it| it == "-");
    if reads_input && std::io::stdin().is_terminal() {
        note!("Paste the invite, and then press Ctrl-D on an empty line.");
    }
    let joining = home.consider(&Invite::gather(&invites)?)?;
    if joining.edits.is_empty() && joining.builders.is_empty() {
        note!("This node already has all that the invite suggests.");
        return Ok(Exit::Done);
    }
    if !joining.edits.is_empty() {
        show(&joining);
        let confirm = if reads_input { print::confirm_after_input } else { print::confirm };
        ensure!(
            yes || confirm("Enough of these together can put any program on this machine. Join?")?,
            "nothing was changed"
        );
    }
    home.take_invite(&joining)?;
    if !joining.edits.is_empty() {
        let names =
            Vec::from_iter(BTreeSet::from_iter(joining.newcomers.iter().map(|it| it.operator.clone())));
        let trusted = if names.is_empty() { "nobody new".to_owned() } else { print::names(&names) };
        note!(
            "\nJoined. This node now trusts {trusted}, and dials {}.",
            count(joining.peers.len(), "more address")
        );
    }
    peer::listen_anew(home, client, home.open_to_peers()?)?;
    advise(home, client, &joining)
}

fn show(joining: &Joining) {
    say!("{}", style("You would trust").bold());
    let width = joining.newcomers.iter().map(|it| it.operator.chars().count()).max().unwrap_or(0);
    for newcomer in &joining.newcomers {
        let shared = if newcomer.shares_vote {
            "  (a NEW key for an operator that has one; they share one vote)"
        } else {
            ""
        };
        say!("  {:width$}  {}{}", newcomer.operator, newcomer.key, style(shared).yellow());
    }
    if joining.newcomers.is_empty() {
        say!("  nobody new");
    }
    if !joining.peers.is_empty() {
        say!("\n{}", style("You would connect to").bold());
        joining.peers.iter().for_each(|peer| say!("  {}", text::one_line(peer)));
    }
    say!();
    print_rules(&joining.after);
    if let Some(lower) = joining.lower_quorum {
        say!(
            "  the invite's lower quorum of {lower} is not taken; `attest trust quorum {lower}` would set it"
        );
    }
}

/// Says how pairing went, and what is left to do.
fn advise(home: &Home, client: &Client, joining: &Joining) -> Result<Exit> {
    for it in joining.newcomers.iter().filter(|it| it.shares_vote && joining.builders.contains(&it.key)) {
        note!("If this {} is another party than the first, give it a vote of its own:", it.operator);
        note!("  attest trust add {} --operator {}-2", it.key, it.key.name());
    }
    if joining.newcomers.iter().any(|it| !joining.builders.contains(&it.key)) {
        note!(
            "To let this node ask for builds, each builder runs:\n  attest allow {}",
            home.identity()?.public_key
        );
    }
    if !client.reload()? {
        let pairs = if joining.builders.is_empty() { "" } else { " It then hands in its pairing codes." };
        note!("Next, start the node with `{}`.{pairs}", peer::start_command(home));
        return Ok(Exit::Done);
    }
    let mut exit = Exit::Done;
    let states = if joining.builders.is_empty() {
        Vec::new()
    } else {
        client.await_pairing(&joining.builders, ANSWER_WITHIN)?
    };
    for (name, state) in joining.builders.iter().map(|key| key.name()).zip(states) {
        match state {
            Pairing::Allowed => note!("{name} now takes builds from this node."),
            Pairing::Refused(problem) => {
                print::warn(&problem);
                exit = Exit::Failed;
            }
            _ => print::warn(&format!(
                "{name} has not answered, and gets its code once it does; `attest peer list` says why it is away, which is often a firewall"
            )),
        }
    }
    note!("`attest doctor` checks the rest.");
    Ok(exit)
}
