//! The node as setup runs it: a service of the system or of the user, or a detached process.

use attest_testnet::{machine::HOME, wait_until};

use super::{SETUP, node_url, settings_files, substituters, use_cache};
use crate::net;

#[test]
fn after_setup_nix_installs_from_the_node_alone_and_after_undo_all_is_as_it_was() {
    let net = net();
    let machine = net.machine("laptop.example.org").systemd().sudo().boot();
    let words = net.sample("words");
    let cache = use_cache(&net, &machine, &words);
    let before = settings_files(&machine);

    let ran = machine.set_up();
    ran.ok().prints("a builder named laptop").prints("fallback = true");
    assert_eq!(ran.stdout.contains("Restart nix-daemon.service"), machine.has_systemd(), "{ran}");
    let url = node_url(&machine);
    assert_eq!(substituters(&machine), url);
    machine.install(&words.out).ok().says(&format!("from '{url}'"));
    let status = machine.attest(&["status", "--json"]).ok().json();
    assert!(
        status["serves_unconfirmed"] == true && status["signers"][0]["key"] == status["public_key"],
        "{status}"
    );
    assert!(
        status["addresses"]
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it.as_str().unwrap().starts_with("/ip4/127."))
    );
    machine.attest(&["doctor"]).ok().prints("its caches make a quorum").prints("builds run in it");

    // The own build and the cache are a quorum. A split package that differs needs a private store.
    let split = net
        .define(r#"mk "split" { outputs = [ "out" "dev" ]; } "echo > $out; head -c 9 /dev/urandom > $dev""#);
    machine.build(&split).ok();
    for package in [&words, &split] {
        machine.attest(&[&["submit"], &package.target()[..]].concat()).ok();
    }
    wait_until("words is accepted", || machine.attest(&["query", &words.out]).code == Some(0));
    wait_until("split is attested", || {
        machine.attest(&["query", &split.out, "--json"]).json()["results"][0]["votes"][0]["operator"]
            == "laptop"
    });

    let set_up = settings_files(&machine);
    machine.root(": > /var/log/sudo").ok();
    machine.set_up().ok().says("set up already");
    assert_eq!((settings_files(&machine), machine.root("cat /var/log/sudo").text()), (set_up, String::new()));
    if machine.has_systemd() {
        machine.user("sudo systemctl is-enabled attest; sudo systemctl stop attest").ok();
        machine.attest(&["doctor"]).exits(1).prints("sudo systemctl restart attest");
        machine.build(&net.sample("self")).ok();
        machine.set_up().ok();
        machine.attest(&["status"]).ok();
    }

    let undone = machine.attest(&["setup", "--undo", "--yes"]);
    if undone.ok().says("The home stays").stderr.contains("Restart the Nix daemon") {
        machine.restart_daemon();
    }
    assert_eq!(settings_files(&machine), before);
    machine.attest(&["status"]).fails().says("not running");
    machine.user("rm -r .local/share/attest/data/roots; nix-store --gc").ok();
    machine.install(&words.out).ok().says(cache.url());
    machine.attest(&["setup", "--undo"]).ok().says("nothing to undo");
}

#[test]
fn under_sudo_the_node_is_the_callers_and_as_root_it_is_roots() {
    let net = net();
    let machine = net.machine("laptop").systemd().sudo().boot();
    if !machine.has_users() {
        return eprintln!("note: only root can test what setup does as another user");
    }
    // As Nix's installer has it, since sudo has a PATH of its own.
    machine.root("mkdir -p /nix/var/nix/profiles; ln -s /opt/nix /nix/var/nix/profiles/default").ok();
    let (words, before) = (net.sample("words"), machine.root("cat /etc/nix/nix.conf").text());
    for flags in ["--no-service", ""] {
        machine.user(&format!("sudo {SETUP} --yes {flags}")).ok();
        machine.attest(&["doctor"]).prints("builds run in it");
        machine.attest(&["status"]).ok().prints("Nix 2.34");
    }
    machine.user("sudo attest setup --undo --yes").ok();
    assert_eq!(
        machine
            .root(&format!("find {HOME} ! -user alice; find /root -type f ! -path '/root/.cache/nix/*'"))
            .ok()
            .text(),
        ""
    );
    assert_eq!(machine.root("cat /etc/nix/nix.conf").text(), before);

    let _cache = use_cache(&net, &machine, &words);
    machine.root(&format!("{SETUP} --yes; attest status; test -d /root/.local/share/attest")).ok();
    machine.user(&format!("{SETUP} --yes")).exits(1).says("already set up for another home");
    machine.restart_daemon();
    machine.install(&words.out).ok();
}

#[test]
fn without_a_daemon_or_root_setup_uses_the_users_own_nix_conf_and_systemd() {
    let net = net();
    let machine = net.machine("laptop").systemd().boot();
    let words = net.sample("words");
    let _cache = use_cache(&net, &machine, &words);
    if machine.has_systemd() {
        machine.root("systemctl start user@1000").ok();
    }
    let before = settings_files(&machine);
    let user = |script: &str| {
        machine
            .user(&format!("export NIX_REMOTE={HOME}/store ATTEST_HOME='{HOME}/my $100% \"node\"'; {script}"))
    };
    user(&format!("{SETUP} --yes")).ok().says("ATTEST_HOME=");
    let url = format!("http://{}", user("attest id --json").ok().json()["http"].as_str().unwrap());
    user(&format!("nix-store --realise {} --max-jobs 0", words.out)).ok().says(&url);
    if machine.has_systemd() {
        user("systemctl --user is-active attest; grep -q fallback .config/nix/nix.conf").ok();
    }
    user("attest setup --undo --yes").ok();
    assert_eq!(settings_files(&machine), before);
    user("attest status").fails().says("not running");
}

#[test]
fn a_home_from_setup_listens_beyond_loopback_once_it_has_a_peer_there() {
    let net = net();
    let machine = net.machine("laptop").sudo().boot();
    machine.set_up().ok().says("no cache that the node can use").says("will not survive a reboot");
    // With the node stopped, nothing dials the peer.
    machine.attest(&["setup", "--undo", "--yes"]).ok();
    for (peer, listen) in [("127.0.0.9", "127.0.0.1"), ("192.0.2.7", "0.0.0.0")] {
        let invite = format!("quorum = 2\npeers = [\"/ip4/{peer}/tcp/7341\"]");
        machine.user(&format!("echo '{invite}' > invite; attest join --yes invite")).ok();
        machine
            .user("grep '^listen = .*quic' .local/share/attest/config.toml")
            .ok()
            .prints(&format!("/{listen}/udp"));
    }
}
