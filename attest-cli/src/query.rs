//! `query`, and how every command shows verdicts.

use anyhow::Result;
use attest_node::{
    Client,
    flakes::EvaluationReport,
    reports::{OutputReport, VoteReport},
};
use attest_protocol::trust::Status;
use console::style;

use crate::{
    Exit,
    args::{self, Targets},
    flakes,
    print::{self, count, key_name},
};

pub(crate) fn query(client: &Client, args: &args::Query) -> Result<Exit> {
    let Targets { file, names } = &args.targets;
    show(&client.query_typed(file.as_deref(), names, args.deep)?, args.format.json)
}

/// Prints verdicts, and returns the worst as an exit code.
pub(crate) fn show(results: &[OutputReport], json: bool) -> Result<Exit> {
    if json {
        print::json(&serde_json::json!({ "results": results }))?;
    } else {
        print_all(results);
    }
    Ok(exit(results))
}

pub(crate) fn exit(results: &[OutputReport]) -> Exit {
    let code = |result: &OutputReport| match result.status {
        Status::Accepted => Exit::Done,
        Status::Disputed => Exit::Disputed,
        Status::Pending | Status::Unknown => Exit::Undecided,
    };
    results.iter().map(code).max().unwrap_or(Exit::Undecided)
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
        result.evaluation.iter().filter(first).for_each(|report| flakes::print_evaluation(report, result));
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
    let names = result.votes.iter().chain(&result.uncounted).map(voter).chain(failed);
    let width = names.map(|name| name.chars().count()).max().unwrap_or(0);
    let leading = result.votes.first().map(|vote| (&vote.cas, vote.nar_hash));
    let undecided = result.status == Status::Disputed && result.missing > 0;
    for vote in &result.votes {
        let agrees = Some((&vote.cas, vote.nar_hash)) == leading && !undecided;
        let mark = if agrees { style("✓").green() } else { style("≠").red() };
        say!("  {mark} {:width$}  {}", voter(vote), vote.cas);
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
        0 => say!("  quorum met: {}{by}", result.rule),
        missing => say!("  {} missing: the quorum is {}{by}", count(missing, "vote"), result.rule),
    }
    if result.missing > 0 && !result.votes.is_empty() && !result.silent.is_empty() {
        say!("  no vote yet from {}", result.silent.join(", "));
    }
    if result.paths_differ_by_nix_version {
        say!(
            "  the contents agree, and Nix versions give them different paths; each path needs its own quorum"
        );
    }
    print_depth(result);
    let plain = result.deep.as_ref().map_or(result.status, |deep| deep.plain_status);
    if let (Status::Disputed, Some(out)) = (plain, &result.out) {
        say!("  see why with `attest diff {out}`");
    }
    if let Some(first) = result.unaccepted_references.first() {
        let paths = count(result.unaccepted_references.len(), "path");
        say!(
            "  it refers to {paths} not accepted here, such as {first}; `submit --closure` attests them too"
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
