//! Deep verdicts: an output is only as good as what it was built from.

use std::fs;

use attest_testnet::{Running, file_nar, wait_until, wait_until_held_at};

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
    deep.fails()
        .prints("built from a dependency that is not")
        .prints(&format!("weakest link: {} was used as", compiler.out));

    user.attest(&["fetch", &program.out]).ok();
    user.attest(&["audit", &program.out]).ok();
    user.attest(&["audit", "--deep", &program.out]).exits(4);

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

#[test]
fn under_a_deep_policy_a_submission_waits_for_the_vote_that_makes_it_deep() {
    let net = net();
    let (user, [alice, bob, carol]) = net.cluster();
    let compiler = net.define(COMPILER);
    bob.attest(&["disallow", user.key()]).ok();
    user.submit(&compiler).ok();
    bob.store.import(&compiler.out, &file_nar(b"tampered\n"), &[]);
    bob.allow(user.key());
    let policy = fs::read_to_string(user.home().join("policy.toml")).unwrap();
    user.replace_policy(&format!("deep = true\n{policy}"));

    // A build waits for as long as its builder's store has a file named `wait`.
    let gates = [&alice, &bob, &carol].map(|builder| builder.store.meeting().join("wait"));
    gates.iter().for_each(|gate| fs::write(gate, "").unwrap());
    let program = net.define(&format!(
        r#"mk "program" {{ }} "test -e ${{{COMPILER}}}; while test -e /meeting/wait; do sleep 0.1; done; echo same > $out""#
    ));
    let mut waiting =
        Running::start(&mut user.command(&[&["submit", "--wait"], &program.target()[..]].concat()));
    wait_until("all three build", || waiting.stderr().matches("building program").count() >= 3);
    gates[..2].iter().for_each(|gate| fs::remove_file(gate).unwrap());
    assert_eq!(user.await_votes(&program.out, 2)["deep"]["accepted"], false);
    wait_until_held_at("ended submissions", 0, || usize::from(waiting.has_ended()));
    fs::remove_file(&gates[2]).unwrap();
    waiting.finish().ok();
}
