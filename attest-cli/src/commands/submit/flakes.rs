//! Sending a flake's derivations to the builders that do not evaluate it.

use std::time::{Duration, Instant};

use anyhow::Result;
use attest_node::{Client, flakes::Submitted, reports::BuilderProgress};

/// How long a flake is evaluated here while the builders are at it themselves.
pub(super) const JUST_IN_CASE: Duration = Duration::from_secs(20);
/// How long builders get to say whether they evaluate it, and how often they are looked at.
const GRACE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(20);

/// Leaves the node the flakes' derivations, since a builder may turn out to need them when nobody is watching.
pub(super) fn reserve(client: &Client, submitted: &mut Submitted, expects_answers: bool) -> Result<()> {
    if submitted.flakes.is_empty() {
        return Ok(());
    }
    let (start, mut progress) = (Instant::now(), client.progress(submitted.request)?);
    let has_begun =
        |builder: &BuilderProgress| builder.doing.as_ref().is_none_or(|doing| !doing.starts_with("fetching"));
    while !progress.builders.iter().any(has_begun) && expects_answers && start.elapsed() < GRACE {
        std::thread::sleep(POLL);
        progress = client.progress(submitted.request)?;
    }
    let unevaluated = submitted.unevaluated(&progress);
    let patience = (unevaluated.is_none() && !progress.builders.is_empty()).then_some(JUST_IN_CASE);
    if (unevaluated.is_some() || !progress.settled) && client.reserve_derivations(submitted, patience)? {
        match unevaluated {
            Some((builder, reason)) => note_unevaluated(builder, reason),
            None => note!(
                "A builder that cannot evaluate a flake gets its derivations, and that evaluation is not attested."
            ),
        }
    }
    Ok(())
}

pub(super) fn note_unevaluated(builder: &str, reason: &str) {
    note!("{builder} did not evaluate the flake: {reason}");
    note!("It gets the derivations from here instead. It builds them, and the evaluation is not attested.");
}
