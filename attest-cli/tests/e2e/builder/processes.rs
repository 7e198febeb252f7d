//! A builder starts Nix for a request, and not for each of its derivations.

use std::fs;

use attest_testnet::{Net, NixVersion, Node, Package, Running, run, wait_until};

use crate::{install_program, net};

const LINKS: usize = 12;

#[test]
fn a_chain_takes_fewer_nix_processes_than_it_has_derivations_and_its_outputs_are_rooted() {
    let net = net();
    let top = chain(&net);
    for version in [NixVersion::Reference, NixVersion::Older, NixVersion::Current] {
        let mut node = spied_on(&net, version, "");
        assert_eq!(attest(&mut node, &top), 0, "with {version:?}");
        assert_eq!(collected(&node), 0);
    }
}

#[test]
fn through_a_daemon_only_an_old_nix_is_started_for_each_build() {
    let net = net();
    let top = chain(&net);
    for (version, builds) in
        [(NixVersion::Reference, LINKS), (NixVersion::Older, 0), (NixVersion::Current, 0)]
    {
        let mut node = spied_on(&net, version, "");
        let (socket, mut daemon) = (node.store.folder().join("socket"), node.store.command("nix-daemon"));
        daemon.env("NIX_STATE_DIR", node.store.folder().join("state")).env("NIX_REMOTE", node.store.uri());
        let _daemon = Running::start(daemon.env("NIX_DAEMON_SOCKET_PATH", &socket));
        wait_until("the daemon listens", || socket.exists());
        node.set("nix.store", format!("unix://{}?root={}", socket.display(), node.store.uri()));
        // The probe of the sandbox takes two.
        assert_eq!(attest(&mut node, &top), builds + 2, "with {version:?}");
        assert_eq!(collected(&node), 0);
    }
}

#[test]
fn a_builder_whose_nix_gives_no_session_starts_it_for_each_step() {
    let net = net();
    let mut node = spied_on(&net, NixVersion::Current, "nix-daemon");
    assert!(attest(&mut node, &chain(&net)) > LINKS);
    assert_eq!(collected(&node), 0);
}

/// No output refers to another, so each needs a root of its own.
fn chain(net: &Net) -> Package {
    net.define(&format!(
        r#"builtins.foldl' (below: n: mk "link" {{ inherit below; outputs = [ "out" "dev" ]; }} "echo > $out; echo > $dev")
            "" (builtins.genList (n: n) {LINKS})"#
    ))
}

/// A builder that notes each of Nix's programs that it starts. The one that is `broken` fails at once.
fn spied_on(net: &Net, version: NixVersion, broken: &str) -> Node {
    let mut node = net.node(&format!("{version:?}").to_lowercase()).builder().nix(version).init();
    let (spies, calls) = (node.store.folder().join("spies"), node.store.folder().join("calls"));
    let path = run(node.store.command("printenv").arg("PATH")).ok().text();
    fs::create_dir(&spies).unwrap();
    for program in ["nix", "nix-store", "nix-instantiate", "nix-daemon"] {
        let real = if program == broken { "false" } else { program };
        let script =
            format!("#!/bin/sh\necho {program} >> {}\nPATH='{path}' exec {real} \"$@\"\n", calls.display());
        fs::write(spies.join("draft"), script).unwrap();
        install_program(&spies.join("draft"), &spies.join(program));
    }
    node.set_variables(&[("PATH", &format!("{}:{path}", spies.display()))]);
    node.trust(node.key());
    node.quorum(1);
    node
}

/// Returns how many Nix processes it took that were no sessions.
fn attest(node: &mut Node, top: &Package) -> usize {
    let calls = node.store.folder().join("calls");
    node.store.instantiate(top);
    node.start();
    fs::write(&calls, "").unwrap();
    node.attest(&["submit", &top.drv, "--closure", "--wait"]).ok();
    let calls = fs::read_to_string(calls).unwrap();
    let sessions = calls.matches("nix-daemon").count();
    // There are three, and on a slow machine one more every few seconds.
    assert!(sessions < LINKS, "{calls}");
    calls.lines().count() - sessions
}

/// How many of the chain's outputs a garbage collection takes.
fn collected(node: &Node) -> usize {
    node.store.nix_store(&["--gc"]).ok();
    let names = fs::read_dir(node.store.real("/nix/store")).unwrap().map(|entry| entry.unwrap().file_name());
    let is_output = |name: &str| name.ends_with("-link") || name.ends_with("-link-dev");
    2 * LINKS - names.filter(|name| is_output(&name.to_string_lossy())).count()
}
