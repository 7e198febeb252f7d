//! Listing and cancelling this node's requests.

use attest_protocol::wire::{Ask, Reply};
use attest_testnet::{MockPeer, Node, Package, wait_until};
use serde_json::{Value, json};

use crate::{
    fixtures::{
        chains::pair,
        gate::Gate,
        nodes::{await_job, jobs, own_entries, solo},
    },
    net,
};

fn submit(user: &Node, package: &Package) -> String {
    user.submit_with(package, &["--json"]).ok().json()["request"].as_str().unwrap().to_owned()
}

fn listed(user: &Node, flags: &[&str], field: &str) -> Value {
    let all = user.attest(&[&["requests", "--json"], flags].concat()).ok().json();
    all["requests"].as_array().unwrap().iter().map(|it| it[field].clone()).collect()
}

#[test]
fn a_cancelled_request_stops_its_build_and_leaves_the_others() {
    let net = net();
    let (user, builder) = pair(&net);
    let gate = Gate::of(&builder);
    let [first, second] = ["first", "second"].map(|name| Gate::package(&net, name));
    let id = submit(&user, &first);
    await_job(&builder, &first.drv, "building");
    let kept = submit(&user, &second);
    await_job(&builder, &second.drv, "queued");
    assert_eq!(listed(&user, &[], "id"), json!([id, kept]));
    let page = user.http("GET", "requests").text();
    assert!(
        page.contains(&format!("attest requests cancel {}", &id[..12])) && page.contains("second"),
        "{page}"
    );

    // Only the requester can cancel, or read along.
    let (stranger, request) = (MockPeer::start("stranger"), id.parse().unwrap());
    stranger.connect(&builder);
    stranger.ask(&builder, &Ask::Cancel(vec![request]));
    let read = stranger.ask(&builder, &Ask::Lines { request, start: 0 });
    assert!(matches!(&read[..], [Reply::Lines { lines, .. }] if lines.is_empty()), "{read:?}");
    user.attest(&["requests", "cancel", &id[..8], "0000000000"]).refuses(&["0000000000"]);
    assert_eq!(jobs(&builder).len(), 2);

    user.attest(&["requests", "cancel", &id[..8]]).ok().says("for first");
    await_job(&builder, &second.drv, "building");
    assert_eq!(listed(&user, &[], "id"), json!([kept]));
    gate.open();
    user.await_status(&second.out, "accepted");
    assert_eq!((own_entries(&builder), builder.store.has(&first.out)), (1, false));
    wait_until("no request is open", || listed(&user, &[], "id") == json!([]));
    assert_eq!(listed(&user, &["--all"], "state"), json!(["decided"]));
}

#[test]
fn a_builder_that_was_away_hears_of_a_cancellation_also_after_a_restart() {
    let net = net();
    let (mut user, mut builder) = pair(&net);
    let (_gate, package) = (Gate::of(&builder), Gate::package(&net, "slow"));
    let id = submit(&user, &package);
    await_job(&builder, &package.drv, "building");
    builder.stop();
    user.attest(&["requests", "cancel", &id]).ok();
    user.kill();
    builder.start();
    await_job(&builder, &package.drv, "building");
    user.start();
    wait_until("the builder has dropped it", || jobs(&builder).is_empty());
    assert_eq!((listed(&user, &["--all"], "id"), own_entries(&builder)), (json!([]), 0));
}

#[test]
fn the_nodes_own_builder_drops_a_request_too_and_its_waiter_is_told() {
    let net = net();
    let node = solo(&net, Default::default());
    // Listing this one has the node look for more that it needs, which must not hold a cancellation up.
    node.submit_with(&net.sample("words"), &["--runtime", "--wait"]).ok();
    let decided = listed(&node, &["--all"], "id");
    node.attest(&["requests", "cancel", decided[0].as_str().unwrap()]).ok().says("for words-1.0.");
    let (_gate, package) = (Gate::of(&node), Gate::package(&net, "slow"));
    let waiter = attest_testnet::Running::start(
        node.command(&["submit", "--wait", "--runtime"]).args(package.target()),
    );
    await_job(&node, &package.drv, "building");
    node.attest(&["requests", "cancel", "--all"]).ok().says("for slow");
    waiter.finish().exits(1).says("has been cancelled");
    wait_until("the builder has dropped it", || jobs(&node).is_empty());
}
