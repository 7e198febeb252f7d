//! How every command shows verdicts.

use anyhow::Result;
use attest_node::{
    flakes::EvaluationReport,
    reports::{Obstacle, OutputReport, SignatureReport, VoteReport},
};
use attest_protocol::trust::{Confirmation, Status};
use console::style;

use super::{copy::print_copy, count, evaluation::print_evaluation, key_name, outlook};
use crate::{exit::Exit, print};

/// Whether the next commands are shown. They need a node, which the reader of a proof may not have.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Advice {
    Given,
    Withheld,
}

/// Prints verdicts, and returns the worst as an exit code.
pub(crate) fn show(results: &[OutputReport], json: bool) -> Result<Exit> {
    if json {
        print::json(&serde_json::json!({ "results": to_json(results)? }))?;
    } else {
        print_all(results, Advice::Given);
    }
    Ok(Exit::of(results))
}

pub(crate) fn to_json(results: &[OutputReport]) -> Result<Vec<serde_json::Value>> {
    Ok(results.iter().map(OutputReport::to_json).collect::<Result<_, _>>()?)
}

pub(crate) fn print_all(results: &[OutputReport], advice: Advice) {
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
            print_votes(result);
            outlook::standing(result).iter().for_each(|line| say!("  {line}"));
            print_serving(result);
            print_depth(result);
            result.local_copy.iter().for_each(|copy| print_copy(result, copy));
            if advice == Advice::Given {
                outlook::next_steps(result).iter().for_each(|step| say!("  {step}"));
            }
        }
    }
}

/// The output's path, or for a floating one its derivation and name.
pub(crate) fn name_of(result: &OutputReport) -> String {
    match (&result.out, &result.drv, &result.evaluation) {
        (Some(out), ..) => out.to_string(),
        (None, Some(drv), _) => format!("{drv}^{}", result.output.as_deref().unwrap_or_default()),
        (None, None, evaluation) => evaluation.as_ref().map(|it| it.attribute.clone()).unwrap_or_default(),
    }
}

fn print_votes(result: &OutputReport) {
    say!("{}  {}", print::status(result.status), style(name_of(result)).bold());
    let voter = |vote: &VoteReport| match (&vote.operator, key_name(&vote.signer)) {
        (Some(operator), key) if *operator != key => format!("{operator} ({key})"),
        (_, key) => key,
    };
    let has_spoken = |name: &str| {
        let signers =
            result.failures.iter().map(|it| &it.signer).chain(result.votes.iter().map(|it| &it.signer));
        signers.into_iter().any(|key| key_name(key) == name)
    };
    let unbuilt = Vec::from_iter(
        result.requested.iter().flat_map(|it| &it.unbuilt).filter(|it| !has_spoken(&it.builder)),
    );
    let failed = result
        .failures
        .iter()
        .map(|failure| key_name(&failure.signer))
        .chain(unbuilt.iter().map(|it| it.builder.clone()));
    let cache = |it: &SignatureReport| format!("{} ({})", it.operator, key_name(&it.signer));
    let names = result.votes.iter().chain(&result.uncounted).map(voter).chain(failed);
    let names = names.chain(result.signatures.iter().map(cache));
    let width = names.map(|name| name.chars().count()).max().unwrap_or(0);
    let undecided = result.status == Status::Disputed
        && (result.missing > 0 || result.obstacle == Some(Obstacle::RivalQuorum));
    let mark = |leading| if leading && !undecided { style("✓").green() } else { style("≠").red() };
    // Beside a cache, which names no `$cas`, the NAR hash is what can be compared.
    let by_hash = !result.signatures.is_empty();
    for vote in &result.votes {
        let times = if vote.builds > 1 { format!(", {} times", vote.builds) } else { String::new() };
        let got = if by_hash {
            format!("built   {}{times}", vote.nar_hash)
        } else {
            format!("content address {}", vote.cas)
        };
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
        say!(
            "{}",
            style(format!("  - {:width$}  content address {}  (not counted: {why})", voter(vote), vote.cas))
                .dim()
        );
    }
    for failure in result
        .failures
        .iter()
        .filter(|failure| !result.votes.iter().any(|vote| vote.signer == failure.signer))
    {
        say!("  {} {:width$}  failed: {}", style("✗").red(), key_name(&failure.signer), failure.reason);
    }
    for it in unbuilt {
        let (verb, colon) = (
            if it.failed { "could not build it" } else { "refused" },
            if it.reason.is_empty() { "" } else { ": " },
        );
        say!("  {} {:width$}  {verb}{colon}{}", style("✗").red(), it.builder, it.reason);
    }
}

/// What the votes alone do not show: what a cache's word comes to, and why there is no `$cas`.
fn print_serving(result: &OutputReport) {
    result.cache_problems.iter().for_each(|problem| say!("  {}", style(problem).yellow()));
    if result.paths_differ_by_nix_version {
        say!(
            "  the contents agree, and Nix versions give them different paths; each path needs its own quorum"
        );
    }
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
            "  the builders got the same bytes and different content addresses, as when a dependency differs"
        );
    }
}

fn print_depth(result: &OutputReport) {
    let Some(deep) = result.deep.as_ref().filter(|deep| deep.plain_status == Status::Accepted) else {
        return;
    };
    let verdict = if deep.accepted {
        "deeply accepted: so is all that it was built from"
    } else {
        "accepted, but built from a dependency that is not"
    };
    say!("  {verdict}; {} checked", count(deep.checked, "path"));
    if let (Some(path), Some(reason)) = (&deep.weakest, &deep.reason) {
        say!("  weakest link: {path} {reason}");
    }
    if deep.chain.len() > 1 {
        say!("  reached by {}", Vec::from_iter(deep.chain.iter().map(|path| path.name())).join(" → "));
    }
}
