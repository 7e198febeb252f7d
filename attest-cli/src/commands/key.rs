//! A signer taking its word back: `retract`, `key revoke` and `key rotate`.

use anyhow::{Result, bail};
use attest_node::Client;

use crate::{Exit, args, print::count};

pub(crate) fn retract(client: &Client, targets: &args::Targets, reason: String) -> Result<Exit> {
    let positions = client.retract(targets.resolve(client)?, reason)?;
    say!("Retracted {}.", count(positions.len(), "attestation"));
    Ok(Exit::Done)
}

pub(crate) fn key(client: &Client, change: args::Key) -> Result<Exit> {
    match change {
        args::Key::Rotate => {
            say!("{}", client.rotate()?);
            note!("Nodes that trust the old key now trust this one. Builders must `attest allow` it anew.");
        }
        args::Key::Revoke { keep, yes: false, .. } => {
            let voided = client.status()?.own_entries.saturating_sub(keep);
            bail!(
                "this ends the key for good and voids {} of its log; repeat it with --yes",
                count(voided, "entry")
            );
        }
        args::Key::Revoke { keep, reason, yes: true } => {
            client.revoke(keep, reason)?;
            say!("Revoked. The key stands by its first {}.", count(keep, "entry"));
            note!("Keep this node running until its peers have the news.");
        }
    }
    Ok(Exit::Done)
}
