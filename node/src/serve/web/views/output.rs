//! One output, judged when it is asked for.

use std::collections::{BTreeMap, BTreeSet};

use attest_protocol::{
    KeyId, ReadError,
    nix::{NarHash, StorePath},
    record::{self, Contents, Entry, Mapping},
    text,
    trust::{Confirmation, Discount, Status, Verdict},
};
use serde::Serialize;

use super::Page;
use crate::{
    db::Name,
    serve::web::{Refusal, Web, params::Params, survey::After},
    verdicts::{Cause, Obstacle, SignatureReport, Subject, VoteKind, Walks, report},
};

/// Votes that are shown, those that count first. One signer alone can cast 64.
const VOTES: usize = 256;
/// Failures that are read.
const FAILURES: usize = 64;
/// Paths that the search for a root cause visits.
const TRACED_PATHS: usize = 2048;
/// Root causes that are named.
const ROOTS: usize = 20;

#[derive(Serialize)]
pub(in crate::serve::web) struct Output {
    pub out: StorePath,
    pub drv: Option<StorePath>,
    pub output: Option<String>,
    pub status: Status,
    pub cas: Option<StorePath>,
    pub served: bool,
    pub confirmation: Option<Confirmation>,
    pub description: Option<String>,
    pub described_by: Option<String>,
    pub rule: String,
    pub missing: u64,
    pub obstacle: Option<Obstacle>,
    pub silent: Vec<String>,
    /// Why a policy that wants deep verdicts refuses what a quorum agrees on.
    pub refused_deeply: Option<Weakest>,
    pub results: Vec<Outcome>,
    pub signatures: Vec<SignatureReport>,
    pub origin: Option<Origin>,
    pub failures: Vec<Failure>,
}

#[derive(Serialize)]
pub(in crate::serve::web) struct Weakest {
    pub path: StorePath,
    pub reason: String,
}

/// One result, with the votes for it.
#[derive(Serialize)]
pub(in crate::serve::web) struct Outcome {
    pub cas: StorePath,
    pub nar_hash: NarHash,
    pub nar_size: u64,
    pub operators: usize,
    /// Whether its bytes are the ones closest to a quorum. Results that differ only in `$cas` share that.
    pub leading: bool,
    pub votes: Vec<Vote>,
}

#[derive(Serialize)]
pub(in crate::serve::web) struct Vote {
    pub kind: VoteKind,
    pub signer: String,
    pub operator: Option<String>,
    pub position: u64,
    pub system: String,
    pub nix: String,
    pub time: u64,
    pub discount: Option<String>,
}

/// Where the difference between the two leading results begins.
#[derive(Serialize)]
pub(in crate::serve::web) struct Origin {
    pub cause: Cause,
    pub sides: [Vec<String>; 2],
    /// Empty if the search ended before it found any.
    pub roots: Vec<StorePath>,
}

#[derive(Serialize)]
pub(in crate::serve::web) struct Failure {
    pub drv: StorePath,
    pub signer: String,
    pub time: u64,
    pub reason: String,
    pub log_tail: String,
}

#[derive(Serialize)]
pub(in crate::serve::web) struct Dependency {
    pub path: StorePath,
    pub role: Role,
    /// Its plain verdict, unless it proves itself by content address.
    pub status: Option<Status>,
    /// Whether this output's builders had different contents for it.
    pub differs: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::serve::web) enum Role {
    Runtime,
    Build,
}

impl Web {
    pub(in crate::serve::web) fn output(&self, out: &StorePath) -> Result<Output, Refusal> {
        let (report, results, described) = self.parts.logs.read(|trust, db| {
            let subject = Subject { out: Some(out.clone()), ..Subject::default() };
            let report = report(trust, db, subject, false, &mut Walks::default())?;
            let results = self.results(&trust.verdict(out, db)?);
            Ok::<_, ReadError>((report, results, self.survey.description(trust, out)?))
        })?;
        let refused = report.deep.filter(|deep| !deep.accepted && deep.plain_status == Status::Accepted);
        let (description, described_by) = described.unzip();
        // A derivation that only ever failed has no output to be found by.
        let drv = report.drv.or_else(|| out.is_derivation().then(|| out.clone()));
        Ok(Output {
            out: out.clone(),
            output: report.output,
            status: report.status,
            cas: report.cas,
            served: report.served,
            confirmation: report.confirmation,
            signatures: report.signatures,
            rule: report.rule,
            missing: report.missing,
            obstacle: report.obstacle,
            silent: report.silent,
            refused_deeply: refused
                .and_then(|deep| Some(Weakest { path: deep.weakest?, reason: deep.reason? })),
            origin: self.origin(out, TRACED_PATHS)?,
            failures: drv.as_ref().map(|drv| self.failures(drv)).transpose()?.unwrap_or_default(),
            drv,
            description,
            described_by,
            results,
        })
    }

