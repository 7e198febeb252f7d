//! What a seed decides before a run starts: who signs what, who is linked, and what goes wrong.

use std::collections::BTreeSet;

use attest_protocol::{
    SecretKey, Signed,
    log::Hash,
    nix::{Digest, NarHash, NarInfo, StorePath},
    record::{Attestation, Build, Contents, Entry, Mapping, Output, Retraction, Revocation, Succession},
    trust::{CacheSignature, Policy},
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::Must;

/// Milliseconds until the network heals.
pub(super) const STORM: u64 = 60_000;
/// Each is built from the one before it.
pub(super) const PACKAGES: u8 = 5;
/// One more package, whose votes are all taken back.
pub(super) const RECALLED: u8 = PACKAGES;
/// Bytes a second that a node on a slow link receives.
pub(super) const SLOW_LINK: u64 = 16_000;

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
    /// The honest nodes that are on a slow link.
    pub slow: BTreeSet<usize>,
    /// For each package, the honest operators who build it.
    pub builders: [BTreeSet<usize>; PACKAGES as usize],
    pub script: Vec<(u64, Step)>,
}

pub(super) enum Step {
    Sign(Box<Signing>),
    /// A node asks the cache about a package, and gets this.
    Ask(usize, Box<CacheSignature>),
    Crash(usize),
    Restart(usize),
    /// A signer loses all its logs, and those who hold the whole of its own stay away for so long.
    Restore(usize, u64),
    /// Puts each node on one side or the other. All on one side is a healed network.
    Split(Vec<bool>),
}

