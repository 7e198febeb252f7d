//! A fixed output proves itself, so it is taken from wherever it is, and a dead URL stops nothing.

use std::fs;

use attest_testnet::{Net, NixVersion, Node, Package, Store, run};

use crate::{lone_builder, net};

/// A source whose download fails, and a package that needs it.
fn packages(net: &Net, recursive: bool) -> (Package, Package) {
    let file = net.path().join("source.tar");
    fs::write(&file, "text").unwrap();
    let flat = if recursive { &[][..] } else { &["--flat"] };
    let hash = run(std::process::Command::new("nix-hash").args(["--type", "sha256"]).args(flat).arg(file));
    let source = format!(
        r#"mk "source.tar" {{ outputHash = "{}"; outputHashAlgo = "sha256"; outputHashMode = "{}"; }} "echo 404; exit 1""#,
        hash.ok().text(),
        if recursive { "recursive" } else { "flat" }
    );
    (net.define(&source), net.define(&format!(r#"mk "app" {{ }} "cat ${{{source}}} > $out""#)))
}

fn add_source(net: &Net, store: &Store, recursive: bool) {
    let file = net.path().join("source.tar").display().to_string();
    let how = if recursive { &["--recursive"][..] } else { &[] };
    store.nix_store(&[&["--add-fixed"], how, &["sha256", &file]].concat()).ok();
}

fn solo(net: &Net, name: &str) -> Node {
    let node = lone_builder(net, name);
    node.quorum(1);
    node
}

#[test]
fn a_source_comes_from_the_store_a_substituter_or_a_mirror() {
    let net = net();
    let ((source, app), cache) = (packages(&net, false), net.cache("public-1", &[]));
    add_source(&net, &cache.store, false);
    cache.publish(&source);
    for place in ["store", "substituter", "mirror"] {
        let node = solo(&net, place);
        match place {
            "store" => add_source(&net, &node.store, false),
            "substituter" => node.store.configure(&cache.settings()),
            _ => drop(node.attest(&["mirror", "add", cache.url()]).ok()),
        }
        node.submit_with(&app, &["--closure", "--wait"]).ok();
        assert_eq!(node.metric("attest_builds_total"), 1.0, "{place}");
        node.attest(&["query", &app.out, "--deep"]).ok();
    }
}

#[test]
fn a_source_that_only_the_requester_has_reaches_builders_of_any_nix() {
    for (recursive, nix) in [(false, NixVersion::Reference), (true, NixVersion::Current)] {
        let net = net();
        let (mut builder, user) =
            (net.node("alice").builder().nix(nix).init(), crate::easy_user(&net, "user"));
        builder.start();
        user.employ(&builder);
        let (source, app) = packages(&net, recursive);
        user.submit(&app).exits(1).says("404");
        add_source(&net, &user.store, recursive);
        user.submit(&app).ok();
        assert!(builder.store.nar(&source.out) == user.store.nar(&source.out));
    }
}

#[test]
fn a_copy_that_does_not_match_its_hash_is_never_built_from() {
    let net = net();
    let (user, [builder]) = net.cluster();
    user.quorum(1);
    let ((source, app), cache) = (packages(&net, false), net.cache("public-1", &[]));
    for store in [&user.store, &cache.store] {
        store.import(&source.out, &attest_testnet::file_nar(b"evil"), &[]);
    }
    cache.publish(&source);
    builder.attest(&["mirror", "add", cache.url()]).ok();
    user.submit(&app).exits(1);
    assert!(cache.requests().contains("/nar/") && !builder.store.has(&source.out));
    assert_eq!(user.status(&app.out), "unknown");
}

#[test]
fn a_dependent_is_built_when_an_input_that_failed_here_can_be_substituted() {
    let net = net();
    let (node, cache) = (solo(&net, "laptop"), net.cache("public-1", &[]));
    let picky = r#"mk "picky" { } "test -d /meeting; touch $out""#;
    let (app, picky) =
        (net.define(&format!(r#"mk "app" {{ }} "cat ${{{picky}}} > $out""#)), net.define(picky));
    cache.store.meeting();
    cache.publish(&picky);
    node.store.configure(&cache.settings());
    node.submit_with(&app, &["--closure", "--wait"]).exits(1).says("picky");
    node.await_status(&app.out, "accepted");
    assert_eq!(node.status(&picky.out), "unknown");
}

#[test]
fn a_source_that_is_the_target_gets_votes_only_if_the_requester_lacks_it() {
    let net = net();
    let (user, [builder]) = net.cluster();
    user.quorum(1);
    let source = |name| {
        let hash = r#"outputHashAlgo = "sha256"; outputHash = builtins.hashString "sha256" "";"#;
        net.define(&format!(r#"mk "{name}" {{ {hash} }} "touch $out""#))
    };
    let (lacked, held) = (source("lacked"), source("held"));
    builder.store.build(&lacked);
    user.store.build(&held);
    user.submit(&held).ok().prints("needs no vote");
    assert_eq!(builder.metric("attest_builds_total"), 0.0);
    user.submit(&lacked).ok().prints(&lacked.out);
    user.attest(&["fetch", &lacked.out]).ok();
}
