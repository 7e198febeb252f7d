//! `key rotate` and `key revoke`.

use anyhow::{Result, bail};
use attest_node::Client;
use clap::Subcommand;

use crate::{args::whole, exit::Exit, print::count};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Switch to a new key. Those who trust the old one follow, and its votes stand
    Rotate,
    /// End the key for good, as after a theft
    Revoke {
        /// How many of the log's first entries still stand
        #[arg(long, value_name = "N", default_value_t = 0, value_parser = whole::<u64>)]
        keep: u64,
        /// Why, for the log
        #[arg(long, default_value = "", hide_default_value = true)]
        reason: String,
        /// Confirm it: this cannot be undone
        #[arg(long)]
        yes: bool,
    },
}

pub(crate) fn run(client: &Client, command: Command) -> Result<Exit> {
    match command {
        Command::Rotate => {
            let key = client.rotate()?;
            say!("{key}");
            note!("This node has a new key, and nodes that trust the old one now trust it.");
            note!("Each builder that takes this node's requests must run `attest allow {key}`.");
        }
        Command::Revoke { keep, yes: false, .. } => {
            let voided = client.status()?.own_entries.saturating_sub(keep);
            bail!(
                "this ends the key for good and voids {} of its log; repeat it with --yes",
                count(voided, "entry")
            );
        }
        Command::Revoke { keep, reason, yes: true } => {
            client.revoke(keep, reason)?;
            say!("Revoked. The key stands by its first {}.", count(keep, "entry"));
            note!("Keep this node running until its peers have the news.");
        }
    }
    Ok(Exit::Done)
}
