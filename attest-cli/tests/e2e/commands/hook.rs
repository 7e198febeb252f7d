//! Attesting what Nix builds anyway.

use std::fs;

use attest_testnet::{Net, Node, run, wait_until};

use crate::{
    fixtures::nodes::{await_job, jobs, own_entries, set_list},
    net,
};

#[test]
fn what_nix_built_while_the_node_was_down_is_attested_once_unless_it_is_private() {
    let net = net();
    let mut alice = hooked(&net);
    set_list(&alice, "hook.include", &["words", "secret*", "above"]);
    set_list(&alice, "hook.exclude", &["secret"]);
    let secret = r#"mk "secret-2.0" { } "echo > $out""#;
    let above = net.define(&format!(r#"mk "above" {{ }} "cat ${{{secret}}} > $out""#));
    let [unlisted, words] = ["self", "words"].map(|name| net.sample(name));
    [&above, &unlisted, &words].into_iter().for_each(|package| alice.store.build(package));
    assert_eq!(spooled(&alice), 4);

    alice.start();
    alice.await_status(&words.out, "accepted");
    wait_until("all is done", || spooled(&alice) == 0 && jobs(&alice).is_empty());
    assert_eq!(own_entries(&alice), 1);
}

#[test]
fn a_pattern_that_is_added_later_holds_for_what_already_waits() {
    let net = net();
    let (mut alice, endless) = (hooked(&net), net.define(r#"mk "endless" { } "sleep 600""#));
    alice.start();
    alice.submit_with(&endless, &[]).ok();
    await_job(&alice, &endless.drv, "building");
    let words = net.sample("words");
    alice.store.build(&words);
    await_job(&alice, &words.drv, "waiting");
    let queue: serde_json::Value = serde_json::from_slice(&alice.http("GET", "api/v1/queue").body).unwrap();
    assert!(
        queue["items"]
            .as_array()
            .unwrap()
            .iter()
            .any(|job| job["drv"] == words.drv && job["stage"] == "waiting")
    );
    assert_eq!(alice.metric("attest_backlog_derivations"), 1.0);

    set_list(&alice, "hook.exclude", &["words"]);
    alice.attest(&["jobs", "cancel", "endless"]).ok();
    wait_until("all is done", || jobs(&alice).is_empty());
    assert_eq!(own_entries(&alice), 0);
}

#[test]
fn the_hook_attests_what_this_machine_builds_and_not_what_it_was_handed() {
    let net = net();
    let (mut alice, package) = (hooked(&net), net.sample("self"));
    alice.start();
    // As after a remote build: another machine's bytes are in the store, and the hook runs.
    alice.store.instantiate(&package);
    alice.store.import(&package.out, &attest_testnet::file_nar(b"a backdoor"), &[]);
    run(alice.store.command(alice.home().join("hook")).env("DRV_PATH", &package.drv)).ok();

    let honest = net.store("honest");
    honest.build(&package);
    let expected = net.attest(&["cas", "--nix-store", &honest.uri(), &package.out]).ok().text();
    assert_eq!(alice.await_status(&package.out, "accepted")["cas"], expected);
}

#[test]
fn a_check_that_differs_reaches_the_node_through_the_diff_hook() {
    let net = net();
    let (alice, package) = (hooked(&net), net.sample("unreproducible"));
    alice.store.build(&package);
    let entry = alice.home().join("spool").join(&package.drv["/nix/store/".len()..]);
    fs::remove_file(&entry).unwrap();

    alice.store.nix_store(&["--realise", "--check", &package.drv]).fails().says("may not be deterministic");
    assert!(entry.exists());
}

#[test]
fn the_hook_never_fails_a_build() {
    let net = net();
    let alice = hooked(&net);
    fs::write(alice.home().join("config.toml"), "not [toml").unwrap();
    fs::remove_dir(alice.home().join("spool")).unwrap();
    alice.store.build(&net.sample("words"));

    alice.attest(&["hook"]).ok().says("DRV_PATH");
    run(alice.command(&["hook"]).env("DRV_PATH", "/nix/store/../../etc/passwd")).ok().says("not be attested");
    run(alice.store.command(env!("CARGO_BIN_EXE_attest")).env_clear().arg("hook")).ok();
    net.node("user").init().attest(&["hook", "--install"]).refuses(&["builder.enabled"]);
}

/// A builder that believes itself, with the hook in its `nix.conf`.
fn hooked(net: &Net) -> Node {
    let alice = net.node("alice").builder().init();
    alice.trust(alice.key());
    alice.quorum(1);
    alice.store.configure(&alice.attest(&["hook", "--install"]).ok().stdout);
    alice
}

fn spooled(node: &Node) -> usize {
    fs::read_dir(node.home().join("spool")).unwrap().count()
}
