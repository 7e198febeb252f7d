//! Each limit, passed by a peer or a user, at a node that would crash if it allocated much.

mod builder;
mod gossip;
mod logs;
mod mirrors;
mod nars;
mod peers;
mod requests;
mod slots;
mod time;
mod user;

use attest_protocol::wire::Ask;
use attest_testnet::{Claim, MockPeer, Net, Node, Response};

/// Heap and thread stacks together, for the node, for each command and for each Nix that they start.
const MEMORY_CAP: u64 = 400 << 20;

/// A running builder under the cap, for which one vote is enough. `prepare` may change its settings.
fn capped(net: &Net, prepare: impl FnOnce(&Node)) -> Node {
    let mut node = net.node("capped").builder().init();
    node.quorum(1);
    prepare(&node);
    node.cap_memory(MEMORY_CAP);
    node.start();
    node
}

fn download(node: &Node, claim: &Claim) -> Response {
    node.http("GET", node.narinfo(&claim.out).unwrap().url())
}

fn nar_asks(peer: &MockPeer) -> usize {
    peer.asks().iter().filter(|ask| matches!(ask, Ask::Nar { .. })).count()
}

/// A zstd frame that names its window, with one last block that is stored as it is.
fn with_window(log: u8, bytes: &[u8]) -> Vec<u8> {
    let (header, block) = ([0x28, 0xb5, 0x2f, 0xfd, 0, (log - 10) << 3], bytes.len() << 3 | 1);
    [&header, &block.to_le_bytes()[..3], bytes].concat()
}
