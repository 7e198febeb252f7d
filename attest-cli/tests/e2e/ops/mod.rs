//! Running a node for real.

mod daemon;
mod discovery;
mod doctor;
mod files;
mod hook;
mod joining;
mod machine;
mod nat;
mod nixos;
mod rebuild;
mod service;
mod setup;
mod stopped;

use std::{
    fs,
    path::{Path, PathBuf},
};

use attest_testnet::{Node, wait_until};
use serde_json::Value;

/// A file of this repository.
fn checkout(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(file)
}

/// Sets a list of strings in a node's `config.toml`.
fn set_list(node: &Node, setting: &str, values: &[&str]) {
    // JSON's list of strings is also TOML's.
    node.set(setting, "LIST");
    let file = node.home().join("config.toml");
    let text = fs::read_to_string(&file).unwrap();
    fs::write(file, text.replace("\"LIST\"", &serde_json::to_string(values).unwrap())).unwrap();
}

/// Each connected peer that has said who it is, as its name and address, sorted.
fn peers(node: &Node) -> Vec<(String, String)> {
    let status = node.attest(&["status", "--json"]).ok().json();
    let named = |peer: &Value| {
        let name = peer["key"].as_str()?.split(':').next()?;
        Some((name.to_owned(), peer["address"].as_str()?.to_owned()))
    };
    let mut peers: Vec<_> = status["peers"].as_array().unwrap().iter().filter_map(named).collect();
    peers.sort();
    peers
}

/// Waits until a node is connected to another, and returns at which address.
fn await_peer(node: &Node, name: &str) -> String {
    attest_testnet::wait_for(&format!("{} is connected to {name}", node.name()), || {
        peers(node).into_iter().find(|(found, _)| found == name).map(|(_, address)| address)
    })
}

fn jobs(node: &Node) -> Vec<Value> {
    node.attest(&["jobs", "--json"]).ok().json()["jobs"].as_array().unwrap().clone()
}

fn await_job(node: &Node, drv: &str, state: &str) {
    wait_until(&format!("{drv} is {state}"), || {
        jobs(node).iter().any(|job| job["drv"] == drv && job["state"] == state)
    });
}

fn own_entries(node: &Node) -> u64 {
    node.attest(&["status", "--json"]).ok().json()["own_entries"].as_u64().unwrap()
}
