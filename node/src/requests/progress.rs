//! How far a request has come, and whether more answers could still change its verdicts.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result};
use attest_protocol::{
    KeyId, PublicKey,
    log::Hash,
    nix::StorePath,
    record::Entry,
    request::Stage,
    trust::{DeepMemo, Status, Trust, Verdict},
};
use libp2p::PeerId;
use serde::{Deserialize, Serialize};

use super::{Heard, Made, Requests, flakes};
use crate::{
    db::{Db, Name},
    verdicts::floating_votes,
};

/// Setbacks reported of each builder.
const SETBACKS: usize = 8;

/// The state of one request.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// Whether no outstanding answer is needed for any verdict.
    pub settled: bool,
    /// How many derivations it has.
    pub total: usize,
    /// Each builder that has answered.
    pub builders: Vec<BuilderProgress>,
    /// Trusted operators that are needed and have not answered.
    pub absent: Vec<String>,
    /// The fixed-output derivations whose outputs a builder has without a download. They get no vote.
    #[serde(default)]
    pub held: Vec<StorePath>,
    /// The rule that what is not settled cannot meet, even if every operator that is awaited agrees.
    #[serde(default)]
    pub out_of_reach: Option<String>,
}

/// What one builder has made of a request.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BuilderProgress {
    /// Its signing key.
    pub key: PublicKey,
    /// Whom it votes for here, if anyone.
    pub operator: Option<String>,
    /// Whether it is connected now.
    pub connected: bool,
    /// How many derivations it has attested.
    pub attested: usize,
    /// How many have ended in any way.
    pub finished: usize,
    /// What it is doing, or `None` when it has finished.
    pub doing: Option<String>,
    /// Some of its failures and refusals, the most telling first.
    pub setbacks: Vec<Setback>,
}

impl BuilderProgress {
    /// Whether it is connected and has not finished.
    pub fn is_at_work(&self) -> bool {
        self.connected && self.doing.is_some()
    }

    /// What it is doing, or how it ended, in a few words.
    pub fn state(&self) -> &str {
        match (&self.doing, self.setbacks.first()) {
            (Some(_), _) if !self.connected => "away",
            (Some(doing), _) => doing,
            (None, Some(setback)) if setback.failed => "failed",
            (None, Some(_)) => "refused",
            (None, None) => "attested",
        }
    }
}

/// A derivation that a builder did not attest.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Setback {
    /// The derivation.
    pub drv: StorePath,
    /// Whether a build failed. Otherwise the builder refused.
    pub failed: bool,
    /// Why.
    pub reason: String,
    /// The end of the build's log.
    pub log_tail: String,
}

impl Requests {
    /// Blocks.
    pub(crate) fn progress(&self, request: Hash) -> Result<Progress> {
        let scope = || anyhow::Ok((self.family(request), self.runtime_closure(request)?));
        let (mut family, mut deciding) = scope()?;
        loop {
            let progress = self.progress_within(request, &family, deciding.as_ref())?;
            if !progress.settled || deciding.is_none() {
                return Ok(progress);
            }
            // The votes that settled it may have named more that the targets need to run.
            self.follow_up(request)?;
            let (now, now_deciding) = scope()?;
            if now.len() == family.len() && now_deciding == deciding {
                return Ok(progress);
            }
            (family, deciding) = (now, now_deciding);
        }
    }

    /// The progress for one who waits. A builder that attested something long ago signs nothing new, so
    /// pruned votes are fetched back first.
    pub(crate) fn awaited_progress(&self, request: Hash) -> Result<Progress> {
        let family = self.family(request);
        let outs = family.iter().flat_map(|made| made.outputs.iter().flatten());
        self.parts.logs.fetch_back(outs.map(StorePath::digest), false)?;
        self.progress(request)
    }

    /// All that builders have said of a request and of those that follow it.
    fn heard(&self, family: &[Arc<Made>]) -> BTreeMap<PeerId, Heard> {
        let (open, mut all) = (self.open.lock(), BTreeMap::<PeerId, Heard>::new());
        for (peer, heard) in
            family.iter().filter_map(|made| open.get(&made.request.id())).flat_map(|it| &it.builders)
        {
            let merge = |known: &mut Heard| known.stages.extend(heard.stages.clone());
            all.entry(*peer).and_modify(merge).or_insert_with(|| heard.clone());
        }
        all
    }

