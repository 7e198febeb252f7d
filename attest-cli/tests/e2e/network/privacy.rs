//! What a stranger who can reach a node does not get.

use std::fs;

use attest_protocol::{
    nix::NarHash,
    wire::{Ask, CALLS_TOPIC, Reply, log_topic},
};
use attest_testnet::{MockPeer, Node, wait_for, wait_until, wait_until_held_at};

use crate::{
    fixtures::nodes::{await_peer, set_list},
    lone_builder, net,
};

#[test]
fn a_new_home_shares_only_what_it_attested_and_an_earlier_one_what_it_did() {
    let net = net();
    let (laptop, [alice]) = net.cluster();
    let (words, stranger) = (net.sample("words"), MockPeer::start("stranger"));
    laptop.quorum(1);
    laptop.submit(&words).ok();
    laptop.store.install(&laptop, &words.out).ok();
    let ask = nar_ask(&laptop, &words.out);
    let absent = Ask::Nar { path: words.drv.parse().unwrap(), nar_hash: NarHash([0; 32]) };
    [&laptop, &alice].into_iter().for_each(|node| stranger.connect(node));
    assert_eq!(format!("{:?}", stranger.ask(&laptop, &ask)), format!("{:?}", stranger.ask(&laptop, &absent)));
    assert!(gets(&stranger, &alice, &ask) && !gets(&stranger, &laptop, &ask));

    let file = laptop.home().join("config.toml");
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("share = \"attested\"", "")).unwrap();
    wait_until("it shares", || gets(&stranger, &laptop, &ask));
}

#[test]
fn a_retraction_ends_the_sharing_of_an_output_and_its_log_though_others_still_vouch_for_it() {
    let net = net();
    let (user, [alice, bob]) = net.cluster();
    let (words, stranger) = (net.sample("words"), MockPeer::start("stranger"));
    user.submit(&words).ok();
    alice.set("network.share", "accepted");
    alice.trust(bob.key());
    alice.quorum(1);
    let cas = alice.await_status(&words.out, "accepted")["cas"].as_str().unwrap().to_owned();
    alice.attest(&["fetch", "--cas", &words.out]).ok();
    let asks =
        [nar_ask(&alice, &words.out), nar_ask(&alice, &cas), Ask::BuildLog(words.drv.parse().unwrap())];
    stranger.connect(&alice);
    assert_eq!(asks.each_ref().map(|ask| gets(&stranger, &alice, ask)), [true; 3]);
    alice.attest(&["retract", &words.out]).ok();
    assert_eq!(asks.each_ref().map(|ask| gets(&stranger, &alice, ask)), [false; 3]);
    assert!(alice.narinfo(&words.out).is_some());
}

#[test]
fn requests_and_their_sources_go_only_to_builders_that_are_followed_or_named_or_to_all_by_choice() {
    let net = net();
    let (mut user, words) = (net.node("user").init(), net.sample("words"));
    let [stranger, followed, named] = ["stranger", "followed", "named"].map(MockPeer::start);
    // To use a node as a relay is not to name it as a builder.
    set_list(&user, "network.relays", &[&stranger.address()]);
    [&stranger, &followed, &named].into_iter().for_each(MockPeer::pose_as_builder);
    user.start();
    await_peer(&user, "stranger");
    user.submit_with(&words, &[]).ok().says("none gets the request");
    user.attest(&["trust", "follow", &followed.key()]).ok();
    followed.connect(&user);
    user.peer(&named.address());
    wait_until("both have the request", || offers(&followed) > 0 && offers(&named) > 0);
    wait_until_held_at("offers to the stranger", 0, || offers(&stranger));

    let offer = |ask| if let Ask::Offer(request) = ask { Some(request.id()) } else { None };
    let closure = Ask::Closure(named.asks().into_iter().find_map(offer).unwrap());
    let Reply::Paths(paths) = &followed.ask(&user, &closure)[0] else { panic!("no closure came") };
    let source = Ask::Nar { path: paths[0].path.clone(), nar_hash: paths[0].nar_hash };
    assert!(gets(&followed, &user, &source) && !gets(&stranger, &user, &source));
    assert!(matches!(stranger.ask(&user, &closure)[..], [Reply::Refused(_)]));

    user.set("network.offer_to", "all");
    wait_until("the stranger has it", || offers(&stranger) > 0);
}

