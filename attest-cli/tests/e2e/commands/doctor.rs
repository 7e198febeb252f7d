//! `attest doctor` finds what is wrong, and its fixes fix it.

use std::fs;

use attest_testnet::{Node, run};

use crate::{fixtures::nodes::await_peer, net};

#[test]
fn following_the_doctors_fixes_makes_a_node_healthy() {
    let net = net();
    let (mut user, mut alice) = (net.node("user").init(), net.node("alice").builder().init());
    let other = format!("file://{}", net.path().display());
    user.store.configure(&format!("narinfo-cache-negative-ttl = 3600\nsubstituters = {other}"));
    user.attest(&["doctor"]).exits(1).prints(&other).prints("fix: start it with `attest node`");
    let found = complaints(&user);
    let checks: Vec<_> = found.iter().map(|(check, _)| check).collect();
    assert_eq!(checks, ["substituter", "cache key", "negative TTL", "other caches", "node", "quorum"]);

    for (_, fix) in found.iter().filter(|(_, fix)| fix.contains("nix.conf")) {
        user.store.configure(fix.split('`').nth(1).unwrap());
    }
    let [(check, fix), ..] = &complaints(&user)[..] else { panic!("all is well too soon") };
    assert_eq!(check, "fallback");
    user.store.configure(fix.split('`').nth(1).unwrap());
    user.start();
    user.employ(&alice);
    user.quorum(1);
    user.attest(&["doctor"]).exits(1).prints(alice.address()).prints("attest peer remove");
    alice.start();
    await_peer(&user, "alice");
    user.submit(&net.sample("words")).ok();
    user.attest(&["doctor"]).ok().prints("alice alone could fool this node");
    assert_eq!(complaints(&user).len(), 1);
    alice.attest(&["doctor"]).ok().prints("only builds");
}

#[test]
fn the_doctor_names_a_missing_nix_and_a_broken_file() {
    let user = net().node("user").init();
    run(user.command(&["doctor"]).env("PATH", "/nowhere")).exits(1).prints("install Nix");
    fs::write(user.home().join("policy.toml"), "quorom = 2\n").unwrap();
    user.attest(&["doctor"]).exits(1).prints("policy.toml, line 1").prints("did you mean `quorum`");
}

#[test]
fn the_doctor_tells_nixs_guess_that_it_is_offline_from_a_setting() {
    let (net, offline) = (net(), attest_testnet::Namespace::switch());
    let user = net.node("user").inside(&offline).init();
    user.store.configure(&format!("substituters = {}", user.url()));
    user.attest(&["doctor"]).prints(&format!("Nix asks {}", user.url()));
    user.store.configure("substitute = false");
    user.attest(&["doctor"]).prints("Nix asks no cache at all");
}

#[test]
fn the_doctor_names_a_full_disk() {
    let net = net();
    let disk = attest_testnet::Namespace::with_disk(&net.path().join("disk"), 1 << 20);
    let user = net.node("user").home(net.path().join("disk/home")).inside(&disk).init();
    let findings = user.attest(&["doctor", "--json"]).exits(1).json();
    let mut findings = findings["findings"].as_array().unwrap().iter();
    assert!(findings.any(|found| found["check"] == "disk" && found["severity"] == "problem"));
}

/// Each finding that is not `ok`, with its fix. This machine's own disk is left out.
fn complaints(node: &Node) -> Vec<(String, String)> {
    let report = node.attest(&["doctor", "--json"]).json();
    let all = report["findings"].as_array().unwrap().iter();
    all.filter(|found| found["severity"] != "ok" && found["check"] != "disk")
        .map(|found| (found["check"].as_str().unwrap().to_owned(), found["fix"].as_str().unwrap().to_owned()))
        .collect()
}
