//! Each limit, passed by a peer or a user, at a node that would crash if it allocated much.

mod builder;
mod logs;
mod nars;
mod peers;
mod user;

use attest_testnet::{Net, Node};

/// Heap and thread stacks together, for the node and for each Nix that it starts.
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
