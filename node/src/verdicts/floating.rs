//! The verdict on an output of a floating derivation.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::Result;
use attest_protocol::{
    ReadError,
    nix::{Digest, StorePath},
    record::{Attestation, Entry, Mapping},
    trust::{DeepMemo, Ration, Status, Trust, Vote, Weakness},
};

use super::output::{OutputReport, Subject, VoteReport, report, status_under, vote_report};
use super::{obstacle::Obstacle, walks::Walks};
use crate::{
    db::{Db, Name},
    nix::Nix,
};

/// Completes a report whose output has no path of its own.
pub(super) fn complete(
    trust: &Trust,
    db: &Db,
    nix: &Nix,
    pathless: OutputReport,
    deep: bool,
    walks: &mut Walks,
) -> Result<OutputReport> {
    let (None, Some(drv), Some(output)) = (&pathless.out, &pathless.drv, &pathless.output) else {
        return Ok(pathless);
    };
    let asked = Subject { drv: Some(drv.clone()), output: Some(output.clone()), ..Subject::default() };
    let realised = trust.realised(votes_if_floating(db, &asked)?, db)?;
    let subject = |out| Subject { out, ..asked };
    let accepted = subject(realised.accepted_bytes().map(|info| info.path));
    let mut whole = report(trust, db, accepted, deep, walks)?;
    if realised.status != Status::Accepted {
        (whole.status, whole.missing) = (realised.status, realised.missing);
    }
    if let Some(depth) = whole.deep.as_mut().filter(|depth| depth.accepted)
        && let Some((path, weakness)) = weak_input(trust, db, nix, (drv, output), &mut depth.checked)?
    {
        (whole.status, whole.cas) = (weakness.as_ref().map_or(Status::Pending, status_under), None);
        let unread = || "is not in this node's Nix store, so its floating inputs are not known".to_owned();
        depth.reason = Some(weakness.map_or_else(unread, |weakness| weakness.to_string()));
        (depth.accepted, depth.weakest, depth.chain) = (false, Some(path), Vec::new());
    }
    let first = realised.votes.first().map(|(_, vote)| vote.contents().info());
    let leads = |vote: &Vote| first.as_ref().is_some_and(|bytes| vote.contents().has_bytes(bytes));
    let shown = |(_, vote): &(_, Vote)| VoteReport { leading: leads(vote), ..vote_report(trust, vote, None) };
    whole.votes = realised.votes.iter().map(shown).collect();
    whole.silent.retain(|operator| !realised.votes.iter().any(|(voter, _)| voter == operator));
    whole.paths_differ_by_nix_version = realised.paths_differ;
    if realised.status != Status::Accepted {
        let is_disputed = realised.status == Status::Disputed;
        whole.obstacle = Some(Obstacle::by_count(trust, whole.missing, &whole.silent, is_disputed));
    }
    Ok(whole)
}

