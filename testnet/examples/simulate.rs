//! The simulator's long run: `cargo run --release --example simulate -- [SEEDS [NODES [FIRST]]]`.
//!
//! Runs 1,000 seeds from 0 unless told otherwise, on networks of up to 1,000 nodes.

use std::process::ExitCode;

use attest_testnet::sim::{Report, Simulation};

/// Seeds in one sweep from the smallest network to the largest.
const SWEEP: u64 = 50;

fn main() -> ExitCode {
    let numbers: Result<Vec<u32>, _> = std::env::args().skip(1).map(|text| text.parse()).collect();
    let Some(numbers) = numbers.ok().filter(|numbers| numbers.len() <= 3 && !numbers.starts_with(&[0]))
    else {
        eprintln!("usage: simulate [SEEDS [NODES [FIRST]]]");
        return ExitCode::from(2);
    };
    let number = |at: usize, default| u64::from(numbers.get(at).copied().unwrap_or(default));
    let (seeds, most, first) = (number(0, 1000), number(1, 1000), number(2, 0));

    let (mut reports, mut largest) = (Vec::new(), 0);
    for seed in first..first + seeds {
        let nodes = size(seed, most);
        largest = largest.max(nodes);
        match Simulation::new(seed, nodes).run() {
            Ok(report) => reports.push(report),
            Err(violation) => {
                eprintln!(
                    "seed {seed}, {nodes} nodes: {violation}; repeat it with `simulate 1 {most} {seed}`"
                );
                return ExitCode::FAILURE;
            }
        }
        if (seed + 1) % SWEEP == 0 {
            eprintln!("{} of {seeds} seeds", reports.len());
        }
    }

    let total = |field: fn(&Report) -> u64| reports.iter().map(field).sum::<u64>();
    let mut settled: Vec<u64> = reports.iter().map(|report| report.settled_after).collect();
    settled.sort_unstable();
    println!("{seeds} seeds, up to {largest} nodes: every promise held");
    println!("messages     {} sent, {} lost", total(|it| it.messages), total(|it| it.lost));
    println!("faults       {} crashes, {} partitions", total(|it| it.crashes), total(|it| it.partitions));
    println!(
        "lies         {} forgeries refused, {} forks convicted",
        total(|it| it.refused),
        total(|it| it.forks)
    );
    println!(
        "staleness    {} restores, {} slow links, {} logs set aside",
        total(|it| it.restores),
        total(|it| it.slow_links),
        total(|it| it.set_aside)
    );
    let (median, slowest) = (settled[settled.len() / 2], settled[settled.len() - 1]);
    println!("convergence  median {median} s, slowest {slowest} s after healing, in simulated time");
    ExitCode::SUCCESS
}

/// Most networks are small, because those try the most orderings for the time spent.
fn size(seed: u64, most: u64) -> usize {
    let fewest = Simulation::FEWEST_NODES as f64;
    let step = (seed % SWEEP) as f64 / (SWEEP - 1) as f64;
    (fewest * (most as f64 / fewest).max(1.0).powf(step * step)).round() as usize
}
