//! Requests: who may make them, how they end, and what they survive.

use attest_testnet::{Claim, Running, wait_until};

use crate::{net, votes};

#[test]
fn a_failed_build_reaches_the_submitter_with_the_end_of_its_log() {
    let net = net();
    let ((user, _builders), broken) = (net.cluster::<2>(), net.sample("broken"));
    let ran = user.submit(&broken);
    assert!(ran.exits(1).stderr.contains("'no_such_variable' undeclared"), "{ran}");
    assert_eq!(user.status(&broken.out), "unknown");
    user.submit(&net.sample("words")).ok();
}

#[test]
fn a_failed_dependency_fails_what_needs_it() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    user.submit(&net.define(r#"mk "needy" { } "cp ${broken} $out""#)).exits(1).says("no_such_variable");
}

#[test]
fn a_build_log_cannot_steer_the_submitters_terminal() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let ran = user
        .submit(&net.define(r#"mk "noisy" { } ''printf 'before\033]0;title\007\033[2Jafter\n'; false''"#));
    assert!(!ran.exits(1).says("after").stderr.contains(['\x1b', '\x07']), "{ran}");
}

#[test]
fn a_builder_runs_nothing_for_a_key_until_it_is_allowed() {
    let net = net();
    let ((user, []), words) = (net.cluster(), net.sample("words"));
    let mut builder = net.node("builder").builder().init();
    // A vote is not a right to run code.
    builder.trust(user.key());
    builder.start();
    user.trust(builder.key());
    user.quorum(1);
    user.peer(builder.address());

    user.submit(&words).exits(3).says("attest allow");
    assert!(!builder.store.has(&words.drv));
    builder.allow(user.key());
    user.submit(&words).ok();
}

#[test]
fn a_builder_that_was_away_gets_the_request_when_it_returns() {
    let net = net();
    let ((mut user, [_alice, mut bob]), words) = (net.cluster(), net.sample("words"));
    bob.stop();
    user.submit_with(&words, &["--wait", "--timeout", "1s"]).exits(3);
    assert_eq!(votes(&user.await_votes(&words.out, 1), "operator"), ["alice"]);

    // The request, and the sources that it needs, outlast all this.
    user.kill();
    user.store.nix_store(&["--gc"]).ok();
    bob.start();
    user.start();
    assert_eq!(votes(&user.await_status(&words.out, "accepted"), "operator"), ["alice", "bob"]);
}

#[test]
fn a_builder_that_is_not_the_requesters_peer_hears_the_call() {
    let net = net();
    let ((user, [alice]), words) = (net.cluster(), net.sample("words"));
    let mut far = net.node("far").builder().init();
    far.allow(user.key());
    far.peer(alice.address());
    far.start();
    user.trust(far.key());

    user.submit(&words).ok();
    assert_eq!(votes(&user.query(&words.out), "operator"), ["alice", "far"]);
}

#[test]
fn a_builder_killed_in_a_build_finishes_it_without_the_requester() {
    let net = net();
    let (mut user, [mut alice]) = net.cluster();
    let slow = net.define(r#"mk "slow" { } "sleep 2; echo done > $out""#);
    alice.trust(alice.key());
    let submit = Running::start(user.command(&["submit", "--wait"]).args(slow.target()));
    wait_until("the build has begun", || submit.stderr().contains("building"));

    alice.kill();
    user.kill();
    alice.start();
    assert_eq!(votes(&alice.await_votes(&slow.out, 1), "operator"), ["alice"]);
}

#[test]
fn what_a_builder_attested_survives_garbage_collection() {
    let net = net();
    let ((user, builders), greeting) = (net.cluster::<2>(), net.sample("greeting"));
    user.submit_with(&greeting, &["--closure", "--wait"]).ok();

    let garbage = Claim::new("garbage", b"");
    for node in builders.iter().chain([&user]) {
        node.store.import(&garbage.out, &garbage.nar, &[]);
        node.store.nix_store(&["--gc"]).ok();
        assert!(!node.store.has(&garbage.out));
    }
    net.store("laptop").install(&user, &greeting.out).ok();
}

#[test]
fn a_builder_runs_no_more_builds_at_once_than_its_job_limit() {
    let net = net();
    let (user, _builders) = net.cluster::<1>();
    user.quorum(1);
    // Each build notes when it began and ended, by the kernel's one clock.
    let script = "cut -d' ' -f1 /proc/uptime > $out; sleep 1; cut -d' ' -f1 /proc/uptime >> $out";
    let packages = ["one", "two"].map(|name| net.define(&format!(r#"mk "{name}" {{ }} "{script}""#)));
    for package in &packages {
        user.submit_with(package, &[]).ok();
    }

    let mut spans = packages.map(|package| {
        user.await_status(&package.out, "accepted");
        user.store.install(&user, &package.out).ok();
        let text = std::fs::read_to_string(user.store.real(&package.out)).unwrap();
        text.lines().map(|time| time.replace('.', "").parse().unwrap()).collect::<Vec<u64>>()
    });
    spans.sort();
    assert!(spans[0][1] <= spans[1][0], "{spans:?}");
}

#[test]
fn a_derivation_for_another_system_is_refused() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    user.submit(&net.define(r#"mk "foreign" { system = "mips-plan9"; } "touch $out""#))
        .exits(3)
        .says("mips-plan9");
}

#[test]
fn a_dependency_is_hashed_once() {
    let net = net();
    let (user, [mut alice]) = net.cluster();
    user.quorum(1);
    let shell = std::fs::metadata("/bin/busybox").unwrap().len() as f64;
    user.submit(&net.sample("words")).ok();
    assert!(alice.metric("attest_hashed_bytes_total") >= shell);

    alice.stop();
    alice.start();
    user.submit(&net.sample("greeting")).ok();
    assert!((1.0..shell).contains(&alice.metric("attest_hashed_bytes_total")));
}
