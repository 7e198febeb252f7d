//! The intensional store, mirrors, and the two caches.

mod build;
mod caches;
mod cas_paths;
mod floating;
mod gc;
mod mirrors;
mod patching;

use attest_testnet::{Net, Node, Package};
use serde_json::Value;

/// A user who needs the one builder's vote.
fn pair(net: &Net) -> (Node, Node) {
    let (user, [builder]) = net.cluster();
    user.quorum(1);
    (user, builder)
}

/// `length` packages, each referring to itself and to the one before. `flag` changes the first
/// one's derivation and not its contents; `word` changes its contents.
fn chain(net: &Net, length: usize, flag: &str, word: &str) -> Package {
    net.define(&format!(
        r#"builtins.foldl'
            (below: n: mk "link-${{toString n}}" {{ }} "mkdir $out; echo ${{below}} $out > $out/refs; head -c 20000 /dev/zero > $out/bulk")
            (mk "link-1" {{ flag = "{flag}"; }} "mkdir $out; echo {word} $out > $out/word")
            (builtins.genList (n: n + 2) {})"#,
        length - 1
    ))
}

fn build(node: &Node, package: &Package, flags: &[&str]) -> Value {
    node.attest(&[&["build", "--json"], &package.target()[..], flags].concat()).ok().json()
}

fn strings(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|item| item.as_str().unwrap()).collect()
}

fn out(built: &Value) -> &str {
    built["outputs"]["out"].as_str().unwrap()
}

fn accepted_cas(node: &Node, out: &str) -> String {
    node.await_status(out, "accepted")["cas"].as_str().unwrap().to_owned()
}

fn downloads(node: &Node) -> f64 {
    node.metric("attest_nars_total{source=\"peer\"}") + node.metric("attest_nars_total{source=\"mirror\"}")
}
