//! A laptop that follows five signers of nixpkgs for a year, with both the builds and its budget scaled down.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use attest_testnet::{MemoryLog, MockPeer, Must, Node};

use crate::{
    Bench,
    measure::{cpu_seconds, peak_mb, table_bytes},
    shape::Shape,
    world::{PATIENCE, await_entries},
};

const BUILDS_A_WEEK: usize = 100_000;
const BUDGET: usize = 2 << 30;

pub(crate) fn run(bench: &Bench) {
    let (scale, weeks) = (bench.size(50, 2000), bench.size(52, 2));
    let (net, shape) = (bench.net(), Shape::read(bench.shape.as_ref().must("know the shape")));
    let (mut node, budget, weekly) = (net.node("laptop").init(), BUDGET / scale, BUILDS_A_WEEK / scale);
    let (mut logs, peer) = (["a", "b", "c", "d", "e"].map(MemoryLog::named), MockPeer::start("peer"));
    logs.iter().for_each(|log| node.trust(&log.key()));
    node.set("logs.keep", format!("{budget} B"));
    // A folder's name is all that pruning looks at.
    let installed = Vec::from_iter((0..weekly.min(275)).flat_map(|index| shape.outs(index)));
    installed
        .iter()
        .for_each(|out| fs::create_dir_all(node.store.real(&out.to_string())).must("install a path"));
    node.start();
    peer.connect(&node);
    let mut most = 0;
    for week in 0..weeks {
        let entries = (week * weekly..(week + 1) * weekly).map(|index| shape.entry(index).to_bytes());
        let entries = entries.collect::<Result<Vec<_>, _>>().must("encode an entry");
        for log in &mut logs {
            log.extend(entries.iter().cloned());
            peer.hold(log);
        }
        peer.announce(&node);
        await_entries(&node, logs.len() * (week + 1) * weekly);
        await_rest(&node);
        most = most.max(table_bytes(&node));
    }
    let (rounds, votes) = (node.metric("attest_pruning_rounds_total"), logs.len() * weeks * weekly);
    let (cpu, memory) = (cpu_seconds(&node) * 1e6 / votes as f64, peak_mb(&node));
    let held = status(&node)["signers"][0]["whole_from"]
        .as_u64()
        .map(|from| weeks as f64 - from as f64 / weekly as f64);
    drop(peer);
    node.stop();
    node.start();
    let kept = installed.iter().filter(|out| node.narinfo(&out.to_string()).is_some()).count();
    assert_eq!(kept, installed.len(), "installed paths have lost their verdicts");
    println!(
        "| {votes} votes of five signers in {weeks} weeks, at 1/{scale} of nixpkgs | at most {:.1} MB at a week's end; {rounds} rounds, {:.1} weeks held at the end; {cpu:.0} µs of CPU a vote, {memory:.0} MB; all {kept} installed paths accepted | `logs.keep`: {:.1} MB | {:.2}× its size |",
        most as f64 / 1e6,
        held.must("read how much is held"),
        budget as f64 / 1e6,
        most as f64 / budget as f64,
    );
}

/// Waits until the node has used no processor time for longer than it takes to look at its budget.
fn await_rest(node: &Node) {
    let (start, mut used) = (Instant::now(), f64::MIN);
    while std::mem::replace(&mut used, cpu_seconds(node)) + 0.05 < used {
        assert!(start.elapsed() < PATIENCE, "the node never rests");
        thread::sleep(Duration::from_millis(1100));
    }
}

fn status(node: &Node) -> serde_json::Value {
    node.attest(&["status", "--json"]).ok().json()
}
