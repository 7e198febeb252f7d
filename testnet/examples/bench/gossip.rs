//! From the deciding signature to `accepted` on every node of a network, and what that network sends.

use std::{
    env, process, thread,
    time::{Duration, Instant},
};

use attest_protocol::{
    encode,
    wire::{News, log_topic},
};
use attest_testnet::{MemoryLog, MockPeer, Must, Namespace, Node, wait_until};
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{Bench, idle::Traffic, measure::quantile, shape::Shape};

/// Set for the copy of this program that runs in a network of its own.
const INSIDE: &str = "ATTEST_BENCH_INSIDE";

/// Runs the row in a namespace, where loopback carries nothing else.
pub(crate) fn run(bench: &Bench) {
    if env::var_os(INSIDE).is_some() {
        return measure(bench);
    }
    let switch = Namespace::switch();
    let host = switch.host(1);
    let mut command = host.command();
    command.args(["unshare", "--map-user=1000", "--map-group=1000"]).env(INSIDE, "1");
    command.arg(env::current_exe().must("find this program")).arg("--attest").arg(&bench.attest);
    command.arg("--shape").args(&bench.shape).args(bench.tiny.then_some("--tiny")).arg("gossip");
    let ended = command.stderr(process::Stdio::inherit()).output().must("start the row");
    assert!(ended.status.success(), "the row failed");
    // Without the head of its table.
    String::from_utf8_lossy(&ended.stdout).lines().skip(2).for_each(|row| println!("{row}"));
}

fn measure(bench: &Bench) {
    let (net, shape) = (bench.net(), Shape::read(bench.shape.as_ref().must("know the shape")));
    let (mut logs, mut random) = (["first", "second"].map(MemoryLog::named), StdRng::seed_from_u64(1));
    let mut nodes: Vec<Node> = Vec::new();
    for index in 0..bench.size(50, 3) {
        let mut node = net.node(&format!("node{index}")).init();
        logs.iter().for_each(|log| node.trust(&log.key()));
        (0..index.min(3)).for_each(|_| node.peer(nodes[random.random_range(0..index)].address()));
        node.start();
        nodes.push(node);
    }
    let started = Instant::now();
    // The signers sit behind one node at the edge of the network.
    let signers = MockPeer::start("signers");
    signers.connect(nodes.last().must("have a node"));
    let mut publish = |side: usize, index: usize| {
        let page = logs[side].append(&shape.entry(index));
        signers.hold(&logs[side]);
        signers.gossip(&log_topic(page.signer()), &encode(&News::Page(page)));
    };
    let all_hold = |entries: usize| {
        let holds = |node: &Node| node.metric("attest_entries_stored_total") >= entries as f64;
        nodes.iter().for_each(|node| wait_until("a vote has spread", || holds(node)));
    };

    let (rounds, mut delays) = (bench.size(20, 1), Vec::new());
    for round in 0..=rounds {
        publish(0, round);
        all_hold(2 * round + 1);
        let (out, start) = (shape.outs(round).next().must("have an output").to_string(), Instant::now());
        publish(1, round);
        // Nodes are asked in turn, so each delay is an upper bound.
        let mut waiting = Vec::from_iter(&nodes);
        wait_until("it is accepted everywhere", || {
            waiting.retain(|node| {
                let accepted = node.narinfo(&out).is_some();
                // The first round only lets the trees form.
                delays.extend((accepted && round > 0).then(|| start.elapsed().as_secs_f64() * 1e3));
                !accepted
            });
            waiting.is_empty()
        });
    }

    let count = nodes.len();
    println!(
        "| From the deciding signature to `accepted` on {count} nodes | median {:.0} ms, p99 {:.0} ms | | |",
        quantile(delays.clone(), 0.5),
        quantile(delays, 0.99),
    );

    // The last tips of those votes take ten seconds.
    let second = Duration::from_millis(bench.size(1000, 10) as u64);
    thread::sleep((20 * second).saturating_sub(started.elapsed()).max(10 * second));
    let idle = Spell::of(&nodes, || thread::sleep(60 * second));
    println!("| The mean of {count} idle nodes | {} | | |", idle.each(60.0 * second.as_secs_f64(), "B/s"));

    let (votes, first) = (bench.size(200, 2), rounds + 1);
    let busy = Spell::of(&nodes, || {
        let start = Instant::now();
        for vote in 0..votes {
            publish(0, first + vote);
            thread::sleep((second / 10 * (vote as u32 + 1)).saturating_sub(start.elapsed()));
        }
        thread::sleep(second);
    });
    all_hold(2 * first + votes);
    println!(
        "| A vote, at 10 a second, for each of {count} followers | {} | | |",
        busy.each(votes as f64, "B")
    );
}

/// The bytes of some time. What one node sends another receives, so the mean is the same both ways.
struct Spell {
    /// Counted on the interface while nothing polls, so duplicates, pings and all headers are in it.
    mean: f64,
    /// What each node says that it received.
    received: Vec<f64>,
}

impl Spell {
    fn of(nodes: &[Node], work: impl FnOnce()) -> Self {
        let metrics = || Vec::from_iter(nodes.iter().map(|node| node.metric("attest_received_bytes_total")));
        let kernel = || Traffic::of(process::id(), "lo").received;
        let before = (metrics(), kernel());
        work();
        let mean = (kernel() - before.1) / nodes.len() as f64;
        Self {
            mean,
            received: metrics().iter().zip(before.0).map(|(after, before)| after - before).collect(),
        }
    }

    fn each(&self, count: f64, unit: &str) -> String {
        let counted = self.received.iter().sum::<f64>() / self.received.len() as f64;
        format!(
            "{:.0} {unit} each way; `/metrics` counts {:.0}% of that, and has the busiest receive {:.0} {unit}",
            self.mean / count,
            100.0 * counted / self.mean.max(1.0),
            quantile(self.received.clone(), 1.0) / count
        )
    }
}
