//! Running a node for real: its commands.

use std::io::IsTerminal;

use anyhow::Result;
use attest_node::{Client, Home};
use clap::Subcommand;

use crate::Exit;

#[derive(Subcommand)]
pub(crate) enum Command {}

pub(crate) fn run(_home: &Home, _client: &Client, command: Command) -> Result<Exit> {
    match command {}
}

/// Commands that call no running node.
#[derive(Subcommand)]
pub(crate) enum Service {
    /// Run the node in the foreground
    Node,
}

pub(crate) fn serve(home: Result<Home>, command: Service) -> Result<Exit> {
    match command {
        Service::Node => node(&home?),
    }
}

fn node(home: &Home) -> Result<Exit> {
    let filter = std::env::var("ATTEST_LOG").unwrap_or_else(|_| "off,attest_node=info".into());
    let logs =
        tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    logs.with_ansi(std::io::stderr().is_terminal()).with_writer(std::io::stderr).init();
    attest_node::run(home).map(|()| Exit::Done)
}
