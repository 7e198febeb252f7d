//! `peer add` and `peer remove`.

use anyhow::Result;
use attest_node::{Client, Edit, Home};
use clap::Subcommand;

use crate::exit::Exit;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Stay connected to a peer
    Add {
        /// One of the addresses from the peer's `attest id`
        multiaddr: String,
    },
    /// Stop dialling a peer
    Remove {
        /// The address as it was added
        multiaddr: String,
    },
}

pub(crate) fn run(home: &Home, client: &Client, command: Command) -> Result<Exit> {
    match command {
        Command::Add { multiaddr } => {
            home.edit(&[Edit::AddPeer(multiaddr)])?;
            if reach_peers(home)?
                && let Some(restart) = home.restart_command()
            {
                note!("Restart it with `{restart}`.");
            }
        }
        Command::Remove { multiaddr } => home.edit(&[Edit::RemovePeer(multiaddr)])?,
    }
    client.reload().map(|_| Exit::Done)
}

/// Lets a node that `attest setup` kept on loopback listen for peers, and tells whether that changed anything.
pub(crate) fn reach_peers(home: &Home) -> Result<bool> {
    let opened = home.open_to_peers()?;
    if opened {
        note!("The node listened only on loopback. From its next start, it listens on all interfaces.");
    }
    Ok(opened)
}
