//! Deep verdicts: an output is only as good as what it was built from.

use std::fs;

use attest_testnet::{file_nar, wait_until};

use crate::net;

const COMPILER: &str = r#"mk "compiler" { } "echo honest > $out""#;

#[test]
fn an_output_built_from_a_tampered_dependency_is_accepted_plainly_and_refused_deeply() {
    let net = net();
    let (user, [alice, bob, carol, dave]) = net.cluster();
    let compiler = net.define(COMPILER);
    let program = net.define(&format!(r#"mk "program" {{ }} "cat ${{{COMPILER}}} > $out""#));
    // Two builders attest the true compiler. The other two get a tampered one, and build with it.
    for builder in [&alice, &bob] {
        builder.submit_with(&compiler, &[]).ok();
        builder.attest(&["disallow", user.key()]).ok();
    }
    user.await_status(&compiler.out, "accepted");
    for builder in [&carol, &dave] {
        builder.store.import(&compiler.out, &file_nar(b"tampered\n"), &[]);
    }
    user.submit(&program).ok();

    user.attest(&["query", &program.out]).ok();
    let url = user.narinfo(&program.out).unwrap().url().to_owned();
    assert_eq!(user.http("GET", &url).body, file_nar(b"tampered\n"));
    let deep = user.attest(&["query", "--deep", &program.out]);
    deep.fails().prints("refused deeply").prints(&format!("weakest link: {} was used as", compiler.out));

    let policy = fs::read_to_string(user.home().join("policy.toml")).unwrap();
    user.replace_policy(&format!("deep = true\n{policy}"));
    wait_until("serving needs a deep verdict", || user.narinfo(&program.out).is_none());
    assert_eq!(user.http("GET", &url).status, 404);
    assert!(user.narinfo(&compiler.out).is_some());
}

#[test]
fn a_deep_verdict_needs_every_input_accepted_and_follows_a_retraction_below() {
    let net = net();
    let (user, [alice, _bob]) = net.cluster();
    let (words, greeting) = (net.sample("words"), net.sample("greeting"));
    let policy = fs::read_to_string(user.home().join("policy.toml")).unwrap();
    user.submit(&greeting).ok();
    user.attest(&["query", "--deep", &greeting.out]).exits(3).prints(&format!("{} has no votes", words.out));

    user.submit(&words).ok();
    user.replace_policy(&format!("deep = true\n{policy}"));
    user.attest(&["query", "--deep", &greeting.out]).ok().prints("deeply accepted").prints("weakest link");
    net.store("laptop").install(&user, &greeting.out).ok();

    alice.attest(&["retract", &words.out]).ok();
    user.await_status(&words.out, "pending");
    assert!(user.narinfo(&greeting.out).is_none());
}
