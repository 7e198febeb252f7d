//! What three connected nodes send while nothing happens, as the kernel counts it.

use std::{fs, thread, time::Duration};

use attest_testnet::{MemoryLog, Must, Namespace, Node};

use crate::Bench;

/// Samples in a window. They are a second apart.
const WINDOW: usize = 30;

pub(crate) fn run(bench: &Bench) {
    let (net, switch) = (bench.net(), Namespace::switch());
    let hosts = [1, 2, 3].map(|number| switch.host(number));
    let spec = |at: usize| net.node(&format!("node{at}")).inside(&hosts[at]);
    let mut nodes = [spec(0).init(), spec(1).builder().init(), spec(2).builder().init()];
    // The third signer is away, so it is looked for.
    let keys = [nodes[1].key().to_owned(), nodes[2].key().to_owned(), MemoryLog::named("away").key()];
    for (at, node) in nodes.iter().enumerate() {
        keys.iter().for_each(|key| node.trust(key));
        nodes[..at].iter().for_each(|other| node.peer(other.address()));
    }
    nodes.iter_mut().for_each(Node::start);
    let second = Duration::from_millis(bench.size(1000, 5) as u64);
    thread::sleep(20 * second);

    let metric = |at: usize| {
        let text = hosts[at].shell(&format!("busybox wget -qO- {}/metrics", nodes[at].url())).ok().text();
        let ours = ["attest_sent_bytes_total ", "attest_received_bytes_total "];
        let value = |name| text.lines().find_map(|line| line.strip_prefix(name)?.parse::<f64>().ok());
        ours.map(|name| value(name).must("find a metric")).iter().sum::<f64>()
    };
    let (before, mut samples) = ((0..3).map(metric).sum::<f64>(), Vec::new());
    for _ in 0..=bench.size(150, WINDOW) {
        samples.push(nodes.each_ref().map(|node| Traffic::of(node.pid(), "eth0")));
        thread::sleep(second);
    }
    let counted = (0..3).map(metric).sum::<f64>() - before;

    let (sent, both) = (|it: Traffic| it.sent, |it: Traffic| it.sent + it.received);
    let between = |from: usize, to: usize, bytes: fn(Traffic) -> f64| {
        [0, 1, 2].map(|at| bytes(samples[to][at]) - bytes(samples[from][at]))
    };
    let worst = |bytes| {
        let windows = (WINDOW..samples.len()).flat_map(|end| between(end - WINDOW, end, bytes));
        windows.fold(0.0, f64::max) / (WINDOW as f64 * second.as_secs_f64())
    };
    println!(
        "| Each of three idle nodes, in its worst 30 s | sends {:.0} B/s; {:.0} B/s with what it receives; `/metrics` counts {:.0}% | | |",
        worst(sent),
        worst(both),
        100.0 * counted / between(0, samples.len() - 1, both).iter().sum::<f64>().max(1.0)
    );
}

/// The bytes that have passed an interface, with Ethernet's header.
#[derive(Clone, Copy)]
pub(crate) struct Traffic {
    pub sent: f64,
    pub received: f64,
}

impl Traffic {
    /// In the network namespace of a process.
    pub(crate) fn of(pid: u32, interface: &str) -> Self {
        let devices = fs::read_to_string(format!("/proc/{pid}/net/dev")).must("read the interfaces");
        let line = devices.lines().find_map(|line| line.trim().strip_prefix(interface)?.strip_prefix(':'));
        let figures = line.must("find the interface").split_whitespace();
        let figures = Vec::from_iter(figures.map(|it| it.parse::<f64>().must("read a figure")));
        // Loopback alone counts its packets without that header.
        let bytes = |at: usize| figures[at] + if interface == "lo" { 14.0 * figures[at + 1] } else { 0.0 };
        Self { sent: bytes(8), received: bytes(0) }
    }
}
