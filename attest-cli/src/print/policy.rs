//! How a policy and its voters are shown.

use std::time::Duration;

use attest_node::reports::{SignerStatus, TrustReport};
use console::style;

use super::{count, roughly};

pub(crate) fn print_rules(trust: &TrustReport) {
    say!("{}", style("Policy").bold());
    for rule in &trust.rules {
        let scope =
            rule.package.as_ref().map_or("everything".to_owned(), |package| format!("package {package}"));
        if rule.operators.is_empty() && rule.package.is_none() {
            say!("  this node trusts nobody, so it accepts nothing; a builder for others can stay so");
            continue;
        }
        let dissent =
            rule.max_dissent.map(|limit| format!(", with at most {limit} dissenting")).unwrap_or_default();
        say!("  {scope} needs {}{dissent}", rule.rule);
        match &rule.weakest_quorum {
            Some(names) => {
                say!("    fewest who could fool this node: {} ({})", names.len(), names.join(", "))
            }
            None => say!(
                "    {}",
                style(format!("this quorum cannot be reached; {}", trust.remedy(rule))).yellow()
            ),
        }
    }
    trust.max_age.iter().for_each(|age| {
        say!(
            "  a log that is older than {} is set aside",
            humantime::format_duration(Duration::from_secs(*age))
        )
    });
    if trust.deep {
        say!("  an output is served only if all that it was built from is accepted too");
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
        say!("  none; `attest join` or `attest trust add` adds one");
    }
    let operator = |signer: &SignerStatus| signer.operator.clone().unwrap_or_else(|| "(no vote)".into());
    let width = trust.signers.iter().map(|signer| operator(signer).chars().count()).max().unwrap_or(0);
    for signer in &trust.signers {
        let notes = [
            signer.entries.map(|entries| count(entries, "entry")),
            signer.age.map(|age| format!("as of {} ago", roughly(Duration::from_secs(age)))),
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
