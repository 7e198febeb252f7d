//! What setup makes of the `nix.conf` files that people have.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    thread,
};

use attest_testnet::wait_until;

use super::{SETUP, node_url, settings_files, substituters, use_cache};
use crate::net;

#[test]
fn a_linked_nix_conf_with_includes_and_the_users_own_are_overridden_and_restored() {
    let net = net();
    let machine = net.machine("laptop").sudo().boot();
    let words = net.sample("words");
    let (cache, unheard) = (net.cache("public-1", &[&words]), net.cache("users-1", &[]));
    let (url, key, users_key) = (cache.url(), cache.key(), unheard.key());
    machine
        .root(&format!(
            "cd /etc/nix; mv nix.conf real.conf; ln -s real.conf nix.conf; chmod 664 real.conf
             printf 'extra-substituters = {url}/?priority=7\\nextra-trusted-public-keys = {key}\\n' > more.conf
             printf 'include more.conf' >> nix.conf"
        ))
        .ok();
    let own = format!("substituters = {url} {}\nextra-trusted-public-keys = {users_key}", unheard.url());
    machine.user(&format!("mkdir -p .config/nix; echo '{own}' > .config/nix/nix.conf")).ok();
    let before = settings_files(&machine);

    machine
        .user(&format!("NIX_CONFIG='substituters = {url}' {SETUP}"))
        .exits(1)
        .says("NIX_CONFIG sets substituters");
    machine.set_up().ok().prints("/home/alice/.config/nix/nix.conf");
    assert_eq!(substituters(&machine), node_url(&machine));
    machine.install(&words.out).ok().says(&node_url(&machine));
    // The daemon ignored this user's own cache and key, so the node does too.
    let caches = machine.attest(&["trust", "show", "--json"]).ok().json()["caches"].take();
    assert!(caches[0]["url"] == url && caches[0]["priority"] == 7 && caches[1].is_null(), "{caches}");
    machine.set_up().ok().says("set up already");
    machine.attest(&["setup", "--undo", "--yes"]).ok();
    assert_eq!(settings_files(&machine), before);

    machine.set_up().ok();
    machine.configure("cores = 3");
    machine.attest(&["setup", "--undo", "--yes"]).ok();
    assert!(machine.root("cat /etc/nix/nix.conf").stdout.ends_with("\ninclude more.conf\ncores = 3\n"));
}

#[test]
fn caches_that_the_node_cannot_read_stay_in_nixs_list_and_one_that_is_down_is_added() {
    let net = net();
    let machine = net.machine("laptop").sudo().boot();
    let cache = net.cache("public-1", &[]);
    let key = cache.key();
    let down = format!("http://{}", TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
    let (private, with_password) = (wants_login(), cache.url().replace("//", "//me:hunter2@"));
    let generate =
        "cd /etc/nix; umask 077; nix-store --generate-binary-cache-key own-1 secret public; cat public";
    let own_key = machine.root(generate).ok().text();
    machine.configure(&format!(
        "substituters = file:///tmp/cache {private} {down} {with_password} {}\nsecret-key-files = /etc/nix/secret\n\
         trusted-public-keys = {key} {own_key}\ndownload-attempts = 1",
        cache.url()
    ));

    let ran = machine.set_up();
    ran.ok().says("only HTTP").says("wants a login").says("does not answer now").says("secret-key-files");
    assert!(!ran.stdout.contains("hunter2") && !ran.stderr.contains("hunter2"), "{ran}");
    assert_eq!(
        substituters(&machine),
        format!("{} file:///tmp/cache {private} {with_password}", node_url(&machine))
    );
    machine.user("nix config show trusted-public-keys").ok().prints(key).prints(&own_key);
    let caches = machine.attest(&["trust", "show", "--json"]).ok().json()["caches"].take();
    let rows = Vec::from_iter(
        caches.as_array().unwrap().iter().map(|it| [&it["url"], &it["key"]].map(|it| it.as_str().unwrap())),
    );
    assert_eq!(rows, [[cache.url(), key], [&down, key]]);
    machine.set_up().ok().says("set up already");
}

#[test]
fn a_missing_nix_conf_is_made_in_nix_conf_dir_and_removed_with_its_folders() {
    let net = net();
    let machine = net.machine("laptop").boot();
    // Nix's default is the public cache, which a test must not ask. The user's own file keeps it from
    // Nix, and a wrapper keeps it from setup.
    let stand_in = r#"#!/bin/sh
        /opt/nix/bin/nix "$@" | sed '/^substituters/s|https://[^ ]*||'"#;
    std::fs::write(machine.real("/tmp/nix"), stand_in).unwrap();
    machine
        .user("mkdir -p bin .config/nix; install /tmp/nix bin; echo substituters = > .config/nix/nix.conf")
        .ok();
    let user = |script: &str| {
        machine.user(&format!(
            "export PATH=$HOME/bin:$PATH NIX_CONF_DIR=$HOME/a/b NIX_REMOTE=$HOME/store; {script}"
        ))
    };
    assert_eq!(
        user("NIX_USER_CONF_FILES= nix --extra-experimental-features nix-command show-config | grep ^subs.*= | grep -c http")
            .text(),
        "0"
    );
    user(&format!("{SETUP} --yes --no-service; grep fallback a/b/nix.conf")).ok();
    user("attest setup --undo --yes; test ! -e a").ok();
}

#[test]
fn undo_works_after_setup_was_killed_at_any_of_its_calls_to_sudo() {
    let net = net();
    let machine = net.machine("laptop").systemd().sudo().boot();
    let _cache = use_cache(&net, &machine, &net.sample("words"));
    let before = settings_files(&machine);
    // This sudo does its work, and at the chosen call then kills setup.
    let sudo = r#"#!/bin/sh
        /usr/local/bin/sudo "$@" || exit
        [ "$(grep -c '^\(true\|sh\|systemctl\)' /var/log/sudo)" != "$CALL" ] || kill -9 $PPID"#;
    std::fs::write(machine.real("/tmp/sudo"), sudo).unwrap();
    machine.user("mkdir bin; install /tmp/sudo bin").ok();
    for call in 1.. {
        let ran = machine.user(&format!(": > /var/log/sudo; CALL={call} PATH=$HOME/bin:$PATH {SETUP} --yes"));
        machine.attest(&["setup", "--undo", "--yes"]).ok();
        assert_eq!(settings_files(&machine), before, "after call {call}");
        wait_until("the node has ended", || machine.attest(&["status"]).code != Some(0));
        if ran.code == Some(0) {
            return assert!(call > 2 || !machine.has_users());
        }
        assert!(call < 20, "{ran}");
    }
}

/// A server that answers all with 401.
fn wants_login() -> String {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", server.local_addr().unwrap());
    thread::spawn(move || {
        for mut client in server.incoming().flatten() {
            BufReader::new(&client).lines().map_while(Result::ok).find(String::is_empty);
            let _ = client
                .write_all(b"HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
        }
    });
    url
}
