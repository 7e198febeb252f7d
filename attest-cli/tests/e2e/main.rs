//! What attest promises, checked from outside with real processes, real Nix and real sockets.

#![expect(clippy::panic, clippy::unwrap_used, reason = "the helpers of tests fail as tests do")]

mod binary_cache;
mod builder;
mod commands;
mod fixtures;
mod limits;
mod logs;
mod machine;
mod nars;
mod network;
mod operators;
mod releases;
mod system;
mod verdicts;
mod web;

use std::{collections::BTreeMap, path::Path, process::Command};

use attest_testnet::{
    Net, Node,
    machine::{HOME, Machine},
    run,
};
use serde_json::Value;

fn net() -> Net {
    Net::new(env!("CARGO_BIN_EXE_attest"))
}

/// A running node for which one vote is enough.
fn easy_user(net: &Net, name: &str) -> Node {
    let mut user = net.node(name).init();
    user.quorum(1);
    user.start();
    user
}

/// A running builder that counts its own votes, with the default quorum of two.
fn lone_builder(net: &Net, name: &str) -> Node {
    let mut node = net.node(name).builder().init();
    node.trust(node.key());
    node.start();
    node
}

/// The result of each path in the JSON of `attest check`, by its name.
fn findings(report: &Value) -> BTreeMap<&str, &str> {
    let paths = report["paths"].as_array().unwrap().iter();
    paths.map(|it| (&it["path"].as_str().unwrap()[44..], it["result"].as_str().unwrap())).collect()
}

/// Another process makes the copy. A file that this one writes may still be open in a child of
/// another test, and then cannot be run.
fn install_program(from: &Path, to: &Path) {
    run(Command::new("install").args([from, to])).ok();
}

/// One field of every vote in a result, sorted.
fn votes(result: &Value, field: &str) -> Vec<String> {
    let all = result["votes"].as_array().unwrap().iter();
    let mut values: Vec<_> = all.map(|vote| vote[field].as_str().unwrap().to_owned()).collect();
    values.sort();
    values
}

/// The name, kind, mode, owner and bytes of all that setup might touch outside the home.
fn settings_files(machine: &Machine) -> String {
    let find = format!("find /etc $(ls -d {HOME}/.config 2>/dev/null)");
    let script =
        format!("{find} -printf '%p %y %m %U %G %l\\n' | sort; {find} -type f -exec sha256sum {{}} + | sort");
    machine.root(&script).ok().text()
}

fn signal(name: &str, pid: u32) {
    run(Command::new("sh").args(["-c", &format!("kill -{name} {pid}")])).ok();
}