#[test]
fn a_decided_request_is_offered_no_more_and_one_that_is_not_goes_on() {
    let net = net();
    let (user, [_alice]) = net.cluster();
    let [refusing, late] = ["refusing", "late"].map(MockPeer::start);
    for mock in [&refusing, &late] {
        mock.pose_as_builder();
        user.trust(&mock.key());
    }
    user.quorum(1);
    refusing.connect(&user);
    await_peer(&user, "refusing");
    let (decided, open) = (net.sample("words"), net.define(r#"mk "open" { } "false""#));
    user.submit(&decided).ok();
    user.submit_with(&open, &[]).ok();
    let offered = |mock: &MockPeer, drv: &str| {
        let is_it = |ask: &&Ask| matches!(ask, Ask::Offer(it) if it.derivations.iter().any(|path| path.to_string() == drv));
        mock.asks().iter().filter(is_it).count()
    };
    late.connect(&user);
    // Requests are offered oldest first, so the decided one has had its turn by then.
    wait_until("the open one is offered again", || {
        offered(&refusing, &open.drv) == 2 && offered(&late, &open.drv) > 0
    });
    assert_eq!([&refusing, &late].map(|mock| offered(mock, &decided.drv)), [1, 0]);
}

#[test]
fn in_a_private_network_only_members_get_logs_nars_and_requests() {
    let net = net();
    let (mut alice, mut user) = (net.node("alice").builder().init(), net.node("user").init());
    let [stranger, member] = ["stranger", "member"].map(MockPeer::start);
    user.employ(&alice);
    user.quorum(1);
    user.set("network.offer_to", "all");
    let members = [alice.key().to_owned(), user.key().to_owned(), member.key()];
    for node in [&mut alice, &mut user] {
        node.set("network.private", true);
        set_list(node, "network.members", &members.each_ref().map(String::as_str));
        node.start();
    }
    stranger.pose_as_builder();
    [&log_topic(alice.key_id()), CALLS_TOPIC].into_iter().for_each(|topic| stranger.subscribe(topic));
    [&alice, &user].into_iter().for_each(|node| _ = stranger.try_connect(node));
    let words = net.sample("words");
    user.submit(&words).ok();
    net.store("laptop").install(&user, &words.out).ok();

    let asks = [
        nar_ask(&user, &words.out),
        Ask::Page { signer: alice.key_id(), start: 0 },
        Ask::Tips(Vec::new()),
        Ask::BuildLog(words.drv.parse().unwrap()),
    ];
    member.connect(&alice);
    for ask in &asks {
        assert!(!matches!(member.ask(&alice, ask)[..], [] | [Reply::Refused(_)]));
        let reply = wait_for("the stranger is answered", || {
            stranger.try_connect(&alice);
            stranger.ask(&alice, ask).pop()
        });
        assert!(matches!(reply, Reply::Refused(reason) if reason.contains("private network")));
    }
    assert!(stranger.gossip_heard().is_empty() && stranger.asks().iter().all(|ask| matches!(ask, Ask::Card)));

    let outsider = lone_builder(&net, "outsider");
    outsider.peer(alice.address());
    wait_until("it is told why", || outsider.attest(&["status"]).stdout.contains("private network"));
    set_list(&alice, "network.members", &[user.key()]);
    wait_until("a former member is gone", || !member.is_connected(&alice));
}

fn nar_ask(node: &Node, path: &str) -> Ask {
    let info = node.narinfo(path).unwrap().info().unwrap();
    Ask::Nar { path: info.path, nar_hash: info.nar_hash }
}

fn gets(peer: &MockPeer, node: &Node, ask: &Ask) -> bool {
    matches!(peer.ask(node, ask)[..], [Reply::Bytes])
}

fn offers(peer: &MockPeer) -> usize {
    peer.asks().iter().filter(|ask| matches!(ask, Ask::Offer(_))).count()
}
