//! How a wait ends: counts, then only what needs attention, root causes first, and the targets last.

use std::collections::{HashMap, HashSet};

use attest_node::{
    Client,
    flakes::Submitted,
    reports::{OutputReport, Progress},
};
use attest_protocol::{nix::StorePath, trust::Status};
use console::style;

use crate::{
    exit::Exit,
    print::{
        count, log_tail,
        verdict::{Advice, name_of, print_all},
    },
};

/// Up to this many outputs, each is shown in full. It also bounds the targets that are, and each short list.
const SHOWN: usize = 12;
/// Root causes that are shown in full: twice what a desktop has of packages that do not reproduce.
const CAUSES: usize = 24;

/// A result, with the faulty derivation that it is built from.
type Traced = (OutputReport, Option<StorePath>);

pub(super) fn print(client: &Client, submitted: &Submitted, results: Vec<OutputReport>) {
    let (all, traced) = (results.len(), trace(client, results));
    let named = traced.iter().filter(|(it, _)| submitted.names(it)).count();
    let (targets, rest): (Vec<_>, Vec<_>) =
        traced.into_iter().partition(|(it, _)| named <= SHOWN && submitted.names(it));
    if all <= SHOWN {
        return print_all(&Vec::from_iter(rest.into_iter().chain(targets).map(|(it, _)| it)), Advice::Given);
    }
    print_counts(rest.iter().chain(&targets).map(|(it, _)| it), all);
    let open = rest.into_iter().filter(|(it, _)| !is_fine(it));
    let (faulty, waiting): (Vec<_>, Vec<_>) = open.partition(|(it, _)| is_faulty(it));
    // A build of its own that failed is a cause, whatever else is wrong below it.
    let (causes, above): (Vec<_>, Vec<_>) =
        faulty.into_iter().partition(|(it, below)| below.is_none() || !it.failures.is_empty());
    if !causes.is_empty() {
        say!("\n{}", style("Where it begins").bold());
        print_all(&Vec::from_iter(causes.iter().take(CAUSES).map(|(it, _)| it.clone())), Advice::Given);
        print_rest(causes.len(), CAUSES);
    }
    print_briefly("Built from those, and not accepted either", &above);
    print_briefly("Still without enough votes", &waiting);
    if !targets.is_empty() {
        say!("\n{}", style("What you asked for").bold());
        print_all(&Vec::from_iter(targets.into_iter().map(|(it, _)| it)), Advice::Given);
    }
}

fn print_counts<'a>(results: impl Iterator<Item = &'a OutputReport> + Clone, all: usize) {
    let kinds = ["accepted", "disputed", "failed", "refused", "pending", "unknown"];
    let [accepted, rest @ ..] =
        kinds.map(|kind| (results.clone().filter(|it| word(it) == kind).count(), kind));
    let rest = Vec::from_iter(
        rest.iter().filter(|(number, _)| *number > 0).map(|(number, kind)| format!("{number} {kind}")),
    );
    let rest = if rest.is_empty() { String::new() } else { format!("; {}", rest.join(", ")) };
    say!("{}", style(format!("{} of {all} outputs accepted{rest}", accepted.0)).bold());
}

fn print_briefly(heading: &str, traced: &[Traced]) {
    if !traced.is_empty() {
        say!("\n{}", style(heading).bold());
    }
    for (result, below) in traced.iter().take(SHOWN) {
        let below = below
            .as_ref()
            .filter(|_| is_faulty(result))
            .map(|drv| format!("  (built from {})", drv.name().trim_end_matches(".drv")));
        say!("{:8}  {}{}", word(result), name_of(result), below.unwrap_or_default());
    }
    print_rest(traced.len(), SHOWN);
}

fn print_rest(all: usize, shown: usize) {
    if all > shown {
        say!("and {}; --json lists all", count(all - shown, "more output"));
    }
}

fn is_fine(result: &OutputReport) -> bool {
    Exit::of(std::slice::from_ref(result)) == Exit::Done
}

/// Whether more waiting is not all that it needs.
fn is_faulty(result: &OutputReport) -> bool {
    matches!(word(result), "disputed" | "failed" | "refused")
}

fn word(result: &OutputReport) -> &'static str {
    let unbuilt = || result.requested.iter().flat_map(|it| &it.unbuilt);
    match Exit::of(std::slice::from_ref(result)) {
        Exit::Done => "accepted",
        Exit::Disputed => "disputed",
        _ if !result.failures.is_empty() || unbuilt().any(|it| it.failed) => "failed",
        _ if unbuilt().next().is_some() => "refused",
        _ if result.status == Status::Pending => "pending",
        _ => "unknown",
    }
}

/// Sorts dependencies first. Without the derivations, the order stays and no cause is known.
fn trace(client: &Client, results: Vec<OutputReport>) -> Vec<Traced> {
    let drvs = Vec::from_iter(HashSet::<_>::from_iter(results.iter().filter_map(|it| it.drv.clone())));
    let faulty =
        HashSet::from_iter(results.iter().filter(|it| is_faulty(it)).filter_map(|it| it.drv.clone()));
    let order = if drvs.len() > 1 && !faulty.is_empty() {
        client.trace_faults(&drvs, &faulty).unwrap_or_default()
    } else {
        Vec::new()
    };
    let places: HashMap<_, _> =
        order.into_iter().enumerate().map(|(at, (drv, below))| (drv, (at, below))).collect();
    let place = |result: &OutputReport| places.get(result.drv.as_ref()?);
    let with_cause = |result: OutputReport| {
        let below = place(&result).and_then(|(_, below)| below.clone());
        (result, below)
    };
    let mut traced = Vec::from_iter(results.into_iter().map(with_cause));
    traced.sort_by_key(|(it, _)| place(it).map_or(usize::MAX, |(at, _)| *at));
    traced
}

/// Prints why what is not accepted was not attested. Returns whether a build failed.
pub(super) fn report_setbacks(progress: &Progress, results: &[OutputReport], submitted: &Submitted) -> bool {
    let flake =
        |drv: &StorePath| submitted.flakes.iter().find(|(ticket, _)| ticket == drv).map(|(_, name)| name);
    let open = |drv| {
        let is_its = |result: &OutputReport| match flake(drv) {
            Some(_) => result.evaluation.is_some(),
            None => result.drv.as_ref() == Some(drv),
        };
        results.iter().any(|result| is_its(result) && result.status != Status::Accepted)
    };
    let (mut failed, mut shown) = (false, Vec::new());
    for builder in &progress.builders {
        for setback in builder.setbacks.iter().filter(|setback| open(&setback.drv)) {
            let (verb, what) = match flake(&setback.drv) {
                Some(name) => ("failed on", name.as_str()),
                None => ("failed to build", setback.drv.name()),
            };
            let verb = if setback.failed { verb } else { "refused" };
            note!("{} {verb} {what}: {}", builder.key.name(), setback.reason);
            if !shown.contains(&&setback.log_tail) {
                log_tail(&setback.log_tail);
                shown.push(&setback.log_tail);
            }
            failed |= setback.failed;
        }
    }
    failed
}
