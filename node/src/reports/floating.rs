//! The verdict on an output of a floating derivation.

use anyhow::Result;
use attest_protocol::{
    record::Attestation,
    trust::{Status, Trust, Vote},
};

use super::{OutputReport, Subject, output::vote_report, report};
use crate::{
    cache::floating_votes,
    storage::{Name, Storage},
};

/// Completes a report whose output has no path of its own.
pub(super) fn complete(
    trust: &Trust,
    storage: &Storage,
    pathless: OutputReport,
    deep: bool,
) -> Result<OutputReport> {
    let (None, Some(drv), Some(output)) = (&pathless.out, &pathless.drv, &pathless.output) else {
        return Ok(pathless);
    };
    let asked = Subject { drv: Some(drv.clone()), output: Some(output.clone()), ..Subject::default() };
    let realised = trust.realised(votes_if_floating(storage, &asked)?, storage)?;
    let subject = |out| Subject { out, ..asked };
    let mut whole =
        report(trust, storage, subject(realised.accepted().map(|contents| contents.out().clone())), deep)?;
    if realised.status != Status::Accepted {
        (whole.status, whole.missing) = (realised.status, realised.missing);
    }
    whole.votes = realised.votes.iter().map(|(_, vote)| vote_report(trust, vote, None)).collect();
    whole.silent.retain(|operator| !realised.votes.iter().any(|(voter, _)| voter == operator));
    whole.paths_differ_by_nix_version = realised.paths_differ;
    Ok(whole)
}

/// The stored votes on an output that has no path of its own.
pub(super) fn votes_if_floating(storage: &Storage, subject: &Subject) -> Result<Vec<Vote>> {
    let (None, Some(drv), Some(output)) = (&subject.out, &subject.drv, &subject.output) else {
        return Ok(Vec::new());
    };
    let fits = |attestation: &Attestation| attestation.build.drv == *drv && attestation.floating.is_some();
    Ok(floating_votes(storage, (Name::Built, drv.digest()), output, fits)?)
}
