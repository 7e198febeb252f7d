//! A farm's rate, with builds that sleep, so that the machines need not share this one's cores.

use std::{
    thread,
    time::{Duration, Instant},
};

use attest_testnet::{Must, NixVersion, farm::Farm, wait_until};

use crate::{Bench, measure::rates};

const SLOTS: usize = 2;

pub(crate) fn run(bench: &Bench) {
    let (net, count, seconds) = (bench.net(), bench.size(60, 2), bench.size(4, 0));
    let farm = Farm::new(&net);
    let machines = [2, 3, 4].map(|number| farm.machine(number, NixVersion::Current));
    let rate = |size: usize| {
        let lines = Vec::from_iter(machines[..size].iter().map(|it| it.line(SLOTS, "-")));
        let mut node = farm.builder(&format!("of{size}"), NixVersion::Current, &lines);
        let parts = net.define(&format!(
            r#"mk "all" {{ parts = builtins.genList (n: mk "part-{size}-${{toString n}}" {{ }} "sleep {seconds}; echo > $out") {count}; }} """#
        ));
        node.store.instantiate(&parts);
        let drvs = node.store.nix_store(&["--query", "--references", &parts.drv]).ok().text();
        node.start();
        let status = || node.attest(&["status", "--json"]).ok().json();
        let is_ready = || {
            status()["builder"]["machines"]
                .as_array()
                .must("find the machines")
                .iter()
                .all(|it| it["ready"] == true)
        };
        wait_until("the machines are ready", is_ready);
        let start = Instant::now();
        node.attest(&Vec::from_iter(
            ["rebuild"].into_iter().chain(drvs.lines().filter(|it| it.ends_with(".drv"))),
        ))
        .ok();
        for entries in 1..=count {
            wait_until("another is attested", || {
                thread::sleep(Duration::from_millis(50));
                status()["own_entries"].as_u64() >= Some(entries as u64)
            });
        }
        count as f64 * 60.0 / start.elapsed().as_secs_f64()
    };
    let work = format!("Attesting {count} builds of {seconds} s on three machines, each with {SLOTS} slots");
    rates(&work, (rate(3), rate(1)), "a minute", "one such machine", "");
}
