//! The policy's keys, after what their own logs say of them.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fmt,
};

use super::{CacheVoter, Evidence, Policy, Standing};
use crate::{KeyId, PublicKey, ReadError, limits, sync::Doubt};

/// Why a vote does not count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Discount {
    /// Its key is not a signer of the policy.
    Untrusted,
    /// Its operator is not in the rule for this package.
    OutsideRule,
    /// Its signer forked its log.
    Convicted,
    /// It lies past the position up to which the user trusts the key.
    PastLimit,
    /// Its signer revoked the key.
    Revoked,
    /// Its signer took it back.
    Retracted,
    /// Its log may lack news that takes it back. It supports nothing, and still opposes other results.
    SetAside,
}

impl fmt::Display for Discount {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Untrusted => "not trusted",
            Self::OutsideRule => "not in this package's rule",
            Self::Convicted => "signer forked its log",
            Self::PastLimit => "past the trusted position",
            Self::Revoked => "key revoked",
            Self::Retracted => "retracted",
            Self::SetAside => "its log is set aside; see `attest status`",
        })
    }
}

/// A followed key.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Signer {
    /// The key.
    pub key: PublicKey,
    /// Whom it votes for. `None` for a follow-only key.
    pub operator: Option<String>,
    /// The user trusts only this many of its first entries, of any kind.
    pub until: Option<u64>,
    /// The signer itself stands by only this many.
    pub keep: Option<u64>,
    /// Whether it forked its log.
    pub convicted: bool,
    /// The key that it took over from, if it is here by rotation.
    pub predecessor: Option<KeyId>,
    /// The key that it handed over to.
    pub successor: Option<KeyId>,
    /// Why its votes are set aside for now.
    pub set_aside: Option<Doubt>,
}

impl Signer {
    /// Whether a vote that it signs from now on could count.
    pub fn can_vote(&self) -> bool {
        self.operator.is_some() && !self.convicted && self.keep.is_none() && self.until.is_none()
    }

    /// Why its entry at `position` does not count, leaving retractions aside.
    pub fn discount(&self, position: u64) -> Option<Discount> {
        let past = |limit: Option<u64>| limit.is_some_and(|limit| position >= limit);
        let reasons = [
            (self.convicted, Discount::Convicted),
            (past(self.until), Discount::PastLimit),
            (past(self.keep), Discount::Revoked),
            (self.operator.is_none(), Discount::Untrusted),
        ];
        reasons.into_iter().find_map(|(applies, reason)| applies.then_some(reason))
    }

    /// Applies the key's standing, and returns its successor if that is to be believed.
    fn apply(&mut self, standing: &Standing) -> Option<PublicKey> {
        // What a thief writes past the user's limit has no effect at all, not even against the key.
        let revocations =
            || standing.revocations.iter().filter(|(at, _)| self.until.is_none_or(|until| *at < until));
        let keep = revocations().map(|(at, revocation)| revocation.keep.min(at + 1)).min();
        // Only a kept revocation can name a successor, and only the first can be kept.
        let kept = revocations().find(|(at, _)| Some(*at) < keep && !standing.convicted);
        let successor = kept
            .and_then(|(_, revocation)| revocation.successor.as_ref())
            .filter(|consent| consent.from == self.key.id() && consent.to.id() == consent.signer())
            .map(|consent| consent.to.clone());
        (self.keep, self.convicted) = (keep, standing.convicted);
        self.successor = successor.as_ref().map(PublicKey::id);
        successor
    }
}

/// A policy as it applies now. Make it anew when a followed key is revoked or convicted.
#[derive(Debug, Clone)]
pub struct Trust {
    policy: Policy,
    signers: BTreeMap<KeyId, Signer>,
    /// The operators of the logs that lost entries.
    lost: BTreeSet<String>,
    /// Keys that have a name here, whether or not the policy lists them.
    named: Vec<PublicKey>,
}

impl Trust {
    /// Applies revocations, rotations and convictions to a policy.
    pub fn new(policy: Policy, evidence: &impl Evidence) -> Result<Self, ReadError> {
        let signer = |key: &PublicKey, operator, until, predecessor| Signer {
            key: key.clone(),
            operator,
            until,
            keep: None,
            convicted: false,
            predecessor,
            successor: None,
            set_aside: None,
        };
        // Listed keys go first, so what the user wrote of a key beats what a rotation would give it.
        let voters = policy
            .signers
            .iter()
            .map(|listed| signer(&listed.key, Some(listed.operator.clone()), listed.until, None));
        let followed = policy.follow.iter().map(|key| signer(key, None, None, None));
        let mut queue: VecDeque<_> = voters.chain(followed).map(|signer| (signer, 0)).collect();
        let mut signers = BTreeMap::new();
        while let Some((mut next, rotations)) = queue.pop_front() {
            let id = next.key.id();
            if signers.contains_key(&id) || signers.len() + 1 >= limits::SIGNERS {
                continue;
            }
            if let Some(key) = next.apply(&evidence.standing(id)?).filter(|_| rotations < limits::ROTATIONS) {
                // A key that the user trusts only so far passes nothing on.
                let operator = next.operator.clone().filter(|_| next.until.is_none());
                queue.push_back((signer(&key, operator, None, Some(id)), rotations + 1));
            }
            signers.insert(id, next);
        }
        Ok(Self { policy, signers, lost: BTreeSet::new(), named: Vec::new() })
    }

