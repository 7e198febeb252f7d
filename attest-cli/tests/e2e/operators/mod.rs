//! What an operator does: following flakes, using a farm, publishing, and attesting from CI.

mod ci;
mod disk;
mod farm;
mod hosts;
mod publish;
mod run;
mod watch;

use attest_testnet::{Net, Node};

/// A node that needs one vote, of these keys, and reads these URLs each second. It is not started.
fn follower(net: &Net, name: &str, keys: &[&str], urls: &[&str]) -> Node {
    let node = net.node(name).init();
    node.quorum(1);
    node.set("network.read_every", "1s");
    keys.iter().for_each(|key| node.trust(key));
    urls.iter().for_each(|url| node.peer(url));
    node
}

/// What a node says of a signer.
fn signer(node: &Node, key: &str) -> serde_json::Value {
    let status = node.attest(&["status", "--json"]).ok().json();
    status["signers"].as_array().unwrap().iter().find(|it| it["key"] == key).unwrap().clone()
}
