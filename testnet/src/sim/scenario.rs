//! What a seed decides before a run starts: who signs what, who is linked, and what goes wrong.

use std::collections::BTreeSet;

use attest_protocol::{
    SecretKey, Signed,
    log::Hash,
    nix::{Digest, NarHash, StorePath},
    record::{Attestation, Build, Contents, Entry, Mapping, Output, Revocation, Succession},
    trust::Policy,
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::Must;

/// Milliseconds until the network heals.
pub(super) const STORM: u64 = 60_000;
/// Each is built from the one before it.
pub(super) const PACKAGES: u8 = 5;

pub(super) struct Scenario {
    /// Where the run's own randomness starts.
    pub rng: StdRng,
    pub policy: Policy,
    pub quorum: usize,
    /// Nodes from this number on are liars.
    pub honest: usize,
    pub neighbours: Vec<BTreeSet<usize>>,
    /// The share of messages lost during the storm.
    pub loss: f64,
    /// For each package, how many honest operators build it.
    pub builders: [usize; PACKAGES as usize],
    pub script: Vec<(u64, Step)>,
}

pub(super) enum Step {
    Sign(Box<Signing>),
    Crash(usize),
    Restart(usize),
    /// Puts each node on one side or the other. All on one side is a healed network.
    Split(Vec<bool>),
}

/// Entries for one checkpoint.
pub(super) struct Signing {
    pub node: usize,
    pub key: SecretKey,
    /// What a liar shows to even and to odd peers. An honest signer has only the first.
    pub entries: [Vec<Vec<u8>>; 2],
}

impl Scenario {
    pub(super) fn new(seed: u64, nodes: usize) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let quorum = rng.random_range(2..=4);
        let (signers, liars) = (quorum + rng.random_range(0..=2), quorum - 1);
        let honest = nodes - liars;
        let (policy, loss) = (policy(quorum, signers, liars), rng.random_range(0.0..0.5));
        let neighbours = topology(&mut rng, honest, nodes);
        let builders = Default::default();
        let mut scenario =
            Self { rng, policy, quorum, honest, neighbours, loss, builders, script: Vec::new() };
        (0..signers).for_each(|signer| scenario.plan_builds(signer));
        (0..liars).for_each(|liar| scenario.plan_lies(liar));
        scenario.plan_faults();
        scenario
    }

    fn plan_builds(&mut self, node: usize) {
        let mut times = self.times(PACKAGES + 1);
        let mut key = key(&format!("honest{node}"));
        let rotate_at = self.rng.random_range(0..4 * PACKAGES);
        for package in 0..PACKAGES {
            if package == rotate_at {
                key = self.rotate(times.next(), node, key);
            }
            if self.rng.random_bool(0.85) {
                self.builders[usize::from(package)] += 1;
                let inputs = package.checked_sub(1).map(|input| result(input, true));
                // Entries of an unknown kind make logs long enough to have stored tree nodes.
                let mut entries = vec![vec![0xff]; self.rng.random_range(0..10)];
                entries.push(vote(result(package, true), inputs));
                self.sign(times.next(), node, &key, [entries, Vec::new()]);
            }
        }
    }

    fn plan_lies(&mut self, liar: usize) {
        let node = self.honest + liar;
        for name in [format!("liar{liar}"), format!("liar{liar}-spare"), format!("sybil{liar}")] {
            let (mut key, mut times) = (key(&name), self.times(4));
            // Only half of the keys fork, so that the rest keep their votes.
            let fork_at = self.rng.random_range(0..6);
            for round in 0..3 {
                if round == 2 && fork_at == 5 {
                    key = self.rotate(times.next(), node, key);
                }
                let first = self.lies();
                let mut second = first.clone();
                if round == fork_at {
                    second.truncate(self.rng.random_range(0..first.len()));
                    second.push(vec![0xfe]);
                    second.extend(self.lies());
                }
                self.sign(times.next(), node, &key, [first, second]);
            }
        }
    }

    /// Mostly the false result that all liars share; sometimes the true one, built from itself.
    fn lies(&mut self) -> Vec<Vec<u8>> {
        let count = self.rng.random_range(1..5);
        let lie = |_| {
            let (package, true_result) = (self.rng.random_range(0..PACKAGES), self.rng.random_bool(0.2));
            vote(result(package, true_result), true_result.then(|| result(package, true)))
        };
        (0..count).map(lie).collect()
    }

    fn plan_faults(&mut self) {
        for _ in 0..self.rng.random_range(0..=self.honest / 2) {
            let (node, at) = (self.rng.random_range(0..self.honest), self.rng.random_range(0..STORM));
            let back = STORM.min(at + self.rng.random_range(1..30_000));
            self.script.extend([(at, Step::Crash(node)), (back, Step::Restart(node))]);
        }
        let (nodes, splits) = (self.neighbours.len(), self.rng.random_range(0..4));
        for at in self.times(splits) {
            let share = self.rng.random_range(0.1..0.5);
            let sides = (0..nodes).map(|_| self.rng.random_bool(share)).collect();
            let healed = STORM.min(at + self.rng.random_range(1..40_000));
            self.script.extend([(at, Step::Split(sides)), (healed, Step::Split(vec![false; nodes]))]);
        }
    }

    fn times(&mut self, count: u8) -> impl Iterator<Item = u64> + use<> {
        let mut times: Vec<u64> = (0..count).map(|_| self.rng.random_range(0..STORM)).collect();
        times.sort_unstable();
        times.into_iter()
    }

    fn rotate(&mut self, at: Option<u64>, node: usize, old: SecretKey) -> SecretKey {
        let new = key(&format!("{}-next", old.public().name()));
        let successor = Some(Signed::new(&new, Succession { from: old.id(), to: new.public() }));
        let entry = Entry::Revocation(Revocation { keep: u64::MAX, reason: String::new(), successor });
        let entries = vec![entry.to_bytes().must("encode a rotation")];
        self.sign(at, node, &old, [entries.clone(), entries]);
        new
    }

    fn sign(&mut self, at: Option<u64>, node: usize, key: &SecretKey, entries: [Vec<Vec<u8>>; 2]) {
        let signing = Signing { node, key: key.clone(), entries };
        self.script.push((at.unwrap_or(STORM), Step::Sign(Box::new(signing))));
    }
}