    /// What the leading result refers to and was built from, by name.
    pub(in crate::serve::web) fn dependencies(
        &self,
        out: &StorePath,
        params: &Params,
    ) -> Result<Page<Dependency>, Refusal> {
        let after = params.after::<After>()?;
        self.parts.logs.read(|trust, db| {
            let verdict = trust.verdict(out, db)?;
            let Some((_, first)) = votes(&verdict).next() else {
                return Ok(Page { items: Vec::new(), next: None });
            };
            let attestation = first.attestation();
            let sources = attestation.sources.iter().map(|source| &source.contents.path);
            let proven: BTreeSet<_> = attestation.leaves.iter().chain(sources).map(Mapping::path).collect();
            let built_from = attestation.inputs.iter().chain(&attestation.leaves).map(|it| (it, Role::Build));
            let all = built_from.chain(first.contents().dependencies().map(|it| (it, Role::Runtime)));
            let mut sorted: BTreeMap<_, _> =
                all.map(|(it, role)| (by_name(it.path()), (it, role, false))).collect();
            for (_, vote) in votes(&verdict).filter(|(discount, _)| discount.is_none()) {
                for used in vote.attestation().inputs.iter().chain(vote.contents().dependencies()) {
                    if let Some((leading, _, differs)) = sorted.get_mut(&by_name(used.path())) {
                        *differs |= *leading != used;
                    }
                }
            }
            let is_next =
                |path| !matches!(&after, Some(After::Output(after)) if by_name(path) <= by_name(after));
            let rest = sorted.into_values().filter(|(used, ..)| is_next(used.path()));
            Page::cut(rest, params.limit(), |(used, ..)| used.path().base_name()).try_map(
                |(used, role, differs)| {
                    let (path, status) = (used.path().clone(), trust.verdict(used.path(), db)?.status());
                    let status =
                        Some(status).filter(|status| *status != Status::Unknown || !proven.contains(&path));
                    Ok(Dependency { path, role, status, differs })
                },
            )
        })
    }

    pub(super) fn origin(&self, out: &StorePath, paths: usize) -> anyhow::Result<Option<Origin>> {
        Ok(self.parts.reporter.voted_difference(out, paths)?.map(|difference| Origin {
            cause: difference.cause,
            sides: difference.versions.map(|version| version.builders),
            roots: difference.roots.into_iter().take(ROOTS).map(|root| root.path).collect(),
        }))
    }

    pub(super) fn failure(&self, signer: KeyId, failure: record::Failure) -> Failure {
        Failure {
            drv: failure.build.drv,
            signer: self.key_name(signer),
            time: failure.build.time,
            reason: text::one_line(&failure.reason),
            log_tail: text::printable(&failure.log_tail),
        }
    }

    /// Each signer's last failure.
    pub(super) fn failures(&self, drv: &StorePath) -> Result<Vec<Failure>, ReadError> {
        let found =
            self.parts.logs.db().named(Name::Failed, drv.digest(), |signer| self.parts.logs.follows(signer));
        let mut last = BTreeMap::new();
        for found in found.take(FAILURES) {
            let found = found?;
            if let Entry::Failure(failure) = found.entry {
                last.insert(found.signer, self.failure(found.signer, failure));
            }
        }
        Ok(last.into_values().collect())
    }

    fn results(&self, verdict: &Verdict) -> Vec<Outcome> {
        let mut results: Vec<(&Contents, Outcome)> = Vec::new();
        for (discount, vote) in votes(verdict) {
            let (contents, build) = (vote.contents(), &vote.attestation().build);
            let index = results.iter().position(|(known, _)| *known == contents).unwrap_or_else(|| {
                let tally = verdict.tallies().iter().find(|tally| tally.contents() == contents);
                let operators = tally.map_or(0, |tally| tally.operators().len());
                let (cas, nar_hash, nar_size) = (contents.path.cas(), contents.nar_hash, contents.nar_size);
                let leading =
                    tally.and(verdict.results().first()).is_some_and(|it| contents.has_bytes(it.info()));
                results.push((
                    contents,
                    Outcome { cas, nar_hash, nar_size, operators, leading, votes: Vec::new() },
                ));
                results.len() - 1
            });
            results[index].1.votes.push(Vote {
                kind: VoteKind::Built,
                signer: self.key_name(vote.signer()),
                operator: self.parts.logs.read(|trust, _| trust.signer(vote.signer())?.operator.clone()),
                position: vote.position(),
                system: text::one_line(&build.system),
                nix: text::one_line(&build.nix),
                time: build.time,
                discount: discount.map(|why| why.to_string()),
            });
        }
        results.into_iter().map(|(_, result)| result).collect()
    }
}

/// The votes to show, the leading result's first, each with why it does not count.
fn votes<'a>(
    verdict: &'a Verdict,
) -> impl Iterator<Item = (Option<Discount>, &'a attest_protocol::trust::Vote)> {
    let counted = verdict.tallies().iter().flat_map(|tally| tally.votes()).map(|(_, vote)| (None, vote));
    counted.chain(verdict.uncounted().iter().map(|(why, vote)| (Some(*why), vote))).take(VOTES)
}

fn by_name(path: &StorePath) -> (&str, &StorePath) {
    (path.name(), path)
}
