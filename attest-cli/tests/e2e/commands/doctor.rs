//! `attest doctor` finds what is wrong, and its fixes fix it.

use std::fs;

use attest_testnet::{Node, Running, WebServer, run, wait_until};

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

#[test]
fn the_doctor_sees_a_proxy_between_nix_and_the_node() {
    let net = net();
    let (user, proxy) = (crate::easy_user(&net, "user"), WebServer::start(|_| (404, Vec::new(), Vec::new())));
    user.store.configure(&format!(
        "substituters = {}\ntrusted-public-keys = {}",
        user.url(),
        user.cache_key()
    ));
    user.attest(&["doctor"]).prints("Nix has installed a test path");
    run(user.command(&["doctor"]).env("http_proxy", proxy.url()))
        .exits(1)
        .prints("proxy in `http_proxy`")
        .prints("no_proxy");
}

#[test]
fn the_doctor_sees_what_a_daemon_ignores_has_not_read_or_cannot_be_asked() {
    let net = net();
    let machine = net.machine("laptop").boot();
    let lines =
        machine.user("attest init --name a --http 127.0.0.1:0 --listen /ip4/127.0.0.1/tcp/0").ok().text();
    let _node = Running::start(machine.command("attest").arg("node"));
    wait_until("the node runs", || machine.attest(&["status"]).code == Some(0));
    let doctor = || machine.attest(&["doctor"]);

    machine.user(&format!("mkdir -p .config/nix; cat > .config/nix/nix.conf <<'END'\n{lines}\nEND")).ok();
    doctor().exits(1).prints("does not trust this user").prints("Nix does not ask this node");
    machine
        .root(&format!("rm /home/alice/.config/nix/nix.conf; cat >> /etc/nix/nix.conf <<'END'\n{lines}\nEND"))
        .ok();
    doctor().exits(1).prints("do not reach").prints("restart it");
    machine.restart_daemon();
    doctor().prints("Nix has installed a test path");
    machine.root("rm /nix/var/nix/daemon-socket/socket").ok();
    doctor().exits(1).prints("it is out of reach");
}

#[test]
fn without_nix_in_the_root_folder_the_users_own_store_is_found() {
    let net = net();
    let (machine, words) = (net.machine("laptop").boot(), net.sample("words"));
    machine.root("rm -rf /nix").ok();
    let user = |script: &str| machine.user(&format!("unset NIX_REMOTE; {script}"));
    user(&format!("nix-build {} -A words --no-out-link", words.file)).ok();
    user(&format!("attest cas {0}; attest check {0}", words.out)).ok().prints("reproduced");
}

/// Each finding that is not `ok`, with its fix. This machine's own disk is left out.
fn complaints(node: &Node) -> Vec<(String, String)> {
    let report = node.attest(&["doctor", "--json"]).json();
    let all = report["findings"].as_array().unwrap().iter();
    all.filter(|found| found["severity"] != "ok" && found["check"] != "disk")
        .map(|found| (found["check"].as_str().unwrap().to_owned(), found["fix"].as_str().unwrap().to_owned()))
        .collect()
}
