//! A builder starts Nix for a request, and not for each of its derivations.

use std::fs;

use attest_testnet::{Net, NixVersion, Node, Package, run};

use crate::{install_program, net};

const LINKS: usize = 12;

#[test]
fn a_chain_takes_fewer_nix_processes_than_it_has_derivations_and_its_outputs_are_rooted() {
    let net = net();
    let top = chain(&net);
    for version in [NixVersion::Reference, NixVersion::Older, NixVersion::Current] {
        let node = spied_on(&net, version, "");
        let calls = attest(&node, &top);
        // A session lasts some seconds, so on a slow machine there are more than three.
        assert!(calls.lines().all(|call| call == "nix-daemon") && calls.lines().count() < LINKS, "{calls}");
        assert_eq!(collected(&node), 0);
    }
}

#[test]
fn a_builder_whose_nix_gives_no_session_starts_it_for_each_step() {
    let net = net();
    let node = spied_on(&net, NixVersion::Current, "nix-daemon");
    assert!(attest(&node, &chain(&net)).lines().filter(|call| *call == "nix-store").count() > LINKS);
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
    node.start();
    node
}

/// The programs that ran meanwhile, one to a line.
fn attest(node: &Node, top: &Package) -> String {
    let calls = node.store.folder().join("calls");
    node.store.instantiate(top);
    fs::write(&calls, "").unwrap();
    node.attest(&["submit", &top.drv, "--closure", "--wait"]).ok();
    fs::read_to_string(calls).unwrap()
}

/// How many of the chain's outputs a garbage collection takes.
fn collected(node: &Node) -> usize {
    node.store.nix_store(&["--gc"]).ok();
    let names = fs::read_dir(node.store.real("/nix/store")).unwrap().map(|entry| entry.unwrap().file_name());
    let is_output = |name: &str| name.ends_with("-link") || name.ends_with("-link-dev");
    2 * LINKS - names.filter(|name| is_output(&name.to_string_lossy())).count()
}
