//! Runs attest beside each baseline, and prints medians and ratios. `scripts/bench` builds and starts this.

mod builder;
mod commands;
mod farm;
mod flakes;
mod gossip;
mod hashing;
mod idle;
mod laptop;
mod logs;
mod measure;
mod mirror;
mod narinfo;
mod shape;
mod sizes;
mod transfer;
mod world;
mod year;

use std::{env, path::PathBuf, process::ExitCode};

const USAGE: &str = "usage: scripts/bench [--tiny] [--shape FOLDER] [ROW...]

  --tiny   a size that only shows that the benchmarks run
  --shape  a folder with the .drv files of one real closure, after which attestations are shaped;
           the rows logs, narinfo, files, scale, year, gossip and idle need it
  ROW      by default all of these:";

/// What every row needs to know.
struct Bench {
    attest: PathBuf,
    shape: Option<PathBuf>,
    tiny: bool,
}

type Row = (&'static str, fn(&Bench));

const ROWS: &[Row] = &[
    ("hashing", hashing::run),
    ("nar", transfer::large_nar),
    ("install", transfer::install),
    ("mirror-system", mirror::closure::system),
    ("mirror-paths", mirror::closure::paths),
    ("mirror-nar", mirror::large_nar::run),
    ("patching", transfer::patching),
    ("commands", commands::run),
    ("sizes", sizes::run),
    ("chain", builder::chain),
    ("system", builder::system),
    ("requests", builder::requests),
    ("references", builder::references),
    ("flakes", flakes::run),
    ("gossip", gossip::run),
    ("idle", idle::run),
    ("logs", logs::run),
    ("narinfo", narinfo::run),
    ("files", logs::files),
    ("year", year::run),
    ("farm", farm::run),
    ("scale", logs::scale),
];

fn main() -> ExitCode {
    let (mut bench, mut wanted) = (Bench { attest: PathBuf::new(), shape: None, tiny: false }, Vec::new());
    let mut args = env::args().skip(1);
    while let Some(arg) = args.next() {
        match arg.as_str() {
            "--tiny" => bench.tiny = true,
            "--attest" => bench.attest = args.next().unwrap_or_default().into(),
            "--shape" => bench.shape = args.next().map(PathBuf::from),
            row if ROWS.iter().any(|(name, _)| *name == row) => wanted.push(arg),
            _ => return usage(),
        }
    }
    let rows: Vec<_> =
        ROWS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|row| row == name)).collect();
    let shaped = rows
        .iter()
        .any(|(name, _)| ["logs", "narinfo", "files", "scale", "year", "gossip", "idle"].contains(name));
    if !bench.attest.is_file() || (shaped && bench.shape.is_none()) {
        return usage();
    }
    println!("| Work | attest | Baseline | Ratio |\n|---|---|---|---|");
    rows.into_iter().for_each(|(_, run)| run(&bench));
    ExitCode::SUCCESS
}

fn usage() -> ExitCode {
    eprintln!("{USAGE} {}", Vec::from_iter(ROWS.iter().map(|(name, _)| *name)).join(", "));
    ExitCode::from(2)
}

impl Bench {
    fn net(&self) -> attest_testnet::Net {
        attest_testnet::Net::new(&self.attest)
    }

    fn size(&self, full: usize, tiny: usize) -> usize {
        if self.tiny { tiny } else { full }
    }
}
