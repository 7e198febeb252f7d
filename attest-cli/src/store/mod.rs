//! The intensional store and the caches: its commands.

use anyhow::Result;
use attest_node::{Client, Home};
use clap::Subcommand;

use crate::Exit;

#[derive(Subcommand)]
pub(crate) enum Command {}

pub(crate) fn run(_home: &Home, _client: &Client, command: Command) -> Result<Exit> {
    match command {}
}
