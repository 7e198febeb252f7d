//! Answering Nix's questions about paths: one, any of a million while votes arrive, and during a catch-up.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use attest_protocol::{
    encode,
    nix::NarInfo,
    record::Entry,
    wire::{News, log_topic},
};
use attest_testnet::{MemoryLog, MockPeer, Must, Nginx, Node, wait_until};
use rustix::process::{Pid, Signal, kill_process};

use crate::{
    Bench,
    measure::{Load, beside, load, peak_mb, quantile, rates},
    world::{World, await_entries},
};

const VOTES_A_SECOND: usize = 100;

pub(crate) fn run(bench: &Bench) {
    let (mut world, outputs) = (World::new(bench), bench.size(1_000_000, 400));
    let mut node = world.net.node("node").init();
    node.start();
    world.grow(&node, outputs / 2);
    let lacking = (outputs * world.builds / world.outputs()).saturating_sub(world.builds);
    during_catch_up(bench, &mut world, &node, lacking + 1);
    hot(bench, &world, &node);
    random(bench, &world, &node);
}

/// Random questions about what a node holds, while it catches up on so many more builds.
fn during_catch_up(bench: &Bench, world: &mut World, node: &Node, builds: usize) {
    let (sample, mut runs) = (world.sample(world.builds), Vec::new());
    world.grow_while(node, builds, |is_done| {
        while runs.len() < 10 {
            let seen = load(&node.url(), &sample, 4, 1);
            // A run that outlasted the catch-up does not count.
            if is_done() && !(bench.tiny && runs.is_empty()) {
                break;
            }
            runs.push(seen);
        }
    });
    assert!(!runs.is_empty(), "the catch-up ended too soon");
    let worst = runs.iter().map(|seen| seen.p99_ms).fold(0.0, f64::max);
    println!(
        "| narinfo, random, during a catch-up, 4 connections | {:.0} /s, p99 {:.1} ms; {worst:.1} ms in the worst of {} runs | | |",
        median(&runs, |seen| seen.rate),
        median(&runs, |seen| seen.p99_ms),
        runs.len()
    );
}

fn hot(bench: &Bench, world: &World, node: &Node) {
    let path = (0..world.builds).flat_map(|index| world.shape.outs(index)).nth(7).must("find an output");
    let (sample, file) = (world.net.path().join("hot"), format!("{}.narinfo", path.digest()));
    fs::write(&sample, path.digest().to_string()).must("write a sample");
    let nginx = Nginx::serve_fast(&world.net.path().join("nginx"));
    fs::write(nginx.root().join(&file), node.http("GET", &file).body).must("write a narinfo");
    let served = |url: &str| {
        let seen = load(url, &sample, 32, bench.size(2, 1));
        Some(seen).filter(|seen| seen.served_share == 1.0).must("be served").rate
    };
    let both = beside(bench, 3, || served(&node.url()), || paused(node, || served(nginx.url())));
    rates("narinfo, hot, 32 connections", both, "/s", "nginx", "");
}

fn random(bench: &Bench, world: &World, node: &Node) {
    let (outputs, seconds) = (world.outputs(), bench.size(3, 1));
    let (sample, nginx) = (world.sample(outputs), files_for_each_output(world));
    let mixed = |url: &str| {
        let seen = load(url, &sample, 32, seconds);
        assert!((0.4..0.6).contains(&seen.served_share), "half should be hits");
        seen
    };
    let (mut voters, mut runs) = (Voters::join(world, node), Vec::new());
    let ours = || {
        let seen = voters.vote_during(node, seconds, || mixed(&node.url()));
        let rate = seen.rate;
        runs.push(seen);
        rate
    };
    let both = beside(bench, 5, ours, || paused(node, || mixed(nginx.url()).rate));
    let work =
        format!("narinfo, random over {outputs} outputs, half misses, {VOTES_A_SECOND} votes a second");
    let note = format!(", p99 {:.1} ms, {:.0} MB", median(&runs, |seen| seen.p99_ms), peak_mb(node));
    rates(&work, both, "/s", "nginx, a file for each output", &note);
}

