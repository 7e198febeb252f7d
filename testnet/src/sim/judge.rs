//! The promises. They are checked against the scenario and against what nodes really stored,
//! never against the protocol's own opinion of either.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use attest_protocol::{
    KeyId,
    log::Log,
    sync::Holdings,
    trust::{DeepMemo, Status},
};

use super::{
    QuorumCheck,
    disk::Disk,
    scenario::{PACKAGES, RECALLED, Scenario, Told, result},
    staleness::Staleness,
};
use crate::Must;

/// A broken promise.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(missing_docs, reason = "nodes and packages are known by their numbers")]
pub enum Violation {
    /// A node would install what only liars voted for.
    LieAccepted { node: usize, package: u8 },
    /// A node would serve a cache's false bytes, though it holds two honest builds.
    ContradictionServed { node: usize, package: u8 },
    /// A node counts a vote that a checkpoint which it saw before the grace takes away.
    StaleVote { node: usize, package: u8 },
    /// A node convicted a key that signed only one history.
    FalseConviction { node: usize, signer: KeyId },
    /// Honest nodes stored two histories of a key, and this node never convicted it.
    ForkUnpunished { node: usize, signer: KeyId },
    /// A node never came to hold the same logs as the others, with all that honest signers signed.
    Diverged { node: usize },
    /// A node's last verdict differs from the others', or refuses what an honest quorum built.
    WrongVerdict { node: usize, package: u8 },
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::LieAccepted { node, package } => {
                write!(f, "node {node} accepted a lie about package {package}")
            }
            Self::ContradictionServed { node, package } => {
                write!(f, "node {node} serves package {package}, which honest builds contradict")
            }
            Self::StaleVote { node, package } => {
                write!(f, "node {node} counts a vote on package {package} that it should know to be void")
            }
            Self::FalseConviction { node, signer } => {
                write!(f, "node {node} convicted {signer}, who never forked")
            }
            Self::ForkUnpunished { node, signer } => write!(f, "node {node} never convicted {signer}"),
            Self::Diverged { node } => write!(f, "node {node} never converged"),
            Self::WrongVerdict { node, package } => write!(f, "node {node} misjudges package {package}"),
        }
    }
}

pub(super) struct Judge<'a> {
    scenario: &'a Scenario,
    quorum_check: QuorumCheck,
    /// How many entries each honest key signs in all.
    honest_sizes: BTreeMap<KeyId, u64>,
    forkers: BTreeSet<KeyId>,
    /// The first entry that any honest node stored at each position.
    stored: BTreeMap<(KeyId, u64), Vec<u8>>,
    /// The keys of which honest nodes have seen two histories.
    pub exposed: BTreeSet<KeyId>,
    pub staleness: Staleness,
}

impl<'a> Judge<'a> {
    pub(super) fn new(scenario: &'a Scenario, quorum_check: QuorumCheck) -> Self {
        let (honest_sizes, forkers, stored, exposed, staleness) = Default::default();
        let mut judge = Self { scenario, quorum_check, honest_sizes, forkers, stored, exposed, staleness };
        for signing in scenario.signings() {
            if signing.node < scenario.honest {
                *judge.honest_sizes.entry(signing.key.id()).or_default() += signing.entries[0].len() as u64;
            } else if signing.entries[0] != signing.entries[1] {
                judge.forkers.insert(signing.key.id());
            }
        }
        judge
    }

    pub(super) fn stored(&mut self, signer: KeyId, entries: Vec<(u64, Vec<u8>)>) {
        for (position, entry) in entries {
            if !self.forkers.contains(&signer) && !self.stored.contains_key(&(signer, position)) {
                self.staleness.signed(signer, position, &entry);
            }
            if *self.stored.entry((signer, position)).or_insert_with(|| entry.clone()) != entry {
                self.exposed.insert(signer);
            }
        }
    }

    /// Forgets what only a node that has lost its logs had seen of the liars. `disks` are those of all nodes.
    pub(super) fn restored(&mut self, node: usize, disks: &[&Disk]) {
        self.staleness.restored(node);
        for signer in self.forkers.clone() {
            self.stored.retain(|(other, _), _| *other != signer);
            self.exposed.remove(&signer);
            for disk in disks {
                let held = disk
                    .logs
                    .get(&signer)
                    .map(|log| log.entries(0..disk.size(signer), usize::MAX).must("read a log"));
                self.stored(signer, (0..).zip(held.unwrap_or_default()).collect());
                self.exposed.extend(disk.forks.contains_key(&signer).then_some(signer));
            }
        }
    }

