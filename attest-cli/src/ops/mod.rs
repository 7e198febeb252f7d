//! Running a node for real: its commands.

use std::{num::NonZeroU32, path::PathBuf};

use anyhow::Result;
use attest_node::{Client, Home};
use clap::Subcommand;

pub(crate) use crate::commands::node::{Service, serve};
use crate::{
    Exit,
    args::Json,
    commands::{doctor, invite, jobs, setup},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a home, run its node, and have Nix install through it
    Setup(setup::Flags),
    /// Print a file that tells a newcomer whom to dial and trust
    Invite {
        /// How many operators must agree [default: as here]
        #[arg(long, value_name = "K")]
        quorum: Option<NonZeroU32>,
    },
    /// Show whom an invite would have this node trust, ask, and apply it
    Join {
        /// The file from `attest invite`
        file: PathBuf,
        /// Apply it without asking
        #[arg(long, short)]
        yes: bool,
    },
    /// Check Nix, the node and the policy, and say how to fix what is wrong
    Doctor(Json),
    /// Give this builder a release to attest in its idle time
    Rebuild(jobs::Rebuild),
    /// List or cancel this builder's work
    Jobs(jobs::Jobs),
}

pub(crate) fn run(home: &Home, client: &Client, command: Command) -> Result<Exit> {
    match command {
        Command::Setup(flags) => setup::run(home, flags),
        Command::Invite { quorum } => invite::invite(home, client, quorum),
        Command::Join { file, yes } => invite::join(home, client, &file, yes),
        Command::Doctor(format) => doctor::doctor(client, format.json),
        Command::Rebuild(rebuild) => jobs::rebuild(client, rebuild),
        Command::Jobs(jobs) => jobs::jobs(client, jobs),
    }
}
