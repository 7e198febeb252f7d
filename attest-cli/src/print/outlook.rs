//! What an output's votes come to, and what the user can do next.

use attest_node::reports::{Obstacle, OutputReport};
use attest_protocol::trust::{Confirmation, Discount, Status};

use super::{ADD_A_BUILDER, count, is_named, key_name, names};

/// How the votes stand against the rule.
pub(super) fn standing(result: &OutputReport) -> Vec<String> {
    let by =
        result.package_rule.as_ref().map(|it| format!(", by the rule for package {it}")).unwrap_or_default();
    let (rule, has_votes) =
        (format!("{}{by}", result.rule), result.votes.len() + result.signatures.len() > 0);
    let line = match result.obstacle {
        _ if result.proves_itself => "it is a download that matches its hash, so it needs no vote".to_owned(),
        Some(Obstacle::NobodyTrusted) => {
            "no vote can count, because this node trusts nobody for it".to_owned()
        }
        Some(Obstacle::TooFewOperators) => {
            format!("this node trusts too few builders that can vote to make the quorum of {rule}")
        }
        Some(Obstacle::SetAside) => format!(
            "the quorum is {rule}, and votes in a log that is set aside do not count until the rest of it has come"
        ),
        Some(Obstacle::NoAgreement) => {
            format!("the results differ, and no vote that is still to come can make the quorum of {rule}")
        }
        Some(Obstacle::RivalQuorum) => {
            format!("more than one result has the quorum of {rule}, so none is accepted")
        }
        Some(Obstacle::Opposed) => {
            format!("one result has the quorum of {rule}, but too many operators got another")
        }
        Some(Obstacle::OtherCas) => {
            "the output is accepted, but not with the $cas that you asked about".to_owned()
        }
        _ if result.missing == 0 => format!("quorum met: {rule}"),
        _ if result.status == Status::Disputed => {
            format!(
                "the results differ, and {} for one of them would make the quorum of {rule}",
                count(result.missing, "more vote")
            )
        }
        _ => format!("{} missing: the quorum is {rule}", count(result.missing, "vote")),
    };
    let is_awaited =
        result.obstacle == Some(Obstacle::VotesMissing) && has_votes && !result.silent.is_empty();
    [line]
        .into_iter()
        .chain(is_awaited.then(|| format!("no vote yet from {}", result.silent.join(", "))))
        .chain((result.pruned_votes > 0).then(|| {
            let (votes, were) = (count(result.pruned_votes, "older vote"), if result.pruned_votes == 1 { "was" } else { "were" });
            format!("{votes} {were} pruned under `logs.keep`; connect a peer or a published log that keeps them all")
        }))
        .collect()
}

/// The commands that lead on from here.
pub(super) fn next_steps(result: &OutputReport) -> Vec<String> {
    let Some(target) = result.drv.as_ref().or(result.out.as_ref()) else { return Vec::new() };
    let (mut steps, out) = (Vec::new(), result.out.as_ref().unwrap_or(target));
    if result.plain_status() == Status::Disputed || result.confirmation == Some(Confirmation::Contradicted) {
        steps.push(format!("see why with `attest diff {out}`"));
    }
    steps.extend(match result.obstacle {
        Some(Obstacle::SetAside) => Some("`attest status` says what that log waits for".to_owned()),
        Some(Obstacle::NoAgreement) => sole_operator(result)
            .map(|name| format!("if it cannot reproduce, trust one builder for it with `attest trust except {out} --on {name}`")),
        Some(Obstacle::NobodyTrusted | Obstacle::TooFewOperators) => Some(failure(result).unwrap_or_else(|| more_trust(result))),
        Some(Obstacle::VotesMissing) => failure(result).or_else(|| more_votes(result, &target.to_string())),
        _ => None,
    });
    if let Some(copy) =
        result.local_copy.as_ref().filter(|_| result.confirmation == Some(Confirmation::Unconfirmed))
    {
        steps.push(format!("to count a build on this machine, run `attest check {} --attest`", copy.link));
    }
    if let Some(first) = result.unaccepted_references.first() {
        let paths = count(result.unaccepted_references.len(), "path");
        steps.push(format!(
            "Nix also needs {paths} that this node does not serve, such as {first}; ask for all with `attest submit --runtime --wait {target}`"
        ));
    }
    steps
}

/// An operator for whom `trust except` would propose a rule: there are two builds, and none agree.
fn sole_operator(result: &OutputReport) -> Option<&str> {
    let hashes = std::collections::BTreeSet::from_iter(result.votes.iter().map(|vote| vote.nar_hash.0));
    let own =
        |name: &&str| result.votes.iter().filter(|vote| vote.operator.as_deref() == Some(name)).count() == 1;
    let is_apt = hashes.len() > 1
        && hashes.len() == result.votes.len()
        && result.confirmation != Some(Confirmation::Contradicted);
    result.votes.iter().filter_map(|vote| vote.operator.as_deref()).filter(own).min().filter(|_| is_apt)
}

fn failure(result: &OutputReport) -> Option<String> {
    let drv = result.drv.as_ref()?;
    if let Some(below) = &result.failed_dependency {
        let builders = names(&Vec::from_iter(below.signers.iter().map(|key| key_name(key))));
        return Some(format!(
            "it is built from {0}, which failed at {builders}; see `attest log {0}`",
            below.drv
        ));
    }
    let mut unbuilt = result.requested.iter().flat_map(|it| &it.unbuilt);
    match result
        .failures
        .iter()
        .find(|failure| !result.votes.iter().any(|vote| vote.signer == failure.signer))
    {
        Some(failure) => {
            Some(format!("see the log with `attest log {drv} --builder {}`", key_name(&failure.signer)))
        }
        None if unbuilt.any(|it| it.failed) => {
            Some(format!("`attest submit --closure -L {drv}` shows the log of what fails"))
        }
        None => None,
    }
}

fn more_trust(result: &OutputReport) -> String {
    let untrusted = Some(Discount::Untrusted.to_string());
    match result.uncounted.iter().find(|vote| vote.discount == untrusted && is_named(&vote.signer)) {
        Some(vote) => format!(
            "to count the builds of {}, run `attest trust add {}`",
            key_name(&vote.signer),
            vote.signer
        ),
        None => ADD_A_BUILDER.to_owned(),
    }
}

fn more_votes(result: &OutputReport, target: &str) -> Option<String> {
    match &result.requested {
        None => Some(format!("ask for builds with `attest submit --wait {target}`")),
        Some(it) if !it.working.is_empty() => {
            Some(format!("it is in work at {}; see `attest requests`", names(&it.working)))
        }
        // Each refusal says what to do about it.
        Some(it) if !it.unbuilt.is_empty() => None,
        Some(_) => {
            Some("this node has asked for builds; `attest requests` shows whom it waits for".to_owned())
        }
    }
}
