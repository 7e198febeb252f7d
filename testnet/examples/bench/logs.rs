//! Millions of attestations: catching up, and growing tenfold.

use std::{
    cell::Cell,
    fs,
    hint::black_box,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use attest_testnet::{MemoryLog, Must, Nginx, Node};
use ed25519_dalek::{Signer, SigningKey};

use crate::{
    Bench,
    measure::{beside, cpu_seconds, disk_reads, files_under, load, peak_mb, quantile, rates, table_bytes},
    world::{PATIENCE, World, await_entries},
};

/// Signatures that one core checks in a second, with the key already parsed.
fn verify_rate(bench: &Bench) -> f64 {
    let (key, message) = (SigningKey::from_bytes(&[1; 32]), [0; 32]);
    let (signature, key, count) = (key.sign(&message), key.verifying_key(), bench.size(10_000, 10));
    let rate = |_| {
        let start = Instant::now();
        (0..count).for_each(|_| key.verify_strict(black_box(&message), &signature).must("verify"));
        count as f64 / start.elapsed().as_secs_f64()
    };
    quantile((0..7).map(rate).collect(), 0.5)
}

pub(crate) fn run(bench: &Bench) {
    let (mut world, attestations) = (World::new(bench), bench.size(1_000_000, 400));
    let mut source = world.net.node("source").init();
    source.start();
    world.grow(&source, attestations / 2);

    let mut catch_up = |round| {
        let mut node = world.net.node(&format!("newcomer{round}")).init();
        world.keys.iter().for_each(|key| node.trust(key));
        // Nothing else runs during the baseline.
        source.stop();
        let baseline = verify_rate(bench);
        [&mut source, &mut node].into_iter().for_each(Node::start);
        let start = Instant::now();
        node.peer(source.address());
        await_entries(&node, attestations);
        let (rate, each) =
            (attestations as f64 / start.elapsed().as_secs_f64(), |total: f64| total / attestations as f64);
        let (cpu, bytes) = (each(cpu_seconds(&node)) * 1e6, each(node.metric("attest_received_bytes_total")));
        let note = format!(", {:.0} MB; {cpu:.0} µs of CPU and {bytes:.0} bytes each", peak_mb(&node));
        (rate, baseline, note)
    };
    let mut runs: Vec<_> = (0..bench.size(3, 1)).map(&mut catch_up).collect();
    runs.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
    let (rate, baseline, note) = runs.swap_remove(runs.len() / 2);
    let work = format!("Catching up on {attestations} attestations");
    rates(&work, (rate, baseline), "/s", "`verify_strict` on one core", &note);
}

/// Catching up from a published log, beside the same from its signer's node.
pub(crate) fn files(bench: &Bench) {
    let (world, count, mut log) = (World::new(bench), bench.size(500_000, 400), MemoryLog::named("signer"));
    log.extend((0..count).map(|index| world.shape.entry(index).to_bytes().must("encode an entry")));
    let (mut signer, key) = (world.net.signer_of(&log), log.key());
    drop(log);
    let nginx = Nginx::serve_fast(&world.net.path().join("nginx"));
    // Stopped, so that its survey takes no time from the others.
    signer.stop();
    let publishing = crate::measure::seconds(signer.command(&["publish"]).arg(nginx.root()));
    let round = Cell::new(0);
    let catch_up = |from: &str, metric: &str, bytes: &mut f64| {
        let mut node = world.net.node(&format!("newcomer{}", round.replace(round.get() + 1))).init();
        node.trust(&key);
        node.start();
        let start = Instant::now();
        node.peer(from);
        await_entries(&node, count);
        *bytes = node.metric(metric) / count as f64;
        count as f64 / start.elapsed().as_secs_f64()
    };
    let (mut ours, mut theirs) = (0.0, 0.0);
    let from_peer = || {
        signer.start();
        let rate = catch_up(signer.address(), "attest_received_bytes_total", &mut theirs);
        signer.stop();
        rate
    };
    let both =
        beside(bench, 3, || catch_up(nginx.url(), "attest_log_file_bytes_total", &mut ours), from_peer);
    let note = format!(", {ours:.0} bytes each; published in {publishing:.0} s");
    rates(
        &format!("Catching up on {count} attestations from files"),
        both,
        "/s",
        &format!("a peer, {theirs:.0} bytes each"),
        &note,
    );
}

pub(crate) fn scale(bench: &Bench) {
    let (mut world, step) = (World::new(bench), bench.size(1_000_000, 40));
    let mut node = world.net.node("large").init();
    node.start();
    world.grow(&node, step / 2);
    let small = LookUps::after_restart(bench, &mut node, &world.sample(step / 2));
    let disk = |node: &Node| {
        node.attest(&["status", "--json"]).ok().json()["disk_bytes"].as_f64().must("read the size")
    };
    // The web page's survey lags behind, so it is measured here, where it can be waited for.
    let (cpu, start) = (cpu_seconds(&node), Instant::now());
    let unread = node.metric("attest_survey_lag_entries").max(1.0);
    while node.metric("attest_survey_lag_entries") > 0.0 {
        assert!(start.elapsed() < PATIENCE, "the survey hangs");
        thread::sleep(Duration::from_millis(500));
    }
    println!(
        "| {step} attestations with the web page's survey | {:.0} bytes each, without the journal; {:.0} µs of CPU to survey each | | |",
        table_bytes(&node) as f64 / step as f64,
        (cpu_seconds(&node) - cpu) * 1e6 / unread,
    );
    (1..bench.size(10, 2)).for_each(|_| world.grow(&node, step / 2));
    let (total, growing) = (2 * world.builds, peak_mb(&node));
    let large = LookUps::after_restart(bench, &mut node, &world.sample(step / 2));
    println!(
        "| {total} attestations | {:.0} MB, ready in {:.1} s, {:.0} bytes each | | |",
        growing.max(peak_mb(&node)),
        large.ready_seconds,
        disk(&node) / total as f64,
    );
    for (files, ours, theirs) in
        [("as found", large.found, small.found), ("just read", large.read, small.read)]
    {
        println!(
            "| A look-up among them, with the files {files} | {:.0} µs, {:.1} kB from the disk | among {step}: {:.0} µs, {:.1} kB | {:.2}× its time |",
            ours.micros,
            ours.disk_kb,
            theirs.micros,
            theirs.disk_kb,
            ours.micros / theirs.micros
        );
    }
}

/// A node's answers while its survey is under way. The kernel may have dropped the database's files from its
/// cache, and more of them the longer the node grew, so they are measured again after reading the files.
struct LookUps {
    ready_seconds: f64,
    found: LookUp,
    read: LookUp,
}

#[derive(Clone, Copy)]
struct LookUp {
    micros: f64,
    disk_kb: f64,
}

impl LookUps {
    fn after_restart(bench: &Bench, node: &mut Node, sample: &Path) -> Self {
        node.stop();
        let start = Instant::now();
        node.start();
        let ready_seconds = start.elapsed().as_secs_f64();
        let look_up = || {
            let (before, seconds) = (disk_reads(node), bench.size(3, 1));
            let rates =
                Vec::from_iter((0..bench.size(3, 1)).map(|_| load(&node.url(), sample, 1, seconds).rate));
            let disk_kb = (disk_reads(node) - before) / 1e3 / (rates.iter().sum::<f64>() * seconds as f64);
            LookUp { micros: 1e6 / quantile(rates, 0.5), disk_kb }
        };
        let found = look_up();
        files_under(node.home().join("data/db")).iter().for_each(|file| drop(fs::read(file)));
        Self { ready_seconds, found, read: look_up() }
    }
}
