//! Nodes in network namespaces of their own, cut apart with nftables.

use attest_testnet::{Namespace, Node, wait_until};

use crate::{net, votes};

#[test]
fn both_sides_of_a_partition_work_on_and_converge_when_it_heals() {
    let (net, switch) = (net(), Namespace::switch());
    let hosts = [1, 2, 3, 4].map(|number| switch.host(number));
    let names = ["a", "b", "c", "d"];
    let mut nodes = [0, 1, 2, 3].map(|at| net.node(names[at]).builder().inside(&hosts[at]).init());
    for (at, node) in nodes.iter().enumerate() {
        for other in &nodes {
            node.trust(other.key());
            node.allow(other.key());
        }
        nodes[..at].iter().for_each(|other| node.peer(other.address()));
    }
    nodes.iter_mut().for_each(Node::start);
    let [before, west, east] = ["words", "self", "script"].map(|name| net.sample(name));
    nodes[0].submit(&before).ok();
    nodes.iter().for_each(|node| drop(node.await_votes(&before.out, 4)));

    hosts[..2].iter().for_each(|host| host.cut_off(&[&hosts[2], &hosts[3]]));
    nodes[0].submit(&west).ok();
    nodes[3].submit(&east).ok();
    // The connections must really break, or TCP alone would deliver everything afterwards.
    for (host, far) in hosts.iter().zip(["[34]", "[34]", "[12]", "[12]"]) {
        let open = format!("ss -Htn state established | grep -c ' 192.0.2.{far}:' || true");
        wait_until("the connections across the cut are closed", || host.shell(&open).ok().text() == "0");
    }
    assert_eq!(votes(&nodes[1].query(&west.out), "operator"), ["a", "b"]);
    assert_eq!(votes(&nodes[2].query(&east.out), "operator"), ["c", "d"]);
    assert_eq!([nodes[1].status(&east.out), nodes[2].status(&west.out)], ["unknown"; 2]);

    hosts[..2].iter().for_each(Namespace::heal);
    for package in [&west, &east] {
        let results = nodes.each_ref().map(|node| node.await_votes(&package.out, 2));
        assert!(results.iter().all(|result| result["status"] == "accepted" && *result == results[0]));
    }
}