/// Among the floating inputs at any depth, one that is not deeply accepted at the path that was
/// built on. No weakness means that a derivation could not be read.
///
/// A floating input proves its own address, so the votes list it as a leaf. Only the derivation
/// shows that it stands for an output, and which.
fn weak_input(
    trust: &Trust,
    db: &Db,
    nix: &Nix,
    (drv, output): (&StorePath, &str),
    checked: &mut usize,
) -> Result<Option<(StorePath, Option<Weakness>)>> {
    let realised = |(drv, output): &(StorePath, String)| {
        let subject = Subject { drv: Some(drv.clone()), output: Some(output.clone()), ..Subject::default() };
        anyhow::Ok(trust.realised(votes_if_floating(db, &subject)?, db)?)
    };
    let (mut next, mut seen, mut memo) =
        (vec![(drv.clone(), output.to_owned())], BTreeSet::new(), DeepMemo::default());
    while let Some(built) = next.pop() {
        let result = realised(&built)?;
        let mut votes = Vec::from_iter(&result.votes);
        let bytes = result.accepted_bytes();
        votes.retain(|(_, vote)| bytes.as_ref().is_some_and(|bytes| vote.contents().has_bytes(bytes)));
        // Resolving changes a derivation's hash unless it has only sources for inputs.
        let is_bare =
            |vote: &Vote| vote.attestation().floating.as_ref().is_some_and(|it| it.hash == it.resolved_hash);
        let inputs = match floating_inputs(nix, &built.0) {
            Ok(inputs) => inputs,
            Err(_) if votes.iter().all(|(_, vote)| is_bare(vote)) => Vec::new(),
            Err(_) => return Ok(Some((built.0, None))),
        };
        for input in inputs {
            let below = realised(&input)?;
            let Some(accepted) = below.accepted_bytes().map(|info| info.path) else {
                return Ok(Some((input.0, Some(Weakness::NotAccepted(below.status)))));
            };
            let (right, wrong): (Vec<_>, Vec<_>) =
                votes.into_iter().partition(|(_, vote)| used(vote).any(|used| *used.path() == accepted));
            let operators = right.iter().map(|(operator, _)| *operator).collect();
            if !trust.policy().rules().take(1).all(|main| main.is_met(&operators)) {
                let mut all = wrong.iter().flat_map(|(_, vote)| used(vote));
                let used = all.find(|used| used.path().name() == accepted.name());
                let used = used.map_or_else(|| input.0.clone(), Mapping::cas);
                let accepted = below.accepted().map_or(accepted, |contents| contents.path.cas());
                return Ok(Some((input.0, Some(Weakness::Differs { used, accepted }))));
            }
            if !trust.is_deep(&accepted, db, &mut memo)? {
                return Ok(Some(match trust.deep(&accepted, db)?.weakest {
                    Some(link) => (link.path, Some(link.reason)),
                    None => (input.0, Some(Weakness::TooLarge)),
                }));
            }
            votes = right;
            if seen.insert(input.clone()) {
                *checked += 1;
                next.push(input);
            }
        }
    }
    Ok(None)
}

/// The outputs that a derivation takes and that have no path of their own.
fn floating_inputs(nix: &Nix, drv: &StorePath) -> Result<Vec<(StorePath, String)>> {
    let mut floating = Vec::new();
    for (input, names) in nix.derivation(drv)?.input_derivations() {
        let derivation = nix.derivation(&input)?;
        let taken = derivation.outputs().filter(|(name, out)| out.is_none() && names.contains(name));
        floating.extend(taken.map(|(name, _)| (input.clone(), name.to_owned())));
    }
    Ok(floating)
}

/// All direct inputs of a build.
pub(super) fn used(vote: &Vote) -> impl Iterator<Item = &Mapping> {
    vote.attestation().inputs.iter().chain(&vote.attestation().leaves)
}

/// The stored votes on an output that has no path of its own.
pub(super) fn votes_if_floating(db: &Db, subject: &Subject) -> Result<Vec<Vote>> {
    let (None, Some(drv), Some(output)) = (&subject.out, &subject.drv, &subject.output) else {
        return Ok(Vec::new());
    };
    let fits = |attestation: &Attestation| attestation.build.drv == *drv && attestation.floating.is_some();
    Ok(floating_votes(db, (Name::Built, drv.digest()), output, fits)?)
}

/// Each signer's first votes on one output, from the attestations that `fits` picks under a name.
pub(crate) fn floating_votes(
    db: &Db,
    (name, key): (Name, Digest),
    output: &str,
    fits: impl Fn(&Attestation) -> bool,
) -> Result<Vec<Vote>, ReadError> {
    let (mut votes, mut ration) = (Vec::new(), Ration::default());
    for found in db.named(name, key, |_| true) {
        let found = found?;
        if let Entry::Attestation(attestation) = found.entry
            && fits(&attestation)
            && let Some(made) = attestation.outputs.iter().find(|made| made.name == output)
            && ration.takes(found.signer, found.bytes)
        {
            let digest = made.contents.out().digest();
            votes.extend(Vote::new(found.signer, found.position, Arc::new(attestation), digest));
        }
    }
    Ok(votes)
}
