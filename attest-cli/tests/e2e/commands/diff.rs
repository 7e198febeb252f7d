//! Why does it differ? `attest diff` and `attest log`.

use std::{env, fs};

use attest_testnet::run;

use crate::net;

#[test]
fn diff_lists_the_files_of_an_output_that_differs_in_itself() {
    let net = net();
    let ((user, builders), package) = (net.cluster::<2>(), net.sample("unreproducible"));
    // So that each builder's own result has no place in its store, and must have been kept.
    builders.iter().for_each(|builder| builder.store.build(&package));
    user.submit(&package).exits(4).prints("attest diff");

    let ran = user.attest(&["diff", "--no-diffoscope", &package.out]);
    ran.exits(4).prints("differs in itself").prints("alice").prints("bob").prints("build-id");
    assert!(!ran.stdout.contains("readme"), "{ran}");
}

#[test]
fn diff_names_the_dependency_at_the_root_of_an_inherited_difference() {
    let net = net();
    let ((user, _builders), root) = (net.cluster::<2>(), net.sample("unreproducible"));
    let middle = r#"mk "middle" { } "echo ${unreproducible} > $out""#;
    let referring = net.define(&format!(r#"mk "referring" {{ }} "echo ${{{middle}}} > $out""#));
    let copying = net.define(r#"mk "copying" { } "cp ${unreproducible}/build-id $out""#);

    for (package, cause) in [(referring, "only inherits a difference"), (copying, "had different inputs")] {
        user.submit_with(&package, &["--closure", "--wait"]).exits(4);
        user.await_votes(&package.out, 2);
        let ran = user.attest(&["diff", "--no-diffoscope", &package.out]);
        ran.exits(4).prints(cause).prints(&format!("At the root is {}", root.out)).prints("build-id");
    }
}

#[test]
fn diff_hands_both_versions_to_a_diffoscope_on_the_path() {
    let net = net();
    let ((user, _builders), package) = (net.cluster::<2>(), net.sample("unreproducible"));
    user.submit(&package).exits(4);
    let stand_in = user.store.folder().join("draft");
    fs::write(
        &stand_in,
        "#!/bin/sh\nfor it; do [ ! -d \"$it\" ] || echo \"given $(cat \"$it/build-id\")\"; done",
    )
    .unwrap();
    crate::install_program(&stand_in, &stand_in.with_file_name("diffoscope"));
    let path = format!("{}:{}", user.store.folder().display(), env::var("PATH").unwrap());

    let ran = run(user.command(&["diff", &package.out]).env("PATH", path));
    let given: Vec<_> = ran.exits(4).stdout.lines().filter(|line| line.starts_with("given ")).collect();
    assert!(given.len() == 2 && given[0] != given[1], "{ran}");
}

#[test]
fn log_fetches_the_named_builders_log_and_diff_finds_nothing_where_all_agree() {
    let net = net();
    let (user, [alice, _bob]) = net.cluster();
    let package = net.define(r#"mk "talker" { } "echo run $(cat /proc/sys/kernel/random/uuid); touch $out""#);
    user.submit(&package).ok();
    user.attest(&["diff", &package.out]).ok().prints("Nothing differs");

    let log = |name| user.attest(&["log", &package.out, "--builder", name]);
    assert_eq!(
        log("alice").ok().prints("run ").text(),
        alice.store.nix_store(&["--read-log", &package.drv]).ok().text()
    );
    assert_ne!(log("alice").text(), log("bob").ok().text());
    log("nobody").refuses(&["nobody"]);
}
