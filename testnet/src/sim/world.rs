//! The clock and the network: a queue of things that will happen, in order of time.

use std::collections::{BTreeMap, BTreeSet};

use attest_protocol::sync::Event;
use rand::{Rng, rngs::StdRng};

use super::{
    QuorumCheck, Report, Violation,
    disk::Disk,
    flaw::Flaw,
    judge::Judge,
    liar::Liar,
    node::Node,
    packet::{Effect, Packet},
    scenario::{SLOW_LINK, STORM, Scenario, Step},
    staleness::GRACE,
};

const SECOND: u64 = 1000;
const EXCHANGE_TIMEOUT: u64 = 5 * SECOND;
/// When a network that has not converged is taken never to.
const DEADLINE: u64 = STORM + 600 * SECOND;

enum Due<'a> {
    Step(&'a Step),
    Arrival {
        from: usize,
        to: usize,
        packet: Packet,
    },
    Timeout {
        node: usize,
        exchange: u64,
        left: u8,
    },
    /// The end of a grace.
    Check(usize),
    /// A follower comes back after a restore.
    Return(usize),
    Second,
}

pub(super) struct World<'a> {
    scenario: &'a Scenario,
    judge: Judge<'a>,
    rng: StdRng,
    now: u64,
    /// By time, and then in the order of scheduling.
    queue: BTreeMap<(u64, u64), Due<'a>>,
    scheduled: u64,
    nodes: Vec<Node>,
    liars: Vec<Liar>,
    down: BTreeSet<usize>,
    sides: Vec<bool>,
    connected: Vec<BTreeSet<usize>>,
    /// When each node on a slow link will have received all that is on its way.
    busy_until: BTreeMap<usize, u64>,
    report: Report,
}

impl<'a> World<'a> {
    pub(super) fn new(scenario: &'a Scenario, quorum_check: QuorumCheck, flaw: Option<Flaw>) -> Self {
        let all = scenario.neighbours.len();
        let keys = |node| scenario.signings().filter(|it| it.node == node).map(|it| it.key.id()).collect();
        let node = |node| Node::new(Disk::new(scenario.policy.clone()), keys(node), flaw);
        Self {
            scenario,
            judge: Judge::new(scenario, quorum_check),
            rng: scenario.rng.clone(),
            now: 0,
            queue: BTreeMap::new(),
            scheduled: 0,
            nodes: (0..scenario.honest).map(node).collect(),
            liars: (scenario.honest..all).map(|_| Liar::default()).collect(),
            down: BTreeSet::new(),
            sides: vec![false; all],
            connected: vec![BTreeSet::new(); all],
            busy_until: scenario.slow.iter().map(|node| (*node, 0)).collect(),
            report: Report::default(),
        }
    }

    pub(super) fn run(mut self) -> Result<Report, Violation> {
        self.scenario.script.iter().for_each(|(at, step)| self.schedule(*at, Due::Step(step)));
        self.schedule(SECOND, Due::Second);
        self.reconnect(0..self.sides.len())?;
        while let Some(((now, _), due)) = self.queue.pop_first() {
            self.now = now;
            match due {
                Due::Step(step) => self.step(step)?,
                Due::Arrival { from, to, packet } => self.arrive(from, to, packet)?,
                Due::Timeout { node, exchange, .. } if !self.nodes[node].awaits(exchange) => {}
                // Bytes that keep coming count as life, though not for ever.
                Due::Timeout { node, exchange, left }
                    if left > 0 && self.busy_until.get(&node) > Some(&now) =>
                {
                    self.schedule(EXCHANGE_TIMEOUT, Due::Timeout { node, exchange, left: left - 1 });
                }
                Due::Timeout { node, exchange, .. } => {
                    self.drive(node, |it| it.end_exchange(exchange, None))?
                }
                Due::Check(node) => self.judge.safe(node, &self.nodes[node].disk, now)?,
                Due::Return(node) => self.step(&Step::Restart(node))?,
                Due::Second if self.finished()? => break,
                Due::Second => {
                    self.schedule(SECOND, Due::Second);
                    (0..self.nodes.len())
                        .try_for_each(|node| self.drive(node, |it| it.notice(Event::Tick)))?;
                }
            }
        }
        let (forks, settled_after) = (self.judge.exposed.len() as u64, (self.now - STORM) / SECOND);
        Ok(Report { forks, settled_after, slow_links: self.scenario.slow.len() as u64, ..self.report })
    }

    fn finished(&self) -> Result<bool, Violation> {
        let disks: Vec<_> = self.nodes.iter().map(|node| &node.disk).collect();
        match (self.now > STORM).then(|| self.judge.converged(&disks)) {
            Some(Ok(())) => self.judge.agreed(&disks).map(|()| true),
            Some(Err(violation)) if self.now >= DEADLINE => Err(violation),
            _ => Ok(false),
        }
    }

    fn step(&mut self, step: &Step) -> Result<(), Violation> {
        match step {
            Step::Sign(signing) => match signing.node.checked_sub(self.nodes.len()) {
                // A signer that is down stands for one that crashed between storing and announcing.
                None => self.drive(signing.node, |node| node.sign(signing)),
                Some(liar) => {
                    let effects =
                        self.liars[liar].sign(signing, &self.connected[signing.node], &mut self.rng);
                    self.apply(signing.node, effects)
                }
            },
            Step::Ask(node, signature) => {
                self.report.signatures += 1;
                self.nodes[*node].disk.add_signature((**signature).clone());
                self.judge.safe(*node, &self.nodes[*node].disk, self.now)
            }
            Step::Crash(node) => {
                self.report.crashes += u64::from(self.down.insert(*node));
                self.reconnect([*node])?;
                self.drive(*node, Node::crash)
            }
            Step::Restore(node, late) => self.restore(*node, *late),
            Step::Restart(node) => {
                self.down.remove(node);
                self.reconnect([*node])
            }
            Step::Split(sides) => {
                self.report.partitions += u64::from(sides.contains(&true));
                self.sides.clone_from(sides);
                self.reconnect(0..sides.len())
            }
        }
    }