/// Two signers that gossip each new build as they attest it.
struct Voters<'a> {
    world: &'a World,
    peer: MockPeer,
    logs: [MemoryLog; 2],
    votes: usize,
}

impl<'a> Voters<'a> {
    fn join(world: &'a World, node: &Node) -> Self {
        let (peer, logs) = (MockPeer::start("voters"), ["voter0", "voter1"].map(MemoryLog::named));
        logs.iter().for_each(|log| node.trust(&log.key()));
        peer.connect(node);
        Self { world, peer, logs, votes: 0 }
    }

    /// The node must store the votes about as fast as they come.
    fn vote_during(&mut self, node: &Node, seconds: usize, work: impl FnOnce() -> Load + Send) -> Load {
        let stored = || node.metric("attest_entries_stored_total") as usize;
        let (before, count) = (stored(), seconds * VOTES_A_SECOND);
        let news = Vec::from_iter((self.votes..self.votes + count).map(|vote| {
            let page = self.logs[vote % 2].append(&self.world.shape.entry(self.world.builds + vote / 2));
            (log_topic(page.signer()), encode(&News::Page(page)))
        }));
        self.votes += count;
        let seen = thread::scope(|scope| {
            let (start, working) = (Instant::now(), scope.spawn(work));
            for (vote, (topic, bytes)) in (0..).zip(&news) {
                let due = Duration::from_secs(vote) / VOTES_A_SECOND as u32;
                thread::sleep(due.saturating_sub(start.elapsed()));
                self.peer.gossip(topic, bytes);
            }
            working.join().ok().must("put load on the node")
        });
        let kept_up = stored() - before;
        if kept_up < count * 9 / 10 {
            eprintln!("the node had stored only {kept_up} of {count} votes when the load ended");
        }
        self.logs.iter().for_each(|log| self.peer.hold(log));
        self.peer.announce(node);
        await_entries(node, before + count);
        seen
    }
}

/// The files are as long as the node's answers. They share one signature, which saves half a minute.
fn files_for_each_output(world: &World) -> Nginx {
    let nginx = Nginx::serve_many(&world.net.path().join("nginx-many"));
    let signature = format!("Sig: newcomer0-cache:{}==\n", "A".repeat(86));
    for index in 0..world.builds {
        let Entry::Attestation(build) = world.shape.entry(index) else { continue };
        let rest = format!("Deriver: {}\n{signature}", build.build.drv.base_name());
        for info in build.outputs.iter().map(|output| output.info()) {
            let (digest, hash) = (info.path.digest(), info.nar_hash.to_string());
            let url = format!("nar/{digest}-{}.nar", hash.trim_start_matches("sha256:"));
            let text = [&NarInfo::unsigned(&info, &url).must("make a narinfo").to_bytes(), rest.as_bytes()];
            fs::write(nginx.root().join(format!("{digest}.narinfo")), text.concat()).must("write a narinfo");
        }
    }
    // Or the kernel would write them out during the measurements.
    rustix::fs::syncfs(fs::File::open(nginx.root()).must("open a folder")).must("sync the files");
    nginx
}

/// A node that is left alone surveys its logs, which would slow the baseline.
fn paused(node: &Node, baseline: impl FnOnce() -> f64) -> f64 {
    let pid = Pid::from_raw(node.pid() as i32).must("know the node's process");
    kill_process(pid, Signal::STOP).must("pause the node");
    let rate = baseline();
    kill_process(pid, Signal::CONT).must("resume the node");
    // It takes the pause for sleep, and answers once it has heard its peers.
    let absent = format!("{}.narinfo", "0".repeat(32));
    wait_until("the node answers", || node.try_get(&absent).is_some());
    rate
}

fn median(runs: &[Load], figure: fn(&Load) -> f64) -> f64 {
    quantile(runs.iter().map(figure).collect(), 0.5)
}
