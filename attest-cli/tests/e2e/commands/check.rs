//! `attest check`, on stores that have no node unless it signs.

use std::{collections::BTreeMap, fs, os::unix::fs::PermissionsExt};

use attest_testnet::{Net, NixVersion, Package, Ran, Running, SignedCache, Store, run, wait_until};
use serde_json::Value;

use crate::{findings, lone_builder, net, signal, votes};

fn command(store: &Store, args: &[&str]) -> std::process::Command {
    let mut command = store.command(env!("CARGO_BIN_EXE_attest"));
    command.args(["check", "--nix-store", &store.uri()]).args(args);
    command
}

#[track_caller]
fn check(store: &Store, args: &[&str]) -> Ran {
    run(&mut command(store, args))
}

/// Has a store take a package from a cache, and evaluate it, as after `nixos-rebuild`.
fn install(store: &Store, cache: &SignedCache, package: &Package) {
    store.configure(&cache.settings());
    store.nix_store(&["--realise", &package.out, "--max-jobs", "0"]).ok();
    store.instantiate(package);
}

fn entry<'a>(report: &'a Value, path: &str) -> &'a Value {
    report["paths"].as_array().unwrap().iter().find(|it| it["path"] == path).unwrap()
}

/// A package that refers to `words`, to an unreproducible one, and to a source.
fn mixed(net: &Net) -> Package {
    net.define(r#"mk "top" { } "echo ${greeting} ${unreproducible} ${script} > $out""#)
}

#[test]
fn check_sorts_a_closure_names_the_files_and_alters_nothing_with_every_nix() {
    let net = net();
    let (top, words, cache) = (mixed(&net), net.sample("words"), net.cache("public-1", &[]));
    cache.plant(&words, "hello.txt", "and more\n");
    cache.publish(&top);
    for nix in [NixVersion::Reference, NixVersion::Current] {
        let store = net.store_with(&format!("{nix:?}"), nix);
        install(&store, &cache, &top);
        let listing = || {
            let find = ["nix/store", "-mindepth", "1", "-printf", "%p %i %m %s\\n"];
            run(store.command("find").current_dir(store.uri()).args(find)).ok().text()
        };
        let before = listing();
        let report = check(&store, &[&top.out, "--json"]).exits(4).json();
        let expected = [
            ("busybox", "content-addressed"),
            ("greeting-1.0", "reproduced"),
            ("script-1.0", "reproduced"),
            ("top", "reproduced"),
            ("unreproducible-1.0", "unreproducible"),
            ("words-1.0", "contradicted"),
        ];
        assert_eq!(findings(&report), BTreeMap::from(expected));
        assert_eq!(report["builds"], 7);
        assert_eq!(entry(&report, &words.out)["files"][0]["file"], "hello.txt");
        assert_eq!(listing(), before);

        let again = check(&store, &[&top.out]);
        again.exits(4).prints("made 0 builds").prints("hello.txt").prints("build-id").says("attest setup");
        assert!(!again.stdout.contains("readme") && !store.folder().join(".local").exists());
        check(&store, &[&net.sample("script").out]).ok();
        check(&store, &[&net.sample("unreproducible").out]).exits(3);
        assert_eq!(check(&store, &[&top.out, "--retry", "--json"]).json()["builds"], 4);
    }
}

#[test]
fn a_dry_run_builds_nothing_and_samples_add_up_to_the_whole() {
    let net = net();
    let (store, greeting) = (net.store("laptop"), net.sample("greeting"));
    store.build(&greeting);
    let link = store.folder().join("current-system");
    std::os::unix::fs::symlink(&greeting.out, &link).unwrap();
    let link = link.to_str().unwrap();
    check(&store, &[link, "--dry-run"]).exits(3).prints("would build 2 derivations").prints(&greeting.drv);

    let report = check(&store, &[link, "--sample", "1", "--json"]).exits(3).json();
    let mut results = Vec::from_iter(findings(&report).into_values());
    results.sort_unstable();
    assert_eq!(results, ["reproduced", "skipped"]);
    assert_eq!(check(&store, &[link, "--sample", "1", "--json"]).ok().json()["builds"], 1);
}

#[test]
fn a_time_limit_ends_a_build_and_a_second_check_waits_its_turn() {
    let net = net();
    let store = net.store("laptop");
    let meeting = store.meeting();
    let slow = net.define(
        r#"mk "slow" { } "touch $out /meeting/began; while [ -e /meeting/wait ]; do sleep 0.1; done""#,
    );
    store.build(&slow);
    fs::remove_file(meeting.join("began")).unwrap();
    fs::write(meeting.join("wait"), "").unwrap();
    check(&store, &[&slow.out, "--for", "1s"]).exits(3).prints("skipped").says("1 derivation left");

    drop(fs::remove_file(meeting.join("began")));
    let running = Running::start(&mut command(&store, &[&slow.out]));
    wait_until("the build begins", || meeting.join("began").exists());
    check(&store, &[&slow.out]).refuses(&["another `attest check`"]);
    fs::remove_file(meeting.join("wait")).unwrap();
    running.finish().ok();
}

#[test]
fn inputs_come_from_substituters_and_a_split_output_is_checked_alone() {
    let net = net();
    let split =
        r#"mk "split" { outputs = [ "out" "dev" ]; } "cat ${tool} > $out; head -c 9 /dev/urandom > $dev""#;
    let tool = r#"mk "tool" { } "head -c 9 /dev/urandom > $out""#;
    let (split, tool) = (net.define(&format!("let tool = {tool}; in {split}")), net.define(tool));
    let (store, cache) = (net.store("laptop"), net.cache("public-1", &[&split, &tool]));
    install(&store, &cache, &split);
    assert!(!store.has(&tool.out));
    let report = check(&store, &[&split.out, "--json"]).ok().json();
    assert_eq!(findings(&report), BTreeMap::from([("split", "reproduced")]));
}

#[test]
fn what_fails_or_has_no_derivation_is_said_so_and_the_rest_is_checked() {
    let net = net();
    let (store, cache) = (net.store("laptop"), net.cache("public-1", &[]));
    cache.store.meeting();
    let top = net.define(
        r#"mk "top" { } "echo ${mk "picky" { } "test -d /meeting || { echo not here; exit 1; }; touch $out"} > $out""#,
    );
    cache.publish(&top);
    store.configure(&cache.settings());
    store.nix_store(&["--realise", &top.out]).ok();
    check(&store, &[&top.out]).exits(3).prints("2  unbuildable").prints("no derivation in the store");

    let report = check(&store, &[&top.target()[..], &["--json"]].concat()).exits(3).json();
    assert_eq!(findings(&report), BTreeMap::from([("picky", "failed"), ("top", "reproduced")]));
    check(&store, &[&top.out]).exits(3).prints("> not here").prints("made 0 builds");
}

#[test]
fn a_changed_source_is_contradicted_and_bad_targets_are_refused() {
    let net = net();
    let (store, script) = (net.store("laptop"), net.sample("script"));
    check(&store, &[&script.out]).refuses(&[&script.out]);
    check(&store, &["/no/such/link"]).refuses(&["/no/such/link"]);
    store.build(&script);
    check(&store, &[&script.out, "--attest"]).refuses(&["attest"]);
    check(&store, &[&script.out, "--for", "soon"]).exits(2);

    let source = store.nix_store(&["--query", "--references", &script.out]).ok().text();
    let change = r#"chmod -R u+w "$0" && echo > "$0/extra""#;
    run(store.command("sh").args(["-c", change]).arg(store.real(&source))).ok();
    assert_eq!(findings(&check(&store, &[&source, "--json"]).exits(4).json())["busybox"], "contradicted");
}

#[test]
fn only_attest_signs_each_build_once_and_by_default_only_what_is_public() {
    let net = net();
    let (node, words) = (lone_builder(&net, "laptop"), net.sample("words"));
    let private = net.define(r#"mk "etc-secrets" { } "echo ${words} > $out""#);
    let cache = net.cache("public-1", &[&words]);
    cache.trusted_by(&node, &[]).ok();
    node.store.build(&private);
    let signed = || node.attest(&["status", "--json"]).json()["own_entries"].take();
    node.attest(&["check", &private.out]).ok();
    node.attest(&["check", &private.out, "--attest", "--dry-run"]).ok();
    assert_eq!(signed(), 0);

    for _ in 0..2 {
        node.attest(&["check", &private.out, "--attest"]).ok().prints("made 0 builds").says("Not signed: 1");
        assert_eq!(signed(), 1);
    }
    assert_eq!(votes(&node.await_status(&words.out, "accepted"), "kind"), ["built", "signed"]);
    assert_eq!(node.status(&private.out), "unknown");

    drop(cache);
    node.attest(&["check", &private.out, "--attest"]).exits(1).says("cannot ask");
    node.attest(&["check", &private.out, "--attest", "--include-private"]).ok().says("Signed 1 new build");
    assert_eq!(node.status(&private.out), "pending");
}

#[test]
fn two_builds_under_different_derivations_are_each_signed_once() {
    let net = net();
    let node = lone_builder(&net, "laptop");
    let (store, meeting) = (&node.store, node.store.meeting());
    // The two differ only in how their source is fetched, so they have one output.
    let [first, second] = ["here", "there"].map(|url| {
        let source = format!(
            r#"mk "source" {{ outputHashAlgo = "sha256"; outputHash = builtins.hashString "sha256" ""; }} "touch $out # {url}""#
        );
        let script = "echo >> /meeting/builds; while [ $(wc -l < /meeting/builds) = 3 ]; do sleep 0.1; done";
        net.define(&format!(r#"mk "random" {{ }} "cat ${{{source}}}; {script}; head -c 9 /dev/urandom > $out""#))
    });
    fs::write(meeting.join("builds"), "").unwrap();
    fs::set_permissions(meeting.join("builds"), PermissionsExt::from_mode(0o666)).unwrap();
    store.build(&first);
    let running = Running::start(&mut command(store, &[&first.out]));
    wait_until("the second build begins", || fs::read(meeting.join("builds")).unwrap().len() == 3);
    signal("TERM", running.pid());
    running.finish().exits(3);
    store.nix_store(&["--delete", "--ignore-liveness", &first.drv]).ok();
    store.instantiate(&second);

    let sign = || node.attest(&["check", &first.out, "--attest", "--include-private"]);
    sign().exits(3).prints("made 1 build").says("Signed 2 new builds");
    sign().exits(3).says("Signed 0 new builds");
}

#[test]
fn a_difference_that_a_contradicted_input_may_have_caused_names_it_and_is_not_signed() {
    let net = net();
    let (node, words, cache) =
        (lone_builder(&net, "laptop"), net.sample("words"), net.cache("public-1", &[]));
    let user = net.define(r#"mk "user" { } "(echo ${words}; cat ${words}/hello.txt) > $out""#);
    cache.store.build(&user);
    cache.plant(&words, "hello.txt", "and more\n");
    cache.publish(&user);
    install(&node.store, &cache, &user);
    cache.trusted_by(&node, &[]).ok();
    node.attest(&["trust", "unconfirmed", "serve"]).ok();
    for signed in ["Signed 2 new builds", "Signed 0 new builds"] {
        let ran = node.attest(&["check", &user.out, "--attest"]);
        ran.exits(4).prints(&format!("rebuilt from {}", words.out)).says(signed);
    }
    assert!(node.narinfo(&words.out).is_none() && node.narinfo(&user.out).is_some());
    let advice = node.attest(&["check", &user.out]).stderr;
    assert!(advice.contains("--attest") && !advice.contains("attest setup"), "{advice}");
}

#[test]
fn a_path_that_is_gone_from_the_disk_does_not_end_the_check() {
    let net = net();
    let (store, words) = (net.store("laptop"), net.sample("words"));
    let both = net.define(r#"mk "both" { } "echo ${words} ${script} > $out""#);
    store.build(&both);
    fs::rename(store.real(&words.out), store.real(&format!("{}-moved", words.out))).unwrap();
    let report = check(&store, &[&both.out, "--json"]).exits(3).prints("--repair-path").json();
    let found = findings(&report);
    assert_eq!(
        ["words-1.0", "both", "script-1.0"].map(|name| found[name]),
        ["unbuildable", "unbuildable", "reproduced"]
    );
}

#[test]
fn the_files_are_named_of_an_output_that_was_built_for_an_earlier_check_of_another() {
    let net = net();
    let script = "touch $out; mkdir $doc; head -c 9 /dev/urandom > $doc/manual";
    let split = format!(r#"mk "split" {{ outputs = [ "out" "doc" ]; }} "{script}""#);
    let (store, split) = (net.store("laptop"), net.define(&split));
    store.build(&split);
    check(&store, &[&split.out]).ok();
    check(&store, &[&format!("{}^doc", split.drv)]).exits(3).prints("manual: contents differ");
}