    fn progress_within(
        &self,
        request: Hash,
        family: &[Arc<Made>],
        deciding: Option<&BTreeSet<StorePath>>,
    ) -> Result<Progress> {
        let first = family.first().filter(|made| made.request.id() == request);
        let first = first.with_context(|| self.gone(request))?;
        let heard = self.heard(family);
        let decides = |path: &StorePath| deciding.is_none_or(|deciding| deciding.contains(path));
        let mut work =
            Vec::from_iter(family.iter().flat_map(|made| made.request.derivations.iter().zip(&made.outputs)));
        let drvs = Vec::from_iter(work.iter().map(|(drv, _)| (*drv).clone()));
        work.retain(|(drv, outputs)| decides(drv) || outputs.iter().any(decides));
        let peers = self.parts.network.peers().borrow().clone();
        let cards = peers.connected.values().filter_map(|peer| peer.card.as_ref());
        let mut idle: BTreeSet<KeyId> =
            cards.filter(|card| !card.builder).map(|card| card.signer()).collect();
        idle.extend(self.parts.builder.is_none().then(|| self.parts.own.key().id()));

        self.parts.logs.read(|trust, db| {
            let (mut settled, mut absent, mut memo) = (true, Vec::new(), DeepMemo::default());
            let (mut out_of_reach, unmet) = (None, unmet_rule(trust, &idle));
            let is_held = |drv: &StorePath| {
                let holds =
                    |heard: &Heard| matches!(heard.stages.get(drv), Some(Stage::Ended { problem: None, .. }));
                let is_trusted = |heard: &&Heard| operator_of(trust, heard.key.id()).is_some();
                heard.values().filter(is_trusted).any(holds) && first.request.job(drv).is_none()
            };
            let is_fixed =
                |drv: &StorePath| self.parts.nix.derivation(drv).is_ok_and(|it| it.fixed_address().is_some());
            let (held, work): (Vec<_>, Vec<_>) =
                work.into_iter().partition(|(drv, _)| is_held(drv) && is_fixed(drv));
            for (drv, outputs) in work {
                let answers: Vec<_> = heard
                    .values()
                    .filter_map(|heard| Some((heard.key.id(), heard.stages.get(drv)?)))
                    .collect();
                let (mut waiting, mut barred) = (None, unmet.clone());
                match first.request.job(drv) {
                    Some(job) => waiting = flakes::awaited(trust, db, job, &answers, &idle)?,
                    None if outputs.is_empty() => {
                        waiting = (!floating_settled(trust, db, drv, &answers, &idle)?).then(BTreeSet::new)
                    }
                    None => {}
                }
                for out in outputs.iter().filter(|out| decides(out)) {
                    let verdict = trust.verdict(out, db)?;
                    waiting = match verdict.status() {
                        Status::Accepted
                            if trust.policy().deep() && !trust.is_deep(out, db, &mut memo)? =>
                        {
                            Some(at_work(trust, &verdict, &answers)).filter(|at_work| !at_work.is_empty())
                        }
                        _ => awaited(trust, &verdict, &answers, &idle),
                    };
                    if let Some(awaited) = &waiting {
                        let is_possible =
                            verdict.status() == Status::Accepted || verdict.is_reachable(awaited);
                        barred = (!is_possible).then(|| verdict.rule().to_string());
                        break;
                    }
                }
                if let Some(awaited) = waiting {
                    let answered = |operator: &&str| {
                        heard.values().any(|heard| operator_of(trust, heard.key.id()) == Some(operator))
                    };
                    absent = awaited
                        .into_iter()
                        .filter(|operator| !answered(operator))
                        .map(str::to_owned)
                        .collect();
                    (settled, out_of_reach) = (false, barred);
                    if out_of_reach.is_none() {
                        break;
                    }
                }
            }
            let (total, held) = (drvs.len(), held.into_iter().map(|(drv, _)| drv.clone()).collect());
            let summary = |(peer, heard): (&PeerId, &Heard)| {
                let connected = peers.connected.contains_key(peer) || *peer == self.parts.network.id();
                heard.summary(operator_of(trust, heard.key.id()), connected, &drvs)
            };
            let mut builders: Vec<_> = heard.iter().map(summary).collect();
            builders.sort_by(|a, b| a.key.name().cmp(b.key.name()));
            Ok(Progress { settled, total, builders, absent, held, out_of_reach })
        })
    }
}

