//! How `submit --wait` ends.

use attest_testnet::{Claim, MockPeer, Package, run, wait_until};

use super::Transcript;
use crate::{
    fixtures::{
        chains::pair,
        nodes::{await_peer, peers},
    },
    net,
};

#[test]
fn a_wait_that_no_quorum_can_end_ends_by_itself() {
    let net = net();
    let (mut user, words, mut shown) = (net.node("user").init(), net.sample("words"), Transcript::new(&net));
    user.trust(net.node("away").builder().init().key());
    user.start();
    user.store.instantiate(&words);
    shown.run(&user, &["submit", "--wait", &words.drv]);
    shown.run(&user, &["requests"]);
    shown.run(&user, &["requests", "cancel", "--all"]);
    user.quorum(1);
    shown.say("with a quorum of 1, the builder that is away is worth waiting for");
    shown.run(&user, &["submit", "--wait", "--timeout", "0", &words.drv]);
    shown.check("no_quorum");
}

#[test]
fn a_refusal_and_a_failed_dependency_are_still_the_reason_later() {
    let net = net();
    let ((user, builder), mut shown) = (pair(&net), Transcript::new(&net));
    let above = net.define(r#"mk "above" { } "echo ${mk "failing" { } "echo oops; exit 1"} > $out""#);
    user.store.instantiate(&above);
    shown.run(&user, &["submit", "--wait", &above.drv]);
    shown.run(&user, &["query", &above.out]);
    builder.attest(&["disallow", "user"]).ok();
    await_peer(&user, "alice");
    shown.run(&user, &["submit", "--wait", &above.drv]);
    assert!(shown.text.contains(&format!("attest allow {}", user.key())));
    shown.check("setbacks");
}

#[test]
fn a_closure_of_2500_paths_ends_in_a_summary() {
    let net = net();
    let (mut user, mut shown) = (net.node("user").init(), Transcript::new(&net));
    let system = net.define(
        r#"let make = name: inputs: derivation { inherit name inputs; system = "x86_64-linux"; builder = "none"; };
               zlib = make "zlib" [ ];
               leaves = builtins.genList (n: make "leaf-${toString n}" [ ]) 2497;
               app = make "app" [ zlib ];
           in make "system" (leaves ++ [ app ]) // { all = leaves ++ [ zlib app ]; }"#,
    );
    let expression =
        format!("with (import {} {{ }}).package; map (it: [ it.drvPath it.outPath ]) all", system.file);
    let mut evaluate = user.store.command("nix-instantiate");
    let all = run(evaluate.args([
        "--store",
        &user.store.uri(),
        "--eval",
        "--strict",
        "--json",
        "--expr",
        &expression,
    ]))
    .ok()
    .json();
    let all = serde_json::from_value::<Vec<[String; 2]>>(all).unwrap().into_iter();
    let all =
        Vec::from_iter(all.map(|[drv, out]| Package { drv, out, ..system.clone() }).chain([system.clone()]));
    user.start();
    for name in ["alice", "bob"] {
        let differs = |it: &Package| ["-zlib", "-app"].iter().any(|end| it.out.ends_with(end));
        let claims = Vec::from_iter(
            all.iter().map(|it| Claim::about(it, if differs(it) { name.as_bytes() } else { b"" })),
        );
        drop(MockPeer::vouching(name, &user, &Vec::from_iter(&claims)));
    }
    wait_until("no peer is connected", || peers(&user).is_empty());
    shown.run(&user, &["submit", "--closure", "--wait", "-f", &system.file, "package"]);
    shown.check("summary");
}
