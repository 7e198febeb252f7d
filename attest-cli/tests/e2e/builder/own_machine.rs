//! What a builder signs does not depend on its store, on root's settings or on its machine's health.

use std::fs;

use attest_testnet::{Net, NixVersion, Node, Package, wait_until};

use crate::{
    fixtures::nodes::{own_entries, solo},
    install_program, net,
};

/// A program of a node's machine.
fn script(node: &Node, name: &str, text: &str) -> String {
    let (draft, file) = (node.store.folder().join("draft"), node.store.folder().join(name));
    fs::write(&draft, format!("#!/bin/sh\n{text}\n")).unwrap();
    install_program(&draft, &file);
    file.display().to_string()
}

fn split(net: &Net, name: &str, out: &str) -> Package {
    net.define(&format!(r#"mk "{name}" {{ outputs = [ "out" "dev" ]; }} "{out} > $out; echo $out > $dev""#))
}

#[test]
fn one_attestation_is_one_build_whichever_outputs_are_present_and_whatever_root_has_set() {
    for nix in [NixVersion::Reference, NixVersion::Current] {
        let net = net();
        let (mut node, far) = (solo(&net, nix), net.store("far"));
        let line = format!("extra-sandbox-paths = /meeting={}", far.meeting().display());
        // An unpacked Nix empties the `sandbox-paths` of nix.conf.
        node.stop();
        node.set_variables(&[("NIX_CONFIG", &line)]);
        node.start();
        let packages = [
            split(&net, "same", "ls -d /meeting"),
            split(&net, "other", "head -c 9 /dev/urandom"),
            net.sample("unreproducible"),
        ];
        for package in &packages {
            far.build(package);
            far.copy_to(&node.store, &package.out);
            node.store.instantiate(package);
        }
        let calls = node.store.folder().join("calls");
        let hook = |name| script(&node, name, &format!("echo {name} >> {}", calls.display()));
        let [before, after] = ["before", "after"].map(hook);
        node.store.configure(&format!(
            "pre-build-hook = {before}\npost-build-hook = {after}\ndiff-hook = {after}\nrun-diff-hook = true\nbuild-dir = /proc/none"
        ));
        packages.iter().for_each(|package| _ = node.submit(package).ok());
        assert_eq!(fs::read_to_string(&calls).unwrap(), "before\n".repeat(3));
        // An output that the store lacked is there for what needs it, and a second request builds nothing.
        let dev =
            node.attest(&["query", &format!("{}^dev", packages[0].drv), "--json"]).ok().json()["results"][0]
                ["out"]
                .take();
        assert!(node.store.has(dev.as_str().unwrap()));
        packages.iter().for_each(|package| _ = node.submit(package).ok());
        assert_eq!(own_entries(&node), 3);
        packages
            .iter()
            .for_each(|package| _ = net.store(&package.drv[11..43]).install(&node, &package.out).ok());
    }
}

#[test]
fn a_fault_of_the_machine_is_reported_and_not_signed() {
    let net = net();
    let node = solo(&net, NixVersion::Current);
    let full = r#"mk "full" { } "echo 'cp: write error: No space left on device' >&2; exit 1""#;
    let faults = [
        full,
        r#"mk "killed" { } "sh -c 'kill -9 $$' || exit $?""#,
        &format!(r#"mk "above" {{ }} ''echo ${{{full}}} > $out''"#),
    ];
    for fault in faults {
        node.submit(&net.define(fault)).exits(3).says("machine is at fault");
    }
    let settings = node.store.folder().join("etc/nix.conf");
    let sound = fs::read_to_string(&settings).unwrap();
    let failing = script(&node, "failing", "exit 1");
    for (name, line) in
        [("hook", format!("post-build-hook = {failing}")), ("key", "secret-key-files = /proc/none".into())]
    {
        fs::write(&settings, format!("{sound}{line}\n")).unwrap();
        node.submit(&net.define(&format!(r#"mk "{name}" {{ }} "echo > $out""#))).exits(3);
    }
    fs::write(&settings, format!("{sound}max-build-log-size = 100\n")).unwrap();
    node.submit(&net.define(r#"mk "chatty" { } "seq 1000; sleep 9; echo > $out""#)).exits(3);
    assert_eq!(own_entries(&node), 0);

    fs::write(&settings, format!("{sound}max-silent-time = 1\n")).unwrap();
    node.submit(&net.define(r#"mk "quiet" { } "sleep 3; echo > $out""#)).ok();
    for own in [
        r#"mk "program-hook" { } "exit 3""#,
        r#"mk "idle" { } "true""#,
        r#"mk "leaky" { allowedReferences = [ ]; } "echo $builder > $out""#,
    ] {
        node.submit(&net.define(own)).exits(1);
    }
    assert_eq!(own_entries(&node), 4);
}

#[test]
fn through_a_daemon_a_rebuild_that_differs_leaves_nothing_behind() {
    let net = net();
    let (machine, package) = (net.machine("laptop").sudo().boot(), net.sample("unreproducible"));
    machine.build(&package).ok();
    machine
        .root("nix-store --generate-binary-cache-key own /root/secret /root/public; mkdir /nix/builds")
        .ok();
    machine.configure("secret-key-files = /root/secret\nbuild-dir = /nix/builds\nkeep-failed = true");
    machine.set_up().ok();
    machine.attest(&["submit", &package.drv]).ok();
    wait_until("it is attested", || machine.attest(&["query", &package.out]).stdout.contains("laptop"));
    machine.attest(&[&["submit", "--wait"], &net.sample("broken").target()[..]].concat()).exits(1);
    assert_eq!(
        machine.root("ls -A /nix/builds; find /nix/store -maxdepth 1 -name '*.check'").ok().text(),
        ""
    );
}
