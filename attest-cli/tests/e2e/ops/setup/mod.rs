//! `attest setup` and its undo, on machines of their own.

mod files;
mod refusals;
mod service;

use attest_testnet::{
    Net, Package, SignedCache,
    machine::{HOME, Machine},
};

const SETUP: &str = "attest setup --http-port=0 --peer-port=0";

/// A signed cache of a package, which is all that the machine's Nix asks.
fn use_cache(net: &Net, machine: &Machine, package: &Package) -> SignedCache {
    let cache = net.cache("public-1", &[package]);
    machine.configure(&cache.settings());
    cache
}

/// The name, kind, mode, owner and bytes of all that setup might touch outside the home.
fn settings_files(machine: &Machine) -> String {
    let find = format!("find /etc $(ls -d {HOME}/.config 2>/dev/null)");
    let script =
        format!("{find} -printf '%p %y %m %U %G %l\\n' | sort; {find} -type f -exec sha256sum {{}} + | sort");
    machine.root(&script).ok().text()
}

fn node_url(machine: &Machine) -> String {
    format!("http://{}", machine.attest(&["id", "--json"]).ok().json()["http"].as_str().unwrap())
}

fn substituters(machine: &Machine) -> String {
    machine.user("nix config show substituters").ok().text()
}
