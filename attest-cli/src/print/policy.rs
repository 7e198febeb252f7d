//! How a policy and its voters are shown.

use std::time::Duration;

use attest_node::reports::{SignerStatus, TrustReport};
use console::style;

use super::count;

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
    trust.max_age.iter().for_each(|age| {
        say!(
            "  a log that is older than {} is set aside",
            humantime::format_duration(Duration::from_secs(*age))
        )
    });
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
            signer.age.map(|age| format!("as of {} ago", roughly(age))),
            signer.set_aside.map(|_| style("set aside").yellow().to_string()),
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

fn roughly(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}
