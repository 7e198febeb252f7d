//! `attest setup` and its undo, on machines of their own.

mod files;
mod nixos;
mod refusals;
mod service;

use attest_testnet::{Net, Package, SignedCache, machine::Machine};

use crate::settings_files;

const SETUP: &str = "attest setup --http-port=0 --peer-port=0";

/// A signed cache of a package, which is all that the machine's Nix asks.
fn use_cache(net: &Net, machine: &Machine, package: &Package) -> SignedCache {
    let cache = net.cache("public-1", &[package]);
    machine.configure(&cache.settings());
    cache
}

fn node_url(machine: &Machine) -> String {
    format!("http://{}", machine.attest(&["id", "--json"]).ok().json()["http"].as_str().unwrap())
}

fn substituters(machine: &Machine) -> String {
    machine.user("nix config show substituters").ok().text()
}
