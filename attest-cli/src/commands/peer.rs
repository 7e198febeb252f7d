//! `peer add`, `peer remove` and `peer list`.

use anyhow::Result;
use attest_node::{Client, Edit, Home};
use clap::Subcommand;

use crate::{
    args::Json,
    exit::Exit,
    print::{self, peers::print_peers},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Stay connected to a peer, or follow the logs that are published at a URL
    Add {
        /// HOST, HOST:PORT, an address from the peer's `attest id`, or an http or https URL
        address: String,
    },
    /// Stop dialling a peer
    Remove {
        /// Its host or address, or its name while it is connected
        address: String,
    },
    /// List the peers that were added, and whether each is connected
    List(Json),
}

pub(crate) fn run(home: &Home, client: &Client, command: Command) -> Result<Exit> {
    match command {
        Command::Add { address } => {
            let has_changed = home.change(&[Edit::AddPeer(address.clone())])?;
            let what = match address.contains("://") {
                // A URL may hold a login.
                true => "This node reads the logs that are published there.".to_owned(),
                false => format!("This node stays connected to {}.", address.trim()),
            };
            print::changed(has_changed, &what);
            listen_anew(home, client, home.open_to_peers()?)?;
            if !client.reload()? {
                note!("It connects once it runs; start it with `{}`.", start_command(home));
            }
        }
        Command::Remove { address } => {
            let addresses = client.peers_named(&address)?;
            home.edit(&Vec::from_iter(addresses.iter().cloned().map(Edit::RemovePeer)))?;
            addresses.iter().for_each(|address| note!("This node no longer dials {address}."));
            client.reload()?;
        }
        Command::List(format) => list(client, format.json)?,
    }
    Ok(Exit::Done)
}

fn list(client: &Client, json: bool) -> Result<()> {
    let (peers, is_running) = client.configured_peers()?;
    if json {
        return print::json(&serde_json::json!({ "peers": peers, "running": is_running }));
    }
    match is_running {
        _ if peers.is_empty() => {
            note!("No peer has been added. `attest join` or `attest peer add HOST` adds one.")
        }
        true => print_peers(&peers, ""),
        false => {
            peers.iter().for_each(|peer| say!("{}", peer.address));
            note!("The node is not running, so none is connected.");
        }
    }
    Ok(())
}

/// Has a node take up that it is `opened` to other machines, after `attest setup` kept it on loopback.
pub(crate) fn listen_anew(home: &Home, client: &Client, opened: bool) -> Result<()> {
    if opened {
        note!("The node listened for peers only on loopback, and now does so on all interfaces.");
        if client.reload()?
            && let Err(error) = client.restart()
        {
            print::warn(&format!("{error:#}; restart it with `{}`", start_command(home)));
        }
    }
    Ok(())
}

pub(crate) fn start_command(home: &Home) -> String {
    home.restart_command().unwrap_or("attest node".into())
}