/// Entries for one checkpoint.
#[derive(Clone)]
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
        let has_cache = rng.random_bool(0.5);
        let (policy, loss) = (policy(quorum, signers, liars, has_cache), rng.random_range(0.0..0.5));
        let neighbours = topology(&mut rng, honest, nodes);
        let builders = Default::default();
        let share = if rng.random() { 0.3 } else { 0.0 };
        let slow = (0..honest).filter(|_| rng.random_bool(share)).collect();
        let mut scenario =
            Self { rng, policy, quorum, honest, neighbours, loss, slow, builders, script: Vec::new() };
        (0..signers).for_each(|signer| scenario.plan_builds(signer));
        (0..liars).for_each(|liar| scenario.plan_lies(liar));
        (0..PACKAGES).filter(|_| has_cache).for_each(|package| scenario.plan_cache(package));
        scenario.plan_faults();
        scenario.plan_restore(signers);
        scenario
    }

    fn plan_builds(&mut self, node: usize) {
        let mut times = self.times(PACKAGES + 3);
        let mut key = key(&format!("honest{node}"));
        let rotate_at = self.rng.random_range(0..4 * PACKAGES);
        for package in 0..PACKAGES {
            if package == rotate_at {
                key = self.rotate(times.next(), node, key);
            }
            if self.rng.random_bool(0.85) {
                self.builders[usize::from(package)].insert(node);
                let inputs = package.checked_sub(1).map(|input| result(input, Told::Truth).path);
                let entries = self.padded(&vote(result(package, Told::Truth), inputs));
                self.sign(times.next(), node, &key, [entries, Vec::new()]);
            }
        }
        let entries = self.padded(&vote(result(RECALLED, Told::Truth), None));
        self.sign(times.next(), node, &key, [entries, Vec::new()]);
        let signed =
            self.signings().filter(|it| it.key.id() == key.id()).map(|it| it.entries[0].len() as u64);
        let (position, reason) = (signed.sum::<u64>() - 1, String::new());
        let withdrawal = match self.rng.random() {
            true => Entry::Retraction(Retraction { position, reason }),
            false => Entry::Revocation(Revocation { keep: position, reason, successor: None }),
        };
        let entries = self.padded(&withdrawal.to_bytes().must("encode a withdrawal"));
        self.sign(times.next(), node, &key, [entries, Vec::new()]);
    }

    /// Entries of an unknown kind make logs long enough to have stored tree nodes, and to fill a slow link.
    fn padded(&mut self, entry: &[u8]) -> Vec<Vec<u8>> {
        let filler = vec![0xff; if self.slow.is_empty() { 1 } else { self.rng.random_range(1..3000) }];
        [vec![filler; self.rng.random_range(0..10)], vec![entry.to_vec()]].concat()
    }

    pub(super) fn signings(&self) -> impl Iterator<Item = &Signing> {
        self.script
            .iter()
            .filter_map(|(_, step)| if let Step::Sign(signing) = step { Some(&**signing) } else { None })
    }

    /// One of the signer's neighbours is away beforehand, and comes back with a short copy of its log.
    fn plan_restore(&mut self, signers: usize) {
        let (node, at) = (self.rng.random_range(0..signers), self.rng.random_range(STORM / 4..STORM * 3 / 4));
        let stale = self.neighbours[node].first().copied().filter(|_| self.rng.random_bool(0.5));
        if let Some(stale) = stale {
            let (left, late) = (self.rng.random_range(0..at), self.rng.random_range(0..40_000));
            self.script.extend([
                (left, Step::Crash(stale)),
                (at, Step::Restore(node, late)),
                (at, Step::Restart(stale)),
            ]);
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

    /// One of the lies that all liars share, or sometimes the truth. With true bytes, it is said to be
    /// built from itself, so that no liar's vote counts deeply.
    fn lies(&mut self) -> Vec<Vec<u8>> {
        let count = self.rng.random_range(1..5);
        let lie = |_| {
            let told = [Told::Bytes, Told::Bytes, Told::Cas, Told::CasHash, Told::Truth]
                [self.rng.random_range(0..5)];
            let package = self.rng.random_range(0..PACKAGES);
            let input = (told != Told::Bytes).then(|| result(package, told).path);
            vote(result(package, told), input)
        };
        (0..count).map(lie).collect()
    }

    /// The cache mostly signs the liars' bytes. Each node asks it at a time of its own.
    fn plan_cache(&mut self, package: u8) {
        let (key, told) = (key("cache"), if self.rng.random_bool(0.7) { Told::Bytes } else { Told::Truth });
        let info = result(package, told).info();
        let signatures = NarInfo::signed(&info, None, "nar", &key).must("sign a narinfo").signatures();
        let signature =
            CacheSignature::find(&info, None, &signatures, &key.public()).must("check a signature");
        for node in 0..self.honest {
            self.script.push((self.rng.random_range(0..STORM), Step::Ask(node, Box::new(signature.clone()))));
        }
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

/// Each liar has two keys that vote for one operator, and a third that is only followed. A cache takes
/// the first liar's vote, so that those who lie are still one short of a quorum.
fn policy(quorum: usize, signers: usize, liars: usize, has_cache: bool) -> Policy {
    let mut followed = Vec::from_iter((0..liars).map(|n| format!("sybil{n}")));
    followed.extend(["liar0", "liar0-spare"].into_iter().filter(|_| has_cache).map(str::to_owned));
    let followed = Vec::from_iter(followed.iter().map(|name| key(name).public().to_string()));
    let mut text = format!("quorum = {quorum}\nunconfirmed = 'serve'\nfollow = {followed:?}\n");
    let honest = (0..signers).map(|n| (format!("honest{n}"), ""));
    let lying =
        (usize::from(has_cache)..liars).flat_map(|n| ["", "-spare"].map(|it| (format!("liar{n}"), it)));
    for (operator, suffix) in honest.chain(lying) {
        let key = key(&format!("{operator}{suffix}")).public();
        text += &format!("[[signer]]\nkey = '{key}'\noperator = '{operator}'\n");
    }
    if has_cache {
        text += &format!("[[cache]]\nurl = 'http://cache.invalid'\nkey = '{}'\n", key("cache").public());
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

/// What a vote is wrong about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Told {
    Truth,
    Bytes,
    /// It has the true bytes, and another `$cas`.
    Cas,
    /// It has the true bytes and `$cas`, and another hash for the NAR of that.
    CasHash,
}

/// What honest builders get for a package, or what the liars say instead.
pub(super) fn result(package: u8, told: Told) -> Contents {
    let out = StorePath::new(Digest([package; 20]), &format!("package{package}")).must("name a package");
    let (bytes, cas, cas_hash) = match told {
        Told::Truth => (1, 0xaa, 1),
        Told::Bytes => (2, 0xbb, 2),
        Told::Cas => (1, 0x11, 1),
        Told::CasHash => (1, 0xaa, 0),
    };
    Contents {
        path: Mapping::new(out, Digest([cas; 20])),
        nar_hash: NarHash([bytes; 32]),
        nar_size: 8,
        references: Vec::new(),
        cas_nar_hash: NarHash([cas_hash; 32]),
        blanked_hash: Hash([bytes; 32]),
    }
}

fn vote(contents: Contents, input: Option<Mapping>) -> Vec<u8> {
    let drv = StorePath::new(contents.out().digest(), "package.drv").must("name a derivation");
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