/// Each liar has two keys that vote for one operator, and a third that is only followed.
fn policy(quorum: usize, signers: usize, liars: usize) -> Policy {
    let sybils: Vec<String> = (0..liars).map(|n| key(&format!("sybil{n}")).public().to_string()).collect();
    let mut text = format!("quorum = {quorum}\nfollow = {sybils:?}\n");
    let honest = (0..signers).map(|n| (format!("honest{n}"), ""));
    for (operator, suffix) in
        honest.chain((0..liars).flat_map(|n| ["", "-spare"].map(|it| (format!("liar{n}"), it))))
    {
        let key = key(&format!("{operator}{suffix}")).public();
        text += &format!("[[signer]]\nkey = '{key}'\noperator = '{operator}'\n");
    }
    Policy::parse(&text).must("read the simulated policy")
}

/// A random tree joins the honest nodes without any liar's help; more links are added at random.
fn topology(rng: &mut StdRng, honest: usize, nodes: usize) -> Vec<BTreeSet<usize>> {
    let mut order: Vec<usize> = (0..honest).collect();
    order.shuffle(rng);
    let mut links: Vec<_> = (1..honest).map(|at| (order[at], order[rng.random_range(0..at)])).collect();
    for _ in 0..rng.random_range(0..=honest) {
        links.push((rng.random_range(0..honest), rng.random_range(0..honest)));
    }
    for liar in honest..nodes {
        links.extend((0..4 + honest / 10).map(|_| (liar, rng.random_range(0..honest))));
    }
    let mut neighbours = vec![BTreeSet::new(); nodes];
    for (a, b) in links.into_iter().filter(|(a, b)| a != b) {
        neighbours[a].insert(b);
        neighbours[b].insert(a);
    }
    neighbours
}

fn key(name: &str) -> SecretKey {
    let mut seed = [0; 32];
    seed[..name.len()].copy_from_slice(name.as_bytes());
    SecretKey::from_seed(name, seed).must("make a simulated key")
}

/// What honest builders get for a package, or what the liars say instead.
pub(super) fn result(package: u8, true_result: bool) -> Mapping {
    let out = StorePath::new(Digest([package; 20]), &format!("package{package}")).must("name a package");
    Mapping::new(out, Digest([if true_result { 0xaa } else { 0xbb }; 20]))
}

fn vote(path: Mapping, input: Option<Mapping>) -> Vec<u8> {
    let drv = StorePath::new(path.path().digest(), "package.drv").must("name a derivation");
    let (nar_hash, blanked_hash) = (NarHash([1; 32]), Hash([1; 32]));
    let contents =
        Contents { path, nar_hash, nar_size: 8, references: vec![], cas_nar_hash: nar_hash, blanked_hash };
    let attestation = Attestation {
        build: Build { drv, system: "simulated".into(), nix: "none".into(), time: 0 },
        outputs: vec![Output { name: "out".into(), contents, ca: None }],
        inputs: input.into_iter().collect(),
        leaves: vec![],
        sources: vec![],
        floating: None,
    };
    Entry::Attestation(attestation).to_bytes().must("encode a vote")
}
