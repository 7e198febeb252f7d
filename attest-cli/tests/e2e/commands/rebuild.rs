//! Working through a release, and `attest jobs`.

use std::fs;

use attest_testnet::{Net, Node, Package, Running, run, wait_until};

use crate::{
    fixtures::{
        endless::Endless,
        nodes::{await_job, jobs, own_entries},
    },
    net,
};

#[test]
fn a_release_waits_for_idle_time_and_goes_closest_to_a_quorum_first() {
    let net = net();
    let (mut alice, mut bob) = (builder(&net, "alice"), builder(&net, "bob"));
    alice.trust(bob.key());
    alice.quorum(2);
    alice.peer(bob.address());
    [&mut alice, &mut bob].into_iter().for_each(Node::start);
    let [far, near] = ["words", "self"].map(|name| net.sample(name));
    bob.submit(&near).ok();
    alice.await_votes(&near.out, 1);
    bob.stop();
    let endless = endless(&net);
    alice.submit_with(&endless, &[]).ok();
    await_job(&alice, &endless.drv, "building");

    [&far, &near].into_iter().for_each(|package| alice.store.instantiate(package));
    let list = net.path().join("release.txt");
    fs::write(&list, format!("\u{feff}# A release\r\n{} \r\n\r\n{}\r\n", far.drv, near.drv)).unwrap();
    alice.attest(&["rebuild", "--list", list.to_str().unwrap()]).ok().prints("2 derivations");
    alice.store.nix_store(&["--gc"]).ok();
    let states: Vec<_> = jobs(&alice).iter().map(|job| job["state"].clone()).collect();
    assert_eq!(states, ["building", "waiting", "waiting"]);

    alice.attest(&["jobs", "cancel", "endless"]).ok().prints(&endless.drv);
    alice.await_votes(&far.out, 1);
    assert_eq!(alice.status(&near.out), "accepted");
    wait_until("it is done", || jobs(&alice).is_empty());
    let attested = |package: &Package| alice.log().find(&format!("attested {}", package.drv)).unwrap();
    assert!(attested(&near) < attested(&far));
    // Nothing was signed for the cancelled build, not even a failure.
    assert_eq!(own_entries(&alice), 2);
    alice.attest(&["rebuild", &near.drv]).ok().prints("0 derivations to rebuild, 1 attested");
}

#[test]
fn a_flakes_packages_are_rebuilt_and_a_failing_one_only_so_often() {
    let net = net();
    let mut alice = builder(&net, "alice");
    alice.set("rebuild.attempts", 2);
    alice.set("rebuild.retry_after", "1s");
    alice.start();
    let flake = net.path().join("flake");
    fs::create_dir(&flake).unwrap();
    fs::copy("/bin/busybox", flake.join("busybox")).unwrap();
    let text = r#"{ outputs = _: let
        mk = name: script: derivation { inherit name; system = "SYSTEM"; builder = "${./.}/busybox"; args = [ "sh" "-c" script ]; };
        in { packages.SYSTEM = { good = mk "good" "echo > $out"; bad = mk "bad" "exit 1"; thrown = throw "no"; }; }; }"#;
    fs::write(flake.join("flake.nix"), text.replace("SYSTEM", &format!("{}-linux", std::env::consts::ARCH)))
        .unwrap();

    alice.attest(&["rebuild", "--flake", &format!("path:{}", flake.display())]).ok().prints("2 derivations");
    wait_until(
        "only the failure is left",
        || matches!(&jobs(&alice)[..], [job] if job["state"] == "gave_up"),
    );
    alice.attest(&["jobs"]).ok().prints("-bad.drv").prints("tried 2 times").prints("exit code 1");
    assert_eq!(own_entries(&alice), 3);
    alice.attest(&["jobs", "cancel", "god"]).refuses(&["no job is named `god`"]);
    alice.attest(&["jobs", "cancel", "--all"]).ok();
    assert!(jobs(&alice).is_empty());
}

#[test]
fn a_requester_hears_that_its_job_was_cancelled() {
    let net = net();
    let ((user, [alice]), endless) = (net.cluster(), endless(&net));
    user.quorum(1);
    let submit = Running::start(user.command(&["submit", "--wait"]).args(endless.target()));
    await_job(&alice, &endless.drv, "building");
    alice.attest(&["jobs"]).ok().prints("for user");

    alice.attest(&["jobs", "cancel", &endless.drv]).ok();
    submit.finish().exits(3).says("cancelled");
    user.submit(&net.sample("words")).ok();
    user.attest(&["jobs"]).refuses(&["not a builder"]);
}

#[test]
fn a_stop_and_a_cancellation_end_the_build_of_a_nix_that_misses_the_signal() {
    let net = net();
    let (mut alice, endless) = (builder(&net, "alice"), Endless::package(&net));
    let meeting = alice.store.meeting();
    alice.store.miss_signals();
    let build = Endless::at(&meeting);
    alice.start();
    alice.submit_with(&endless, &[]).ok();
    build.await_start();
    alice.stop();
    build.await_end();

    let build = Endless::at(&meeting);
    alice.start();
    build.await_start();
    alice.attest(&["jobs", "cancel", "endless"]).ok();
    build.await_end();
    alice.submit(&net.sample("words")).ok();
    assert_eq!(own_entries(&alice), 1);
}

#[test]
fn a_job_that_was_building_at_a_crash_is_finished_after_it() {
    let net = net();
    let (mut alice, slow) = (builder(&net, "alice"), net.define(r#"mk "slow" { } "sleep 2; echo > $out""#));
    alice.start();
    run(alice.command(&["rebuild"]).args(slow.target())).ok();
    await_job(&alice, &slow.drv, "building");
    alice.kill();

    alice.start();
    alice.await_status(&slow.out, "accepted");
    wait_until("no job is left", || jobs(&alice).is_empty());
    assert_eq!(own_entries(&alice), 1);
}

fn builder(net: &Net, name: &str) -> Node {
    let node = net.node(name).builder().init();
    node.trust(node.key());
    node.quorum(1);
    node
}

/// It outlasts any wait of a test.
fn endless(net: &Net) -> Package {
    net.define(r#"mk "endless-1.0" { } "sleep 300""#)
}
