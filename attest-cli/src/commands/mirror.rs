//! `mirror add` and `mirror remove`.

use anyhow::Result;
use attest_node::{Client, store::Tuning};
use clap::Subcommand;

use crate::exit::Exit;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Ask this binary cache before peers
    Add {
        /// Its http or https URL
        url: String,
    },
    /// Stop asking it
    Remove {
        /// Its URL
        url: String,
    },
}

pub(crate) fn run(client: &Client, command: Command) -> Result<Exit> {
    let change = match command {
        Command::Add { url } => Tuning::AddMirror(url),
        Command::Remove { url } => Tuning::RemoveMirror(url),
    };
    client.tune(&[change]).map(|()| Exit::Done)
}