/// The main rule, if no rule can be met by the caches and the keys that may build.
fn unmet_rule(trust: &Trust, idle: &BTreeSet<KeyId>) -> Option<String> {
    let builders = trust.signers().filter(|signer| signer.can_vote() && !idle.contains(&signer.key.id()));
    let builders = builders.filter_map(|signer| signer.operator.as_deref());
    let able = builders.chain(trust.caches().map(|cache| cache.operator.as_str())).collect();
    let is_met = trust.policy().rules().any(|rule| rule.is_met(&able));
    trust.policy().rules().next().filter(|_| !is_met).map(ToString::to_string)
}

/// A floating derivation is settled when its outputs are accepted, or all who could vote have answered.
fn floating_settled(
    trust: &Trust,
    db: &Db,
    drv: &StorePath,
    answers: &[(KeyId, &Stage)],
    idle: &BTreeSet<KeyId>,
) -> Result<bool> {
    let (mut voted, mut outputs) = (BTreeSet::new(), BTreeSet::new());
    for found in db.named(Name::Built, drv.digest(), |key| operator_of(trust, key).is_some()) {
        if let (signer, Entry::Attestation(attestation)) = found.map(|found| (found.signer, found.entry))? {
            voted.insert(signer);
            outputs.extend(attestation.outputs.into_iter().map(|output| output.name));
        }
    }
    let accepted = |output: &String| {
        let votes = floating_votes(db, (Name::Built, drv.digest()), output, |_| true);
        votes
            .and_then(|votes| trust.realised(votes, db))
            .is_ok_and(|realised| realised.status == Status::Accepted)
    };
    let ended = |(key, stage): &(KeyId, &Stage)| {
        stage.is_final()
            && (**stage != Stage::Attested || voted.contains(key) || operator_of(trust, *key).is_none())
    };
    let mut able = trust.signers().filter(|signer| signer.can_vote()).map(|signer| signer.key.id());
    let all_answered = able.all(|key| idle.contains(&key) || answers.iter().any(|(from, _)| *from == key));
    Ok((!outputs.is_empty() && outputs.iter().all(accepted))
        || (all_answered && !answers.is_empty() && answers.iter().all(ended)))
}

fn operator_of(trust: &Trust, key: KeyId) -> Option<&str> {
    trust.signer(key)?.operator.as_deref()
}

/// The operators whose vote is on its way. One may have built from the inputs that a deep verdict needs.
fn at_work<'a>(trust: &'a Trust, verdict: &Verdict, answers: &[(KeyId, &Stage)]) -> BTreeSet<&'a str> {
    let counted = verdict.tallies().iter().flat_map(|tally| tally.votes()).map(|(_, vote)| vote);
    let all = counted.chain(verdict.uncounted().iter().map(|(_, vote)| vote));
    let voted: BTreeSet<KeyId> = all.map(|vote| vote.signer()).collect();
    let coming = answers
        .iter()
        .filter(|(key, stage)| !stage.is_final() || (**stage == Stage::Attested && !voted.contains(key)));
    coming.filter_map(|(key, _)| operator_of(trust, *key)).collect()
}