    /// Nothing can save a signer whose last entries nobody has, so that one is not restored.
    fn restore(&mut self, node: usize, late: u64) -> Result<(), Violation> {
        let signer = &self.nodes[node];
        let holds_all = |other: &Node| {
            signer.signer.keys().iter().all(|key| other.disk.size(*key) == signer.disk.size(*key))
        };
        let holders =
            Vec::from_iter((0..self.nodes.len()).filter(|it| *it != node && holds_all(&self.nodes[*it])));
        if holders.is_empty() {
            return Ok(());
        }
        self.report.restores += 1;
        for holder in holders {
            self.down.insert(holder);
            self.schedule(late, Due::Return(holder));
            self.reconnect([holder])?;
        }
        self.step(&Step::Crash(node))?;
        self.nodes[node].disk.restore();
        self.judge.restored(node, &Vec::from_iter(self.nodes.iter().map(|node| &node.disk)));
        self.drive(node, Node::crash)?;
        self.step(&Step::Restart(node))
    }

    /// Opens and closes these nodes' links to match who is up and on which side.
    fn reconnect(&mut self, nodes: impl IntoIterator<Item = usize>) -> Result<(), Violation> {
        let mut changes = Vec::new();
        for a in nodes {
            for &b in &self.scenario.neighbours[a] {
                let open =
                    self.sides[a] == self.sides[b] && !self.down.contains(&a) && !self.down.contains(&b);
                for (node, peer) in [(a, b), (b, a)] {
                    if open && self.connected[node].insert(peer) {
                        changes.push((node, Event::Connected(peer)));
                    } else if !open && self.connected[node].remove(&peer) {
                        changes.push((node, Event::Disconnected(peer)));
                    }
                }
            }
        }
        changes.retain(|(node, _)| *node < self.nodes.len());
        changes.into_iter().try_for_each(|(node, event)| self.drive(node, |it| it.notice(event)))
    }

    fn arrive(&mut self, from: usize, to: usize, packet: Packet) -> Result<(), Violation> {
        if !self.connected[to].contains(&from) {
            self.report.lost += 1;
            return Ok(());
        }
        match to.checked_sub(self.nodes.len()) {
            None => self.drive(to, |node| node.receive(from, packet)),
            Some(liar) => {
                let effect = self.liars[liar].receive(from, packet, self.now < STORM, &mut self.rng);
                self.apply(to, effect)
            }
        }
    }

    fn drive(&mut self, node: usize, action: impl FnOnce(&mut Node)) -> Result<(), Violation> {
        self.nodes[node].now = self.now;
        action(&mut self.nodes[node]);
        let effects = self.nodes[node].settle();
        if effects.iter().any(|effect| matches!(effect, Effect::Stored(..) | Effect::Convicted(_))) {
            self.judge.safe(node, &self.nodes[node].disk, self.now)?;
        }
        self.apply(node, effects)
    }

    fn apply(&mut self, node: usize, effects: impl IntoIterator<Item = Effect>) -> Result<(), Violation> {
        for effect in effects {
            match effect {
                Effect::Send(to, packet) => self.send(node, to, packet),
                Effect::Gossip(news) => {
                    for to in self.connected[node].clone() {
                        self.send(node, to, Packet::News(news.clone()));
                    }
                }
                Effect::Stored(signer, entries) => self.judge.stored(signer, entries),
                Effect::Convicted(signer) => self.judge.convicted(node, signer)?,
                Effect::Refused => self.report.refused += 1,
                Effect::Saw(checkpoint) => {
                    if self.judge.staleness.saw(node, &checkpoint, self.now) {
                        self.schedule(GRACE, Due::Check(node));
                    }
                }
                Effect::Lied(side, checkpoint) => self.judge.staleness.lied(side, &checkpoint),
                Effect::SetAside => self.report.set_aside += 1,
            }
        }
        Ok(())
    }

    fn send(&mut self, from: usize, to: usize, packet: Packet) {
        self.report.messages += 1;
        if let Packet::Ask(exchange, _) = packet {
            self.schedule(EXCHANGE_TIMEOUT, Due::Timeout { node: from, exchange, left: 3 });
        }
        // Even a healed network loses a little.
        if self.rng.random_bool(self.scenario.loss / if self.now < STORM { 1.0 } else { 10.0 }) {
            self.report.lost += 1;
            return;
        }
        for _ in 0..1 + u8::from(self.rng.random_bool(0.02)) {
            let slowest = if self.rng.random_bool(0.05) { 2 * EXCHANGE_TIMEOUT } else { 200 };
            let mut delay = self.rng.random_range(1..slowest);
            if let Some(busy) = self.busy_until.get_mut(&to) {
                *busy = self.now.max(*busy) + packet.bytes() * SECOND / SLOW_LINK;
                delay += *busy - self.now;
            }
            self.schedule(delay, Due::Arrival { from, to, packet: packet.clone() });
        }
    }

    fn schedule(&mut self, delay: u64, due: Due<'a>) {
        self.scheduled += 1;
        self.queue.insert((self.now + delay, self.scheduled), due);
    }
}