    pub(super) fn convicted(&mut self, node: usize, signer: KeyId) -> Result<(), Violation> {
        self.exposed.insert(signer);
        self.forkers.contains(&signer).then_some(()).ok_or(Violation::FalseConviction { node, signer })
    }

    /// Must hold at every moment.
    pub(super) fn safe(&self, node: usize, disk: &Disk, now: u64) -> Result<(), Violation> {
        for package in 0..=RECALLED {
            let truth = result(package, Told::Truth);
            let verdict = disk.trust.verdict(truth.out(), &disk.ledger).must("reach a verdict");
            if (self.quorum_check)(&verdict).is_some_and(|contents| *contents != truth)
                || verdict.accepted_bytes().is_some_and(|result| !truth.has_bytes(result.info()))
            {
                return Err(Violation::LieAccepted { node, package });
            }
            // A counted liar that "reproduces" the cache's lie keeps it served, as it would be without attest.
            let counted = || verdict.tallies().iter().flat_map(|tally| tally.votes());
            if counted().any(|(_, vote)| self.staleness.is_void(node, vote, now)) {
                return Err(Violation::StaleVote { node, package });
            }
            let honest = counted().filter(|(operator, _)| operator.starts_with("honest")).count();
            let is_abetted = counted().any(|(_, vote)| vote.contents().nar_hash != truth.nar_hash);
            if honest > 1
                && !is_abetted
                && verdict.offer().is_some_and(|offer| !truth.has_bytes(offer.info()))
            {
                return Err(Violation::ContradictionServed { node, package });
            }
        }
        Ok(())
    }

    /// Must come to hold once the network has healed.
    pub(super) fn converged(&self, disks: &[&Disk]) -> Result<(), Violation> {
        // Nodes stop taking a convicted key's entries, so they may differ on how many they hold.
        let logs = |disk: &Disk| -> Vec<_> {
            disk.tips().into_iter().map(|tip| (tip.signer, (!tip.convicted).then_some(tip))).collect()
        };
        let first = logs(disks[0]);
        for (node, disk) in disks.iter().enumerate() {
            let free = |signer: &&KeyId| disk.tip(**signer).is_some_and(|tip| !tip.convicted);
            if let Some(&signer) = self.exposed.iter().find(free) {
                return Err(Violation::ForkUnpunished { node, signer });
            }
            let whole =
                |(signer, size): (&KeyId, &u64)| disk.tip(*signer).is_some_and(|tip| tip.size == *size);
            if logs(disk) != first || !self.honest_sizes.iter().all(whole) {
                return Err(Violation::Diverged { node });
            }
        }
        Ok(())
    }

    /// Must hold once they have converged.
    pub(super) fn agreed(&self, disks: &[&Disk]) -> Result<(), Violation> {
        let mut first = BTreeMap::new();
        for (node, disk) in disks.iter().enumerate() {
            let (mut memo, mut sound, mut below_is_deep) = (DeepMemo::default(), BTreeSet::new(), true);
            for package in 0..PACKAGES {
                let out = result(package, Told::Truth).out().clone();
                let status = disk.trust.verdict(&out, &disk.ledger).must("reach a verdict").status();
                let deep = disk.trust.is_deep(&out, &disk.ledger, &mut memo).must("reach a deep verdict");
                let builders = &self.scenario.builders[usize::from(package)];
                let built = builders.len() >= self.scenario.quorum;
                // The liars' votes for true bytes are cyclic, so depth takes a quorum of honest builders
                // who each had an input that is deeply accepted, or that they soundly built themselves.
                sound = builders.iter().filter(|it| below_is_deep || sound.contains(*it)).copied().collect();
                below_is_deep = sound.len() >= self.scenario.quorum;
                // A liar may show one node a checkpoint, and nobody the entries under it.
                let aside =
                    Vec::from_iter(disk.trust.signers().map(|it| !it.convicted && it.set_aside.is_some()));
                let like_the_rest = *first.entry((package, aside)).or_insert(status) == status;
                if !like_the_rest || (built && status != Status::Accepted) || deep != below_is_deep {
                    return Err(Violation::WrongVerdict { node, package });
                }
            }
        }
        Ok(())
    }
}
