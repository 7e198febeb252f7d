//! `retract`.

use anyhow::Result;
use attest_node::Client;

use crate::{args::Targets, exit::Exit, print::count};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Why, for the log
    #[arg(long, default_value = "", hide_default_value = true)]
    reason: String,
}

pub(crate) fn run(client: &Client, Args { targets, reason }: Args) -> Result<Exit> {
    let positions = client.retract(targets.resolve(client)?, reason)?;
    say!("Retracted {}.", count(positions.len(), "attestation"));
    Ok(Exit::Done)
}
