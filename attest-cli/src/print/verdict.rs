//! How every command shows verdicts.

use anyhow::Result;
use attest_node::{
    flakes::EvaluationReport,
    reports::{OutputReport, SignatureReport, VoteReport},
};
use attest_protocol::trust::{Confirmation, Status};
use console::style;

use super::{count, evaluation::print_evaluation, key_name};
use crate::{exit::Exit, print};

/// Prints verdicts, and returns the worst as an exit code.
pub(crate) fn show(results: &[OutputReport], json: bool) -> Result<Exit> {
    if json {
        print::json(&serde_json::json!({ "results": to_json(results)? }))?;
    } else {
        print_all(results);
    }
    Ok(Exit::of(results))
}

pub(crate) fn to_json(results: &[OutputReport]) -> Result<Vec<serde_json::Value>> {
    Ok(results.iter().map(OutputReport::to_json).collect::<Result<_, _>>()?)
}

pub(crate) fn print_all(results: &[OutputReport]) {
    for (index, result) in results.iter().enumerate() {
        if index > 0 {
            say!();
        }
        let first = |report: &&EvaluationReport| {
            let before = index.checked_sub(1).and_then(|before| results[before].evaluation.as_ref());
            before
                .is_none_or(|before| (&before.flake, &before.attribute) != (&report.flake, &report.attribute))
        };
        result.evaluation.iter().filter(first).for_each(|report| print_evaluation(report, result));
        if result.evaluation.is_none() || result.drv.is_some() {
            print_one(result);
        }
    }
}

fn print_one(result: &OutputReport) {
    let name = match (&result.out, &result.drv) {
        (Some(out), _) => out.to_string(),
        (None, Some(drv)) => format!("{drv}^{}", result.output.as_deref().unwrap_or_default()),
        (None, None) => String::new(),
    };
    say!("{}  {}", print::status(result.status), style(name).bold());
    let voter = |vote: &VoteReport| match (&vote.operator, key_name(&vote.signer)) {
        (Some(operator), key) if operator != key => format!("{operator} ({key})"),
        (_, key) => key.to_owned(),
    };
    let failed = result.failures.iter().map(|failure| key_name(&failure.signer).to_owned());
    let cache = |it: &SignatureReport| format!("{} ({})", it.operator, key_name(&it.signer));
    let names = result.votes.iter().chain(&result.uncounted).map(voter).chain(failed);
    let names = names.chain(result.signatures.iter().map(cache));
    let width = names.map(|name| name.chars().count()).max().unwrap_or(0);
    let undecided = result.status == Status::Disputed && result.missing > 0;
    let mark = |leading| if leading && !undecided { style("✓").green() } else { style("≠").red() };
    // Beside a cache, which names no `$cas`, the NAR hash is what can be compared.
    let by_hash = !result.signatures.is_empty();
    for vote in &result.votes {
        let times = if vote.builds > 1 { format!(", {} times", vote.builds) } else { String::new() };
        let got = if by_hash { format!("built   {}{times}", vote.nar_hash) } else { vote.cas.to_string() };
        say!("  {} {:width$}  {got}", mark(vote.leading), voter(vote));
    }
    for signature in &result.signatures {
        let line = format!("{:width$}  signed  {}", cache(signature), signature.nar_hash);
        match &signature.discount {
            None => say!("  {} {line}", mark(signature.leading)),
            Some(why) => say!("{}", style(format!("  - {line}  (not counted: {why})")).dim()),
        }
    }
    for vote in &result.uncounted {
        let why = vote.discount.as_deref().unwrap_or_default();
        say!("{}", style(format!("  - {:width$}  {}  (not counted: {why})", voter(vote), vote.cas)).dim());
    }
    for failure in result
        .failures
        .iter()
        .filter(|failure| !result.votes.iter().any(|vote| vote.signer == failure.signer))
    {
        say!("  {} {:width$}  failed: {}", style("✗").red(), key_name(&failure.signer), failure.reason);
    }
    let by = result
        .package_rule
        .as_ref()
        .map(|package| format!(", by the rule for package {package}"))
        .unwrap_or_default();
    match result.missing {
        _ if result.proves_itself => say!("  it is a fixed output and matches its hash, so it needs no vote"),
        0 => say!("  quorum met: {}{by}", result.rule),
        missing => say!("  {} missing: the quorum is {}{by}", count(missing, "vote"), result.rule),
    }
    if result.missing > 0 && result.votes.len() + result.signatures.len() > 0 && !result.silent.is_empty() {
        say!("  no vote yet from {}", result.silent.join(", "));
    }
    if result.paths_differ_by_nix_version {
        say!(
            "  the contents agree, and Nix versions give them different paths; each path needs its own quorum"
        );
    }
    print_serving(result);
    print_depth(result);
    let plain = result.deep.as_ref().map_or(result.status, |deep| deep.plain_status);
    if let (Status::Disputed, Some(out)) = (plain, &result.out) {
        say!("  see why with `attest diff {out}`");
    }
    if let Some(first) = result.unaccepted_references.first() {
        let paths = count(result.unaccepted_references.len(), "path");
        say!(
            "  it refers to {paths} not accepted here, such as {first}; `submit --runtime` attests them too"
        );
    }
}

/// What the votes alone do not show: what a cache's word comes to, and why there is no `$cas`.
fn print_serving(result: &OutputReport) {
    result.cache_problems.iter().for_each(|problem| say!("  {}", style(problem).yellow()));
    let finding = match result.confirmation {
        Some(Confirmation::Contradicted) => {
            "contradicted: two builds agree with each other and not with the cache"
        }
        Some(Confirmation::Unreproducible) => {
            "unreproducible: no build gave the cache's bytes, and no two agree"
        }
        Some(Confirmation::Differing) => "differing: the one build did not give the cache's bytes",
        Some(Confirmation::Reproduced) if result.status != Status::Accepted => {
            "reproduced: a build gave the cache's bytes"
        }
        Some(Confirmation::Unconfirmed) => "unconfirmed: nobody that you trust has rebuilt it",
        _ => "",
    };
    let served = match (result.served, result.status) {
        (false, _) => "; it is withheld from Nix",
        (true, Status::Accepted) => "",
        (true, _) => "; it is served on the cache's signature",
    };
    if !finding.is_empty() && !result.proves_itself {
        say!("  {finding}{served}");
    }
    let differ = result.votes.iter().filter(|vote| vote.leading).any(|vote| vote.cas != result.votes[0].cas);
    if result.status == Status::Accepted && result.cas.is_none() && differ {
        say!(
            "  its bytes agree and its $cas does not, as when a dependency differs; `attest fetch --cas` computes it"
        );
    }
}

fn print_depth(result: &OutputReport) {
    let Some(deep) = result.deep.as_ref().filter(|deep| deep.plain_status == Status::Accepted) else {
        return;
    };
    let verdict = if deep.accepted { "deeply accepted" } else { "accepted plainly, and refused deeply" };
    say!("  {verdict}; {} checked", count(deep.checked, "path"));
    if let (Some(path), Some(reason)) = (&deep.weakest, &deep.reason) {
        say!("  weakest link: {path} {reason}");
    }
    if deep.chain.len() > 1 {
        say!("  reached by {}", Vec::from_iter(deep.chain.iter().map(|path| path.name())).join(" → "));
    }
}
