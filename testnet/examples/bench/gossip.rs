//! From the deciding signature to `accepted` on every node of a network.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use attest_protocol::{
    encode,
    wire::{News, log_topic},
};
use attest_testnet::{MemoryLog, MockPeer, Must, Node, wait_until};
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{Bench, measure::quantile, shape::Shape};

pub(crate) fn run(bench: &Bench) {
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
                // The first round only lets the mesh form.
                delays.extend((accepted && round > 0).then(|| start.elapsed().as_secs_f64() * 1e3));
                !accepted
            });
            waiting.is_empty()
        });
    }

    // Counted on the interface while nothing polls, so duplicates, pings and all headers are in it.
    let (spell, votes) = (Duration::from_millis(bench.size(10_000, 200) as u64), bench.size(50, 1));
    let mut sent = |votes: usize| {
        let before = loopback_bytes();
        for vote in 0..votes.max(1) {
            (vote < votes).then(|| publish(0, rounds + 1 + vote));
            thread::sleep(spell / votes.max(1) as u32);
        }
        (loopback_bytes() - before) / nodes.len() as f64
    };
    let idle = sent(0);
    let each = (sent(votes) - idle) / votes as f64;
    println!(
        "| From the deciding signature to `accepted` on {} nodes | median {:.0} ms, p99 {:.0} ms; a node sends {each:.0} bytes a vote, and {:.0} a second when idle | | |",
        nodes.len(),
        quantile(delays.clone(), 0.5),
        quantile(delays, 0.99),
        idle / spell.as_secs_f64()
    );
}

fn loopback_bytes() -> f64 {
    let devices = fs::read_to_string("/proc/net/dev").must("read the interfaces");
    let line = devices.lines().find_map(|line| line.trim().strip_prefix("lo:")).must("find loopback");
    line.split_whitespace().next().and_then(|bytes| bytes.parse().ok()).must("read loopback's bytes")
}
