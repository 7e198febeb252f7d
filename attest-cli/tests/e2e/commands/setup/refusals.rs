//! Setup asks first, and where it cannot go on it leaves things as they were.

use std::net::TcpListener;

use super::{SETUP, settings_files, use_cache};
use crate::net;

#[test]
fn setup_shows_its_changes_asks_whose_each_cache_is_and_does_nothing_without_a_yes() {
    let net = net();
    let machine = net.machine("laptop").sudo().boot();
    let cache = use_cache(&net, &machine, &net.sample("words"));
    let before = settings_files(&machine);
    // `script` gives it a terminal.
    let answer = |lines: &str| machine.user(&format!("printf '{lines}' | script -qec '{SETUP}' /dev/null"));
    machine.user(SETUP).exits(1).prints(cache.url()).prints("/etc/nix/nix.conf").says("--yes");
    answer("\\nn\\n").exits(1).prints("Who uploads to public-1").prints("nothing was changed");
    machine.user(&format!("{SETUP} --yes --name 'a b'")).exits(1).says("name cannot be used");
    machine
        .user(&format!("{SETUP} --yes --nix-store ssh://far"))
        .exits(1)
        .says("not a store on this machine");
    machine.user("test ! -e .local/share/attest; test ! -s /var/log/sudo").ok();
    assert_eq!(settings_files(&machine), before);

    answer("bob\\ny\\n").ok();
    assert_eq!(machine.attest(&["trust", "show", "--json"]).ok().json()["caches"][0]["operator"], "bob");
    machine.attest(&["setup", "--undo"]).exits(1).prints("Take out of /etc/nix/nix.conf");
    machine.attest(&["status"]).ok();
    machine.user("echo '{\"version\": 2}' > .local/share/attest/setup.json").ok();
    machine.attest(&["setup", "--undo", "--yes"]).refuses(&["newer attest"]);
}

#[test]
fn a_user_who_cannot_become_root_is_told_so_and_nothing_changes() {
    let net = net();
    let machine = net.machine("laptop").boot();
    machine.root("chmod a-w /etc/nix/nix.conf").ok();
    let before = settings_files(&machine);
    machine.set_up().exits(1).says("this needs root").says("nothing was changed");
    machine.user("test ! -e .local/share/attest").ok();
    assert_eq!(settings_files(&machine), before);
}

#[test]
fn a_home_is_adopted_with_each_edit_shown_and_put_back_if_its_node_does_not_start() {
    let net = net();
    let (plain, full) = (net.machine("plain").sudo(), net.machine("full").systemd().sudo());
    for machine in [plain.boot(), full.boot()] {
        let taken = TcpListener::bind("127.0.0.1:0").unwrap();
        let http = taken.local_addr().unwrap();
        let home = "cat .local/share/attest/*.toml";
        machine
            .user(&format!(
                "attest init --name old --http {http} --listen /ip4/127.0.0.1/tcp/0; attest trust quorum 3"
            ))
            .ok();
        let before = (settings_files(&machine), machine.user(home).text());

        machine.set_up().exits(1).says("did not start").says("taken back");
        assert_eq!((settings_files(&machine), machine.user(home).text()), before);

        drop(taken);
        machine.set_up().ok().prints("builder.enabled = true").prints("own builds").prints("laxer than now");
        machine.user(home).prints("quorum = 3");
        machine.user(r#"sed -i 's/"serve"/"refuse"/' .local/share/attest/policy.toml"#).ok();
        machine.set_up().ok().says("set up already");
    }
}

#[test]
fn setup_takes_other_ports_if_the_usual_ones_are_in_use() {
    let net = net();
    let machine = net.machine("laptop").boot();
    // If they cannot be bound, something else has them, which does as well.
    let _taken = [7340, 7341].map(|port| TcpListener::bind(("127.0.0.1", port)));
    let shown = machine.attest(&["setup"]).exits(1).prints("Nix reaches it at").text();
    assert!(!shown.contains(":7340") && !shown.contains("/7341"), "{shown}");
    machine.attest(&["setup", "--http-port", "7340"]).refuses(&["port 7340"]);
}
