//! `status` and `trust show`.

use anyhow::Result;
use attest_node::{
    Client,
    reports::{NodeStatus, SignerStatus, TrustReport},
};
use console::style;

use crate::{
    Exit,
    print::{self, count},
};

pub(crate) fn status(client: &Client, json: bool) -> Result<Exit> {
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

pub(crate) fn print_rules(trust: &TrustReport) {
    say!("{}", style("Policy").bold());
    for rule in &trust.rules {
        let scope =
            rule.package.as_ref().map_or("everything".to_owned(), |package| format!("package {package}"));
        let dissent =
            rule.max_dissent.map(|limit| format!(", with at most {limit} dissenting")).unwrap_or_default();
        say!("  {scope} needs {}{dissent}", rule.rule);
        match &rule.weakest_quorum {
            Some(names) => {
                say!("    fewest who could fool this node: {} ({})", names.len(), names.join(", "))
            }
            None => say!("    {}", style("this quorum cannot be reached").yellow()),
        }
    }
    if trust.deep {
        say!("  only deeply accepted outputs are served");
    } else if trust.serves_unconfirmed {
        say!("  a path without a quorum is served on a cache's signature, unless builds contradict it");
        if trust.caches.iter().any(|cache| cache.votes) {
            say!("    so one cache could fool this node about a path that nobody has rebuilt");
        }
    }
}

pub(crate) fn print_trust(trust: &TrustReport) {
    print_rules(trust);
    say!("\n{}", style("Signers").bold());
    if trust.signers.is_empty() {
        say!("  none; add one with `attest trust add KEY`");
    }
    let operator = |signer: &SignerStatus| signer.operator.clone().unwrap_or_else(|| "(follow only)".into());
    let width = trust.signers.iter().map(|signer| operator(signer).chars().count()).max().unwrap_or(0);
    for signer in &trust.signers {
        let notes = [
            signer.entries.map(|entries| count(entries, "entry")),
            signer.until.map(|until| format!("trusted for its first {}", count(until, "entry"))),
            signer.keep.map(|keep| format!("revoked, keeping {}", count(keep, "entry"))),
            signer.predecessor.as_ref().map(|old| format!("successor of {old}")),
            signer.convicted.then(|| style("convicted of forking its log").red().to_string()),
        ];
        let line = format!(
            "  {:width$}  {}  {}",
            operator(signer),
            signer.key,
            Vec::from_iter(notes.into_iter().flatten()).join("; ")
        );
        say!("{}", line.trim_end());
    }
    if !trust.caches.is_empty() {
        say!("\n{}", style("Caches").bold());
    }
    let width = trust.caches.iter().map(|cache| cache.operator.chars().count()).max().unwrap_or(0);
    for cache in &trust.caches {
        let barred = if cache.votes { "" } else { "  (has no vote)" };
        say!("  {:width$}  {}  {}{barred}", cache.operator, cache.url, cache.key);
    }
}
