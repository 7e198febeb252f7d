//! `eval export`: plain Nix skips evaluation.

use std::fs;

use attest_testnet::{NixVersion, run};

use crate::{
    easy_user,
    fixtures::flakes::{Flake, TRACE, employing},
    net,
};

#[test]
fn after_an_export_nix_builds_without_evaluating() {
    let net = net();
    let (user, [builder]) = employing(&net, [NixVersion::System]);
    let flake = Flake::new(&net, "repo", "");
    user.attest(&["submit", &flake.at("*"), &flake.at("set.inner"), "--wait"]).ok();
    let inner = user.query(&flake.at("set.inner"))["out"].as_str().unwrap().to_owned();

    for (name, version) in
        [("old", NixVersion::Reference), ("older", NixVersion::Older), ("new", NixVersion::Current)]
    {
        let mut node = net.node(name).nix(version).init();
        node.trust(builder.key());
        node.peer(builder.address());
        node.quorum(1);
        node.start();
        node.await_status(&inner, "accepted");
        // With only the flake's lock to go by, the derivations can have come only from the peer.
        let exported = node.attest(&["eval", "export", &flake.folder, "--json"]).ok().json();
        assert_eq!(exported["packages"], 3);
        fs::write(exported["file"].as_str().unwrap(), "damaged").unwrap();
        node.attest(&["eval", "export", &flake.pinned()]).ok();

        for attribute in ["hello", "tool", "set.inner"] {
            let built = node.store.nix(&["build", "--no-link", &flake.at(attribute)]);
            assert!(!built.ok().stderr.contains(TRACE), "{built}");
            assert!(node.store.has(user.query(&flake.at(attribute))["out"].as_str().unwrap()));
        }
        node.store.nix(&["build", "--no-link", "--no-eval-cache", &flake.at("hello")]).ok().says(TRACE);
        node.store.nix(&["build", "--no-link", &flake.at("absent")]).fails().says("does not provide");
    }
}

#[test]
fn an_export_for_an_untested_nix_is_refused_and_touches_nothing() {
    let net = net();
    let (user, flake) = (easy_user(&net, "user"), Flake::new(&net, "repo", ""));
    let (shims, mut export) = (net.path().join("shims"), user.command(&["eval", "export", &flake.pinned()]));
    let path = std::env::var("PATH").unwrap();
    let shim = format!(
        "#!/bin/sh\ncase $* in *--version*) echo 'nix-store (Nix) 2.99.0' ;; *) PATH='{path}' exec nix-store \"$@\" ;; esac\n"
    );
    fs::create_dir(&shims).unwrap();
    fs::write(shims.join("draft"), shim).unwrap();
    crate::install_program(&shims.join("draft"), &shims.join("nix-store"));

    run(export.env("PATH", format!("{}:{path}", shims.display())))
        .refuses(&["2.99.0", "nothing was written"]);
    let cached = fs::read_dir(user.store.folder().join("cache/nix")).into_iter().flatten().flatten();
    assert_eq!(
        cached.filter(|entry| entry.file_name().to_string_lossy().starts_with("eval-cache")).count(),
        0
    );
    user.attest(&["eval", "export", &flake.pinned()]).refuses(&["no evaluation", "submit"]);
}
