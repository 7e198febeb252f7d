//! Finding peers from one, and not finding them when told not to.

use std::fs;

use attest_testnet::{Namespace, Node, wait_until};

use crate::{
    fixtures::nodes::{await_peer, peers, set_list},
    net,
};

#[test]
fn ten_nodes_that_know_only_one_peer_keep_converging_after_it_dies() {
    let (net, switch) = (net(), Namespace::switch());
    let hosts: Vec<_> = (1..=11).map(|number| switch.host(number)).collect();
    let mut hub = net.node("hub").inside(&hosts[10]).init();
    let spec = |at: usize| net.node(&format!("n{at}")).inside(&hosts[at]);
    let mut nodes: Vec<_> =
        (0..10).map(|at| if at < 2 { spec(at).builder() } else { spec(at) }.init()).collect();
    let policy: String =
        nodes[..2].iter().map(|it| format!("[[signer]]\nkey = \"{}\"\n", it.key())).collect();
    for node in &nodes {
        node.replace_policy(&policy);
        node.peer(hub.address());
    }
    nodes[..2].iter().for_each(|builder| builder.allow(nodes[9].key()));
    hub.start();
    nodes.iter_mut().for_each(Node::start);
    nodes.iter().for_each(|node| wait_until("it has found others", || peers(node).len() > 2));
    let remembered = nodes[5].home().join("data/peers");
    wait_until("one has noted its peers", || {
        fs::read_to_string(&remembered).is_ok_and(|text| text.lines().count() > 2)
    });

    hub.kill();
    // This one comes back knowing only the dead peer and what it noted.
    nodes[5].kill();
    let words = net.sample("words");
    nodes[9].submit(&words).ok();
    nodes[5].start();
    let results: Vec<_> = nodes.iter().map(|node| node.await_status(&words.out, "accepted")).collect();
    assert!(results.iter().all(|result| *result == results[0]));
}

#[test]
fn a_user_that_keeps_no_discovered_peers_still_gets_a_nar_from_a_signer() {
    let net = net();
    let (mut hub, mut user) = (net.node("hub").init(), net.node("user").init());
    let mut alice = net.node("alice").builder().init();
    for node in [&hub, &user, &alice] {
        node.trust(alice.key());
        node.quorum(1);
        node.set("network.discovery_peers", 0);
    }
    [&user, &alice].into_iter().for_each(|node| node.peer(hub.address()));
    [&mut hub, &mut alice, &mut user].into_iter().for_each(Node::start);
    let words = net.sample("words");
    alice.submit(&words).ok();
    user.await_status(&words.out, "accepted");
    wait_until("the user has only the hub", || peers(&user).iter().map(|(name, _)| name).eq(["hub"]));

    net.store("laptop").install(&user, &words.out).ok();
    assert!(!hub.store.has(&words.out));
}

#[test]
fn a_node_with_discovery_off_neither_looks_nor_is_found() {
    let net = net();
    let mut nodes = ["hub", "shy", "one", "other"].map(|name| net.node(name).init());
    nodes[1].set("network.discovery", false);
    nodes[1..].iter().for_each(|node| node.peer(nodes[0].address()));
    nodes[..2].iter_mut().for_each(Node::start);
    await_peer(&nodes[0], "shy");
    nodes[2..].iter_mut().for_each(Node::start);

    await_peer(&nodes[2], "other");
    assert!(peers(&nodes[1]).iter().map(|(name, _)| name).eq(["hub"]));
}

#[test]
fn mdns_finds_those_that_opted_in_and_a_fresh_node_sends_nothing() {
    let (net, switch) = (net(), Namespace::switch());
    let hosts = [1, 2, 3].map(|number| switch.host(number));
    let names = ["fresh", "one", "other"];
    let mut nodes = [0, 1, 2].map(|at| net.node(names[at]).inside(&hosts[at]).init());
    let count = "add table ip watch; add chain ip watch out { type filter hook output priority 0; }; \
                 add rule ip watch out oifname eth0 counter";
    hosts[0].shell(&format!("nft '{count}'")).ok();
    for host in &hosts {
        host.shell("ip route add 224.0.0.0/4 dev eth0").ok();
    }
    nodes[1..].iter().for_each(|node| node.set("network.mdns", true));
    nodes.iter_mut().for_each(Node::start);

    await_peer(&nodes[1], "other");
    assert_eq!(peers(&nodes[0]), []);
    hosts[0].shell("nft list table ip watch").ok().prints("counter packets 0 ");
}

#[test]
fn a_peer_is_reached_by_name_over_quic_and_again_after_it_restarts() {
    let (net, switch) = (net(), Namespace::switch());
    let host = switch.host(1);
    let [mut server, mut user] = ["server", "user"].map(|name| net.node(name).inside(&host).init());
    set_list(&server, "network.listen", &["/ip4/127.0.0.1/udp/7341/quic-v1"]);
    // Or it might note the user's address, and after the restart dial it over TCP.
    server.set("network.discovery", false);
    server.reload_id();
    user.peer(&server.address().replace("/ip4/127.0.0.1", "/dns4/localhost"));
    [&mut user, &mut server].into_iter().for_each(Node::start);
    assert!(await_peer(&user, "server").contains("quic-v1"));

    server.stop();
    server.start();
    assert!(await_peer(&server, "user").contains("quic-v1"));
}
