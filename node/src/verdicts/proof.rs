//! Gathering the entries behind verdicts into a proof.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    flake::Question,
    log::Log,
    nix::StorePath,
    trust::{Evaluations, Proof, Status},
};

use super::{
    Reporter,
    output::{OutputReport, Subject},
};

impl Reporter {
    /// A proof file with every entry that this node has on the targets, and with the chain from each
    /// flake attribute down to its outputs.
    pub(crate) fn proof(
        &self,
        targets: &[StorePath],
        questions: Vec<Question>,
        deep: bool,
    ) -> Result<Vec<u8>> {
        let outs = self.provable(targets)?;
        self.logs.fetch_back(outs.iter().map(StorePath::digest), deep)?;
        self.logs.read(|trust, db| {
            let (mut needed, mut named) = (BTreeSet::new(), BTreeSet::new());
            for question in &questions {
                needed.extend(trust.needed_evaluations(question, db)?);
                // The reader's policy may accept another result than ours does.
                for answer in trust.answers(question, db)? {
                    for ballot in db.ballots(&question.flake, &answer.attribute)? {
                        let outputs =
                            ballot.evaluation.outcome.package().map(|package| package.outputs.values());
                        named.extend(outputs.into_iter().flatten().flatten().cloned());
                    }
                }
            }
            needed.extend(trust.needed_entries(
                outs.iter().chain(&named),
                deep || trust.policy().deep(),
                db,
            )?);
            let mut signatures = Vec::new();
            for out in outs.iter().chain(&named).collect::<BTreeSet<_>>() {
                let verdict = trust.verdict(out, db)?;
                signatures.extend(verdict.signatures().iter().map(|(_, signature)| signature.clone()));
            }
            ensure!(
                !needed.is_empty() || !signatures.is_empty(),
                "no one has attested this, so there is nothing to prove; `attest submit --wait` with the same target asks for builds"
            );
            let page = |&(signer, position)| db.log(signer).page(position, 1)?.context("an entry is missing");
            let pages = needed.iter().map(page).collect::<Result<_>>()?;
            let signers: BTreeSet<_> = needed.iter().map(|(signer, _)| *signer).collect();
            let forks = signers.into_iter().filter_map(|signer| db.log(signer).fork().cloned()).collect();
            Ok(Proof::new(outs, pages, forks)
                .with_questions(questions)
                .with_signatures(signatures)
                .to_bytes()?)
        })
    }

    /// The paths that a proof is to name. Each is judged alone, so none is named whose acceptance
    /// would read as a yes to a target that has none.
    fn provable(&self, targets: &[StorePath]) -> Result<Vec<StorePath>> {
        let subjects = targets.iter().map(|target| self.subjects(std::slice::from_ref(target)));
        let (subjects, mut outs) = (subjects.collect::<Result<Vec<_>>>()?, Vec::new());
        let reports = self.reports_of_each(subjects.clone(), false)?;
        for ((target, subjects), reports) in targets.iter().zip(subjects).zip(reports) {
            let before = outs.len();
            for (Subject { out, cas, .. }, report) in subjects.into_iter().zip(reports) {
                match out {
                    None if report.status != Status::Accepted => {
                        bail!(
                            "{target} is {}, and a floating output has no path to prove until it is accepted",
                            report.status
                        )
                    }
                    None => outs.extend(report.out),
                    Some(_) if cas.is_some() && !leads(&report, &cas) => {}
                    Some(out) => outs.push(out),
                }
            }
            ensure!(
                outs.len() > before,
                "{target} is no output's leading result; name the output, which `attest query` shows"
            );
        }
        Ok(outs)
    }
}

/// Whether a `$cas` is that of the verdict, or else that of the leading votes on an undecided output.
fn leads(report: &OutputReport, cas: &Option<StorePath>) -> bool {
    report.cas == *cas || (report.missing > 0 && report.votes.first().map(|vote| &vote.cas) == cas.as_ref())
}
