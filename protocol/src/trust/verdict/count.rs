//! From the votes on an output, or on a hash part, to a verdict.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use super::{
    Agreement, Status, Tally, Verdict,
    opposition::{Absent, by_bytes},
};
use crate::{
    ReadError,
    nix::{Digest, PathInfo, StorePath},
    trust::{CacheSignature, CacheVoter, Discount, Evidence, Rule, Trust, Vote, pruned},
};

impl Trust {
    /// The verdict on an output.
    pub fn verdict(&self, out: &StorePath, evidence: &impl Evidence) -> Result<Verdict<'_>, ReadError> {
        let votes = evidence.votes(out.digest())?;
        let absent = self.absent_beside(out.digest(), &votes, evidence)?;
        self.count(out, (votes, &absent), &self.signatures(out.digest(), evidence)?, evidence)
    }

    /// The output with this hash part, if it is accepted and a quorum agrees on its `$cas` too.
    pub fn accepted(&self, out: Digest, evidence: &impl Evidence) -> Result<Option<Tally<'_>>, ReadError> {
        self.accepted_among(evidence.votes(out)?, evidence)
    }

    /// The same, for a caller that has read [`Evidence::votes`] already.
    pub fn accepted_among(
        &self,
        votes: Vec<Vote>,
        evidence: &impl Evidence,
    ) -> Result<Option<Tally<'_>>, ReadError> {
        let Some(out) = votes.first().map(|vote| vote.contents().out().digest()) else { return Ok(None) };
        Ok(self.verdict_by_hash(out, votes, evidence)?.and_then(|verdict| verdict.accepted().cloned()))
    }

    /// The verdict on the path that a hash part stands for, which is all that Nix gives when it asks.
    /// `votes` are its [`Evidence::votes`].
    ///
    /// Names choose rules, so an operator that a package rule trusts alone could claim any hash part
    /// under that package's name. What the main rule accepts therefore comes first, then the path that
    /// the first cache signed, and then what a package rule accepts.
    pub fn verdict_by_hash(
        &self,
        out: Digest,
        votes: Vec<Vote>,
        evidence: &impl Evidence,
    ) -> Result<Option<Verdict<'_>>, ReadError> {
        let signatures = self.signatures(out, evidence)?;
        let mut absent = self.absent_beside(out, &votes, evidence)?;
        let signed = |key| signatures.iter().find(|signature| signature.key() == key);
        let cached = self.caches().find_map(|cache| signed(cache.key.id())).map(|it| &it.info().path);
        let mut by_path: BTreeMap<StorePath, Vec<Vote>> = BTreeMap::new();
        by_path.extend(signatures.iter().map(|signature| (signature.info().path.clone(), Vec::new())));
        for vote in votes {
            by_path.entry(vote.contents().out().clone()).or_default().push(vote);
        }
        let mut ranked = [Vec::new(), Vec::new(), Vec::new()];
        for (path, votes) in by_path {
            let verdict = self.count(&path, (votes, &absent), &signatures, evidence)?;
            absent.retain(|vote| vote.result.path() != pruned::of_path(&path));
            // A quorum that is set aside or pruned keeps its rank, so that no other path takes its place.
            let has_quorum = verdict.status == Status::Accepted
                || ((verdict.with_set_aside.is_some() || !verdict.absent.is_empty())
                    && verdict.rivals(None).iter().any(|rival| verdict.rule.is_met(&rival.operators)));
            match has_quorum {
                true if verdict.rule.package().is_none() => ranked[0].push(Some(verdict)),
                _ if cached == Some(&path) => ranked[1].push(Some(verdict)),
                true => ranked[2].push(Some(verdict)),
                false => {}
            }
        }
        // The names of the remaining paths are gone, so each has the best rank that any name would give it.
        for rival in by_bytes(absent).into_values() {
            if let Some(rule) = self.policy().rules().find(|rule| rule.is_met(&rival.operators)) {
                ranked[if rule.package().is_none() { 0 } else { 2 }].push(None);
            }
        }
        // Nor may a package rule take the hash part of a pruned `$cas` or source.
        if !ranked[2].is_empty() {
            let behind = by_bytes(self.absent(evidence.pruned_behind(out)?, evidence)?);
            let main = self.policy().rules().next();
            let has_quorum = behind.values().any(|it| main.is_some_and(|rule| rule.is_met(&it.operators)));
            ranked[2].extend(has_quorum.then_some(None));
        }
        let mut first = ranked.into_iter().find(|found| !found.is_empty()).unwrap_or_default();
        Ok(first.pop().filter(|_| first.is_empty()).flatten())
    }

    /// The pruned votes on a hash part that are not among those held. They are read after these, and a
    /// holder records them before it lets them go, so that no vote is missed between the two readings.
    fn absent_beside(
        &self,
        out: Digest,
        held: &[Vote],
        evidence: &impl Evidence,
    ) -> Result<Vec<Absent<'_>>, ReadError> {
        let mut pruned = evidence.pruned(out)?;
        pruned.retain(|it| {
            !held.iter().any(|vote| (vote.signer(), vote.position()) == (it.signer, it.position))
        });
        self.absent(pruned, evidence)
    }

    /// A policy without caches does not pay for the look-up.
    fn signatures(&self, out: Digest, evidence: &impl Evidence) -> Result<Vec<CacheSignature>, ReadError> {
        if self.policy().caches().is_empty() { Ok(Vec::new()) } else { evidence.signatures(out) }
    }

    fn count<'a>(
        &'a self,
        out: &StorePath,
        (mut votes, absent): (Vec<Vote>, &[Absent<'a>]),
        signatures: &[CacheSignature],
        evidence: &impl Evidence,
    ) -> Result<Verdict<'a>, ReadError> {
        let policy = self.policy();
        let rule = policy.rule_for(out.name());
        let seats = rule.operators();
        let (mut tallies, mut uncounted) = (Vec::<Tally>::new(), Vec::new());
        votes.retain(|vote| vote.contents().out() == out);
        votes.sort_by(|a, b| {
            (a.contents(), a.signer(), a.position()).cmp(&(b.contents(), b.signer(), b.position()))
        });
        for vote in votes {
            match self.weigh(vote.signer(), vote.position(), evidence)? {
                Err(discount) => uncounted.push((discount, vote)),
                Ok(operator) if !seats.contains(&operator) => uncounted.push((Discount::OutsideRule, vote)),
                Ok(operator) => {
                    match tallies.last_mut().filter(|tally| tally.contents() == vote.contents()) {
                        Some(tally) => tally.votes.push((operator, vote)),
                        None => tallies.push(Tally { votes: vec![(operator, vote)] }),
                    }
                }
            }
        }
        tallies.iter_mut().for_each(|tally| tally.votes.sort_by_key(|(operator, _)| *operator));
        tallies.sort_by_cached_key(|tally| distance(rule, &tally.operators()));

        let mut keys = BTreeSet::new();
        let signed = self.caches().filter_map(|cache| {
            let signature = signatures.iter().find(|it| it.key() == cache.key.id() && it.info().path == *out);
            signature.filter(|it| keys.insert(it.key())).map(|it| (cache, it.clone()))
        });
        let signatures = Vec::from_iter(signed);

        let mut results = Vec::new();
        for tally in &tallies {
            result_for(&mut results, tally.contents().info()).built.extend_from_slice(&tally.votes);
        }
        // A cache's key may also sign a log, and is then set aside with it.
        let is_aside =
            |cache: &CacheVoter| self.signer(cache.key.id()).is_some_and(|it| it.set_aside.is_some());
        let seated = || signatures.iter().filter(|(cache, _)| seats.contains(&cache.operator.as_str()));
        seated().filter(|(cache, _)| !is_aside(cache)).for_each(|vote| add_signed(&mut results, vote));
        let mut with_set_aside = None;
        for vote in seated().filter(|(cache, _)| is_aside(cache)) {
            add_signed(with_set_aside.get_or_insert_with(|| results.clone()), vote);
        }
        for (_, vote) in uncounted.iter().filter(|(why, _)| *why == Discount::SetAside) {
            if let Some(operator) = self.aside_among(vote.signer(), &seats) {
                let all = with_set_aside.get_or_insert_with(|| results.clone());
                result_for(all, vote.contents().info()).built.push((operator, vote.clone()));
            }
        }
        if results.len() > 1 {
            results.sort_by_cached_key(|result| distance(rule, &result.operators()));
            tallies.sort_by_cached_key(|it| results.iter().position(|of| it.contents().has_bytes(&of.info)));
        }

        let serves_unconfirmed = policy.serves_unconfirmed()
            && !policy.deep()
            && !signatures.first().is_some_and(|(cache, _)| is_aside(cache));
        let (status, lost) = (Status::Unknown, self.lost_among(&seats));
        let is_on_it = |it: &Absent| seats.contains(&it.operator) && it.result.path() == pruned::of_path(out);
        let absent = absent.iter().copied().filter(is_on_it).collect();
        let mut verdict = Verdict {
            status,
            rule,
            results,
            tallies,
            uncounted,
            signatures,
            serves_unconfirmed,
            with_set_aside,
            lost,
            absent,
        };
        let wins = |first: &Agreement| verdict.missing() == 0 && verdict.is_unopposed(Some(&first.info));
        verdict.status = match verdict.opposing().len() {
            _ if verdict.results.first().is_some_and(wins) => Status::Accepted,
            0 => Status::Unknown,
            1 if verdict.absent.is_empty() || verdict.rivals(None).len() == 1 => Status::Pending,
            _ => Status::Disputed,
        };
        Ok(verdict)
    }
}

/// Sorts the closest to a quorum first.
fn distance(rule: &Rule, operators: &BTreeSet<&str>) -> (u64, Reverse<usize>) {
    (rule.missing(operators), Reverse(operators.len()))
}

fn add_signed<'a>(results: &mut Vec<Agreement<'a>>, vote: &(&'a CacheVoter, CacheSignature)) {
    result_for(results, PathInfo { ca: None, ..vote.1.info().clone() }).signed.push(vote.clone());
}

fn result_for<'r, 'a>(results: &'r mut Vec<Agreement<'a>>, info: PathInfo) -> &'r mut Agreement<'a> {
    let index = results.iter().position(|result| result.info.same_bytes(&info)).unwrap_or_else(|| {
        results.push(Agreement { info, built: Vec::new(), signed: Vec::new() });
        results.len() - 1
    });
    &mut results[index]
}
