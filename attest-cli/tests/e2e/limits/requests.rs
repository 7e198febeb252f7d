//! What a node keeps of its own requests.

use std::time::Duration;

use attest_node::{Client, Home};
use attest_protocol::{
    limits::LOG_TAIL_BYTES,
    request::{Stage, Update},
    wire::{Ask, Reply},
};
use attest_testnet::{Answer, Claim, MockPeer, Net, Node, wait_for, wait_until_held_at};

use super::capped;
use crate::net;

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn a_node_has_1024_requests_open_and_a_decided_one_gives_way() {
    let net = net();
    let ((node, client), words) = (requester(&net), net.sample("words"));
    // Nobody builds here, so nothing fetches it.
    let flake = [format!("git+file:///nowhere?rev={}#a", "1".repeat(40))];
    let submit =
        || client.submit_typed(None, &flake, false, HOUR).map(drop).map_err(|error| error.to_string());
    node.submit_with(&words, &[]).ok();
    (1..1024).for_each(|_| submit().unwrap());
    assert!(submit().unwrap_err().contains("1024 requests are still open"));

    MockPeer::vouching("signer", &node, &[&Claim::about(&words, b"")]);
    assert_eq!((submit(), submit().is_err()), (Ok(()), true));
}

#[test]
fn a_request_hears_16_strangers_and_keeps_128_kib_of_each_ones_reasons() {
    let net = net();
    let (node, client) = requester(&net);
    let many = net
        .define(r#"mk "all" { } "echo ${toString (builtins.genList (n: mk "p${toString n}" { } "") 40)}""#);
    node.store.instantiate(&many);
    let (request, drvs) = client.submit(vec![many.drv.parse().unwrap()], true, HOUR).unwrap();
    // Later paths are reported first, and a report lists the first setbacks that have a reason.
    let failure = |drv: &attest_protocol::nix::StorePath| {
        let stage = Stage::Failed { reason: drv.to_string(), log_tail: "x".repeat(LOG_TAIL_BYTES) };
        Reply::Update(Update { request, drv: drv.clone(), stage })
    };
    let updates = Answer::replies(&Vec::from_iter(drvs.iter().rev().map(failure)));
    node.set("network.offer_to", "all");
    let mocks: Vec<_> = (0..18).map(|number| MockPeer::start(&format!("stranger-{number}"))).collect();
    for mock in &mocks {
        let (card, updates) = (Reply::Card(mock.card(|card| card.builder = true)), updates.clone());
        mock.on_ask(move |ask| match ask {
            Ask::Card => Some(Answer::replies(std::slice::from_ref(&card))),
            Ask::Offer(_) => Some(Answer::replies(&[Reply::Done])),
            Ask::Watch => Some(updates.clone()),
            _ => None,
        });
        mock.connect(&node);
    }

    let builders = || client.progress(request).unwrap().builders;
    wait_until_held_at("builders", 16, || builders().len());
    let heard = wait_for("one has told all", || builders().into_iter().find(|it| it.finished == drvs.len()));
    let whole = (128 << 10) / (LOG_TAIL_BYTES + drvs[0].to_string().len());
    assert_eq!(heard.setbacks[0].drv, drvs[drvs.len() - whole]);
}

fn requester(net: &Net) -> (Node, Client) {
    let node = capped(net, |node| node.set("builder.enabled", false));
    let client = Client::new(Home::new(Some(node.home())).unwrap());
    (node, client)
}
