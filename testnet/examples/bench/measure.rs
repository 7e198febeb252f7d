//! Timing, memory, load, and the rows of the table.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Instant,
};

use attest_testnet::{Must, Node, Usage};

use crate::Bench;

/// Seconds that a command takes. It must succeed.
pub(crate) fn seconds(command: &mut Command) -> f64 {
    let start = Instant::now();
    let ended = command.stdin(Stdio::null()).stdout(Stdio::null()).output().must("start a command");
    assert!(ended.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&ended.stderr));
    start.elapsed().as_secs_f64()
}

/// The medians of two measurements that take turns, after a round that warms both.
pub(crate) fn beside(
    bench: &Bench,
    runs: usize,
    mut ours: impl FnMut() -> f64,
    mut theirs: impl FnMut() -> f64,
) -> (f64, f64) {
    let rounds = (0..=bench.size(runs, 0)).map(|_| (ours(), theirs()));
    let (ours, theirs) = rounds.skip(usize::from(!bench.tiny)).unzip();
    (quantile(ours, 0.5), quantile(theirs, 0.5))
}

pub(crate) fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() as f64 * share) as usize).min(values.len() - 1)]
}

pub(crate) fn times(work: &str, (ours, theirs): (f64, f64), baseline: &str, note: &str) {
    let show = |seconds: f64| {
        if seconds < 1.0 { format!("{:.1} ms", seconds * 1e3) } else { format!("{seconds:.2} s") }
    };
    println!(
        "| {work} | {}{note} | {baseline}: {} | {:.digits$}× its time |",
        show(ours),
        show(theirs),
        ours / theirs,
        digits = if ours / theirs < 0.05 { 3 } else { 2 }
    );
}

pub(crate) fn rates(work: &str, (ours, theirs): (f64, f64), unit: &str, baseline: &str, note: &str) {
    println!(
        "| {work} | {ours:.0} {unit}{note} | {baseline}: {theirs:.0} {unit} | {:.2}× its rate |",
        ours / theirs
    );
}

/// The most memory that a node has had, in MB.
pub(crate) fn peak_mb(node: &Node) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid())).must("read a node's status");
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok());
    peak.must("find a node's peak memory") * 1024.0 / 1e6
}

/// The size of a node's database without its journal, which comes and goes.
pub(crate) fn table_bytes(node: &Node) -> u64 {
    let files = files_under(node.home().join("data/db/keyspaces"));
    files.iter().map(|file| file.metadata().map_or(0, |it| it.len())).sum()
}

/// A running node may remove any of them before it is opened.
pub(crate) fn files_under(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(files) => files.flatten().flat_map(|file| files_under(file.path())).collect(),
        Err(_) => vec![path],
    }
}

/// The bytes that a node has read from the disk, and not from the kernel's cache.
pub(crate) fn disk_reads(node: &Node) -> f64 {
    let counts = fs::read_to_string(format!("/proc/{}/io", node.pid())).must("read a node's counts");
    let read = counts.lines().find_map(|line| line.strip_prefix("read_bytes: ")?.parse().ok());
    read.must("find what a node has read")
}

/// The processor time that a node has used.
pub(crate) fn cpu_seconds(node: &Node) -> f64 {
    let usage = Usage::of(node.pid()).must("read a node's times");
    usage.user_seconds + usage.system_seconds
}

/// What `wrk` saw.
pub(crate) struct Load {
    pub rate: f64,
    pub p99_ms: f64,
    pub served_share: f64,
}

/// Asks for uniformly random narinfos down some connections. `digests` is a file of hash parts, end to end.
pub(crate) fn load(url: &str, digests: &Path, connections: usize, seconds: usize) -> Load {
    let script = digests.with_extension("lua");
    let lua = format!(
        r#"local all = io.open("{}"):read("*a")
        math.randomseed(os.time())
        if #all == 32 then wrk.path = "/" .. all .. ".narinfo" else
          request = function()
            local at = 32 * math.random(#all / 32)
            return "GET /" .. all:sub(at - 31, at) .. ".narinfo HTTP/1.1\r\nHost: localhost\r\n\r\n"
          end
        end
        done = function(run, latency)
          print("seen", run.requests / run.duration * 1e6, latency:percentile(99) / 1e3, 1 - run.errors.status / run.requests)
        end"#,
        digests.display()
    );
    fs::write(&script, lua).must("write wrk's script");
    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", &format!("-c{connections}"), &format!("-d{seconds}s"), "-s"]).arg(&script).arg(url);
    let report = String::from_utf8_lossy(&wrk.output().must("run wrk").stdout).into_owned();
    let seen = report.lines().find_map(|line| line.strip_prefix("seen")).must("read wrk's report");
    let seen: Vec<f64> = seen.split_whitespace().map(|figure| figure.parse().must("read a figure")).collect();
    Load { rate: seen[0], p99_ms: seen[1], served_share: seen[2] }
}
