//! `invite` and `join`.

use std::{num::NonZeroU32, path::PathBuf};

use anyhow::{Result, ensure};
use attest_node::{
    Client, Home,
    ops::{Invite, Joining},
};
use console::style;

use super::{peer, trust};
use crate::{
    exit::Exit,
    print::{self, policy::print_rules},
};

#[derive(clap::Args)]
pub(crate) struct InviteArgs {
    /// How many operators must agree [default: as here]
    #[arg(long, value_name = "K")]
    quorum: Option<NonZeroU32>,
}

#[derive(clap::Args)]
pub(crate) struct JoinArgs {
    /// The file from `attest invite`
    file: PathBuf,
    /// Apply it without asking
    #[arg(long, short)]
    yes: bool,
}

pub(crate) fn invite(home: &Home, client: &Client, InviteArgs { quorum }: InviteArgs) -> Result<Exit> {
    let trust = trust::trust_report(home, client)?;
    say!("{}", home.invite(&trust, quorum)?);
    let is_plain = |rule: &attest_node::reports::RuleReport| {
        rule.package.is_none() && rule.max_dissent.is_none() && rule.rule.matches(" of ").count() <= 1
    };
    if trust.deep || !trust.rules.iter().all(is_plain) {
        print::warn(
            "an invite has only keys and a quorum, so it is laxer than this policy; share policy.toml for the rest",
        );
    }
    Ok(Exit::Done)
}

pub(crate) fn join(home: &Home, client: &Client, JoinArgs { file, yes }: JoinArgs) -> Result<Exit> {
    let joining = home.consider(&Invite::read(&file)?)?;
    if joining.edits.is_empty() {
        note!("This node already has all that the invite suggests.");
        return Ok(Exit::Done);
    }
    show(&joining);
    ensure!(
        yes || print::confirm("Such a quorum can put any program on this machine. Join?")?,
        "nothing was changed"
    );
    home.edit(&joining.edits)?;
    let opened = peer::reach_peers(home)?;
    let (is_running, restart) = (client.reload()?, home.restart_command());
    let next = match restart.as_deref() {
        Some(restart) if opened || !is_running => restart,
        _ if is_running => "attest doctor",
        _ => "attest node",
    };
    note!("\nJoined. Next: `{next}`. To let this node ask for builds, each builder runs:");
    note!("  attest allow {}", home.identity()?.public_key);
    Ok(Exit::Done)
}

fn show(joining: &Joining) {
    say!("{}", style("You would trust").bold());
    let width = joining.newcomers.iter().map(|it| it.operator.chars().count()).max().unwrap_or(0);
    for newcomer in &joining.newcomers {
        let shared =
            if newcomer.shares_vote { "  (a NEW key for an operator that you already trust)" } else { "" };
        say!("  {:width$}  {}{}", newcomer.operator, newcomer.key, style(shared).yellow());
    }
    if joining.newcomers.is_empty() {
        say!("  nobody new");
    }
    if !joining.peers.is_empty() {
        say!("\n{}", style("You would connect to").bold());
        joining.peers.iter().for_each(|peer| say!("  {}", attest_protocol::text::one_line(peer)));
    }
    say!();
    print_rules(&joining.after);
    if let Some(lower) = joining.lower_quorum {
        say!(
            "  the invite's lower quorum of {lower} is not taken; `attest trust quorum {lower}` would set it"
        );
    }
}