/// The operators worth waiting for, or `None` if the output is settled. `idle` keys are known not
/// to build.
fn awaited<'a>(
    trust: &'a Trust,
    verdict: &Verdict,
    answers: &[(KeyId, &Stage)],
    idle: &BTreeSet<KeyId>,
) -> Option<BTreeSet<&'a str>> {
    if verdict.status() == Status::Accepted {
        return None;
    }
    let counted = verdict.tallies().iter().flat_map(|tally| tally.votes());
    let voted: BTreeSet<KeyId> = counted.map(|(_, vote)| vote.signer()).collect();
    let seats = verdict.rule().operators();
    let keys = trust.signers().filter(|signer| signer.can_vote() && !idle.contains(&signer.key.id()));
    let keys: Vec<(KeyId, &str)> = keys
        .filter_map(|signer| {
            Some((signer.key.id(), signer.operator.as_deref().filter(|name| seats.contains(name))?))
        })
        .collect();
    if keys.is_empty() {
        // No answer can count, so all that is left to report is how the builds went.
        let done = !answers.is_empty() && answers.iter().all(|(_, stage)| stage.is_final());
        return (!done).then(BTreeSet::new);
    }
    let stage_of = |key: KeyId| answers.iter().find(|(from, _)| *from == key).map(|(_, stage)| *stage);
    // A builder's word that it attested can come before the entry does.
    let working = |key| {
        stage_of(key)
            .is_some_and(|stage| !stage.is_final() || (*stage == Stage::Attested && !voted.contains(&key)))
    };
    let done = |key| voted.contains(&key) || stage_of(key).is_some();
    let is_awaited = |operator: &&str| {
        let own = || keys.iter().filter(|(_, name)| name == operator).map(|(key, _)| *key);
        own().any(working) || !own().any(done)
    };
    let awaited: BTreeSet<&str> = keys.iter().map(|(_, operator)| *operator).filter(is_awaited).collect();
    let setback =
        |(key, _): &(KeyId, &str)| matches!(stage_of(*key), Some(Stage::Failed { .. } | Stage::Refused(_)));
    let lost =
        (verdict.status() == Status::Disputed || keys.iter().any(setback)) && !verdict.is_reachable(&awaited);
    (!awaited.is_empty() && !lost).then_some(awaited)
}

impl Heard {
    fn summary(&self, operator: Option<&str>, connected: bool, drvs: &[StorePath]) -> BuilderProgress {
        let stages = || drvs.iter().filter_map(|drv| Some((drv, self.stages.get(drv)?)));
        let doing = |(drv, stage): (&StorePath, &Stage)| match stage {
            Stage::Held(reason) => Some((0, format!("not signing yet: {reason}"))),
            Stage::Building => Some((1, format!("building {}", drv.name().trim_end_matches(".drv")))),
            Stage::Evaluating => Some((1, format!("evaluating {}", drv.name().trim_end_matches(".drv")))),
            Stage::Fetching => Some((2, "fetching the closure".to_owned())),
            Stage::Queued => Some((3, "queued".to_owned())),
            _ => None,
        };
        let setback = |(drv, stage): (&StorePath, &Stage)| {
            let (failed, reason, log_tail) = match stage {
                Stage::Failed { reason, log_tail } => (true, reason.clone(), log_tail.clone()),
                Stage::Ended { problem: Some(reason), log_tail, .. } => {
                    (true, reason.clone(), log_tail.clone())
                }
                Stage::Refused(reason) => (false, reason.clone(), String::new()),
                _ => return None,
            };
            Some(Setback { drv: drv.clone(), failed, reason, log_tail })
        };
        let mut setbacks: Vec<_> = stages().filter_map(setback).collect();
        setbacks.sort_by_key(|setback| {
            (setback.reason.is_empty(), !setback.failed, setback.reason.starts_with("its dependency"))
        });
        setbacks.dedup_by(|a, b| a.reason == b.reason);
        setbacks.truncate(SETBACKS);
        BuilderProgress {
            key: self.key.clone(),
            operator: operator.map(str::to_owned),
            connected,
            attested: stages()
                .filter(|(_, stage)| matches!(stage, Stage::Attested | Stage::Ended { problem: None, .. }))
                .count(),
            finished: stages().filter(|(_, stage)| stage.is_final()).count(),
            doing: stages().filter_map(doing).min().map(|(_, text)| text),
            setbacks,
        }
    }
}
