//! A whole network in one thread, on a clock of its own, decided by one seed.
//!
//! Honest nodes run the real `Syncer`, `Log::admit`, `Freshness`, `Guard` and `Trust`, and exchange real
//! wire bytes. In half of the runs some are on links of 16 kB/s, and in half a signer is restored from its
//! keys while the followers that have its whole log are away. Every signer takes a vote back at the end.
//! For one simulated minute, signers sign while messages are lost, delayed and repeated, nodes
//! crash and the network splits. Liars, always fewer than the quorum, vote together for false
//! bytes, or for true bytes with a false `$cas`. They multiply their keys, fork their logs, forge
//! pages and boast of entries that do not exist, and in half of the runs one of them is a binary
//! cache. Then the network heals, though the liars still boast and stall, and it must converge.
//!
//! Gossip is modelled as flooding, and a crash keeps what was stored. libp2p and the database
//! are left to the tests with real processes.

mod disk;
mod flaw;
mod judge;
mod liar;
mod node;
mod packet;
mod scenario;
mod signer;
mod staleness;
mod world;

use attest_protocol::{record::Contents, trust::Verdict};

pub use self::{flaw::Flaw, judge::Violation};
use self::{scenario::Scenario, world::World};

/// Which `$cas` a node would install.
pub type QuorumCheck = for<'a> fn(&'a Verdict<'a>) -> Option<&'a Contents>;

/// One run. The same settings always give the same outcome.
#[derive(Debug, Clone, Copy)]
pub struct Simulation {
    /// Decides the signers, the topology and every fault.
    pub seed: u64,
    /// How many nodes, liars included; fewer than [`Simulation::FEWEST_NODES`] are raised to that.
    pub nodes: usize,
    /// Replaceable, to show that the simulator notices a broken one.
    pub quorum_check: QuorumCheck,
}

/// What happened in a run that kept every promise.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    /// Messages sent.
    pub messages: u64,
    /// Messages lost, or sent to a peer that was cut off.
    pub lost: u64,
    /// Crashes of honest nodes.
    pub crashes: u64,
    /// Times that the network was split.
    pub partitions: u64,
    /// Forged or malformed messages that honest nodes refused.
    pub refused: u64,
    /// Keys with two histories among the honest nodes, all convicted everywhere.
    pub forks: u64,
    /// Signatures that nodes took from the lying cache.
    pub signatures: u64,
    /// Times that a node set a log aside.
    pub set_aside: u64,
    /// Signers that lost all their logs.
    pub restores: u64,
    /// Nodes on a slow link.
    pub slow_links: u64,
    /// Simulated seconds from healing to convergence.
    pub settled_after: u64,
}

impl Simulation {
    /// Room for the most signers that a seed can choose, and a bystander.
    pub const FEWEST_NODES: usize = 10;

    /// A run with the real quorum check.
    pub fn new(seed: u64, nodes: usize) -> Self {
        Self { seed, nodes, quorum_check: |verdict| verdict.accepted().map(|tally| tally.contents()) }
    }

    /// Runs until the honest nodes converge, or a promise is broken.
    pub fn run(self) -> Result<Report, Violation> {
        self.run_under(None)
    }

    /// The same with a fault in every honest node.
    pub fn run_with(self, flaw: Flaw) -> Result<Report, Violation> {
        self.run_under(Some(flaw))
    }

    fn run_under(self, flaw: Option<Flaw>) -> Result<Report, Violation> {
        let scenario = Scenario::new(self.seed, self.nodes.max(Self::FEWEST_NODES));
        World::new(&scenario, self.quorum_check, flaw).run()
    }
}
