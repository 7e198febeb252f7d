//! `status`.

use anyhow::Result;
use attest_node::{Client, reports::NodeStatus};
use console::style;

use crate::{
    exit::Exit,
    print::{self, count, policy::print_trust},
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
    say!("  cache     http://{}", status.identity.http);
    say!(
        "  log       {} signed; database {}",
        count(status.own_entries, "entry"),
        bytesize::ByteSize(status.disk_bytes)
    );
    say!("  requests  {} open", status.open_requests);
    if let Some(builder) = &status.builder {
        let allowed = count(builder.allowed.len(), "key");
        say!("  builder   {} building, {} queued; {allowed} allowed", builder.building.len(), builder.queued);
        builder.building.iter().for_each(|drv| say!("            {drv}"));
    }
    say!("\n{}", style("Peers").bold());
    if status.peers.is_empty() {
        say!("  none; add one with `attest peer add MULTIADDR`");
    }
    let name =
        |key: &Option<attest_protocol::PublicKey>| key.as_ref().map_or("-", |key| key.name()).to_owned();
    let width = status.peers.iter().map(|peer| name(&peer.key).len()).max().unwrap_or(0);
    for peer in &status.peers {
        let state = match (peer.connected, peer.builder) {
            (true, true) if !peer.gets_requests => style("stranger ").dim(),
            (true, true) => style("builder  ").green(),
            (true, false) => style("connected").green(),
            (false, _) => style("away     ").yellow(),
        };
        let problem = peer.problem.as_ref().map(|problem| format!(" ({problem})")).unwrap_or_default();
        say!("  {:width$}  {state}  {}{problem}", name(&peer.key), peer.address);
    }
    say!();
    print_trust(&status.trust);
    status.problems.iter().for_each(|problem| say!("\n{} {problem}", style("Problem:").red().bold()));
}
