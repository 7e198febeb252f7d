//! `status`.

use anyhow::Result;
use attest_node::{Client, reports::NodeStatus};
use console::style;

use crate::{
    exit::Exit,
    print::{self, count, peers::print_peers, policy::print_trust},
};

pub(crate) fn run(client: &Client, json: bool) -> Result<Exit> {
    let mut status = client.status()?;
    if json {
        status.problems.extend(client.warnings());
        print::json(&status)?;
    } else {
        print_status(&status);
    }
    Ok(Exit::Done)
}

fn print_status(status: &NodeStatus) {
    say!("{} is running, with Nix {}", style(&status.identity.name).bold(), status.nix);
    say!("  key       {}", status.identity.public_key);
    say!("  cache     http://{}, which also has the web page", status.identity.http);
    say!(
        "  log       {} signed; database {}",
        count(status.own_entries, "entry"),
        bytesize::ByteSize(status.disk_bytes)
    );
    say!("  requests  {} open", status.active_requests);
    if let Some(builder) = &status.builder {
        let allowed = count(builder.allowed.len(), "key");
        say!("  builder   {} building, {} queued; {allowed} allowed", builder.building.len(), builder.queued);
        builder.building.iter().for_each(|drv| say!("            {drv}"));
        builder.paused.iter().for_each(|reason| say!("            rebuilding is paused: {reason}"));
        for it in &builder.machines {
            let state = if it.ready {
                format!("{} of {} in use", it.building, count(it.slots, "slot"))
            } else {
                "away".into()
            };
            say!("  machine   {}: {state}; {} built", it.name, it.built);
        }
    }
    say!("\n{}", style("Peers").bold());
    if status.peers.is_empty() {
        say!("  none; `attest join` or `attest peer add HOST` adds one");
    }
    print_peers(&status.peers, "  ");
    say!();
    print_trust(&status.trust);
    status.problems.iter().for_each(|problem| say!("\n{} {problem}", style("Problem:").red().bold()));
}