    /// Sets aside just these logs, and those that are followed only on the word of one that lacks its end.
    pub fn set_aside(&mut self, doubts: &BTreeMap<KeyId, Doubt>) {
        self.signers.iter_mut().for_each(|(id, signer)| signer.set_aside = doubts.get(id).copied());
        for (&first, _) in doubts.iter().filter(|(_, doubt)| **doubt != Doubt::Old) {
            let mut old = first;
            while let Some(id) = self.signer(old).and_then(|signer| signer.successor)
                && let Some(new) = self.signers.get_mut(&id).filter(|new| new.predecessor == Some(old))
            {
                new.set_aside.get_or_insert(Doubt::Predecessor);
                old = id;
            }
        }
        let lost = self.signers().filter(|signer| signer.set_aside == Some(Doubt::Lost));
        self.lost = lost.filter_map(|signer| signer.operator.clone()).collect();
    }

    /// Those of these operators whose lost entries may have held a vote for any result.
    pub(super) fn lost_among<'a>(&self, seats: &[&'a str]) -> BTreeSet<&'a str> {
        seats.iter().copied().filter(|seat| self.lost.contains(*seat)).collect()
    }

    /// The operator of a key whose votes are set aside, if it is one of these.
    pub(super) fn aside_among<'a>(&self, key: KeyId, seats: &[&'a str]) -> Option<&'a str> {
        let operator = self.signer(key).filter(|signer| signer.set_aside.is_some())?.operator.as_deref()?;
        seats.iter().copied().find(|seat| *seat == operator)
    }

    /// The policy as written.
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Every key whose log is to be followed.
    pub fn signers(&self) -> impl Iterator<Item = &Signer> {
        self.signers.values()
    }

    /// One followed key.
    pub fn signer(&self, key: KeyId) -> Option<&Signer> {
        self.signers.get(&key)
    }

    /// Gives names to keys that the policy need not list, such as a node's own. They gain no vote.
    pub fn learn_names(&mut self, keys: impl IntoIterator<Item = PublicKey>) {
        self.named.extend(keys);
    }

    /// A key with its name, if it has one here.
    pub fn named(&self, key: KeyId) -> Option<&PublicKey> {
        self.signer(key).map(|signer| &signer.key).or_else(|| self.named.iter().find(|it| it.id() == key))
    }

    /// The operators that can still cast new votes.
    pub fn able_operators(&self) -> BTreeSet<&str> {
        self.signers()
            .filter(|signer| signer.can_vote())
            .filter_map(|signer| signer.operator.as_deref())
            .chain(self.caches().map(|cache| cache.operator.as_str()))
            .collect()
    }

    /// The caches whose signatures count, in Nix's order of priority. A key that also signs a log
    /// counts only while all of that log does, since a signature has no position in it.
    pub fn caches(&self) -> impl Iterator<Item = &CacheVoter> {
        let stands = |cache: &&CacheVoter| {
            self.signer(cache.key.id())
                .is_none_or(|signer| signer.can_vote() && signer.operator.as_ref() == Some(&cache.operator))
        };
        self.policy.caches().iter().filter(|cache| !cache.barred).filter(stands)
    }

    /// The operator for whom a log's entry counts, or why it counts for no one.
    pub fn weigh(
        &self,
        key: KeyId,
        position: u64,
        evidence: &impl Evidence,
    ) -> Result<Result<&str, Discount>, ReadError> {
        let Some(signer) = self.signer(key) else { return Ok(Err(Discount::Untrusted)) };
        if let Some(discount) = signer.discount(position) {
            return Ok(Err(discount));
        }
        if evidence.retraction(key, position)?.is_some_and(|at| signer.until.is_none_or(|until| at < until)) {
            return Ok(Err(Discount::Retracted));
        }
        if signer.set_aside.is_some() {
            return Ok(Err(Discount::SetAside));
        }
        Ok(signer.operator.as_deref().ok_or(Discount::Untrusted))
    }
}
