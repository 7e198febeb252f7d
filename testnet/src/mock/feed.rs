//! Giving a real node a log that was made in memory.

use std::fs;

use crate::{MemoryLog, MockPeer, Must, Net, Node, wait_until};

impl Net {
    /// A running node whose own key and log these are, so that it can publish them.
    pub fn signer_of(&self, log: &MemoryLog) -> Node {
        let mut node = self.node(log.secret_key().public().name()).init();
        fs::write(node.home().join("keys/signing.key"), log.secret_key().reveal()).must("replace a key");
        node.reload_id();
        node.trust(&log.key());
        node.start();
        node.receive(log);
        node
    }
}

impl Node {
    /// Has a peer come with a log that this node follows, and leave once the node has all of it.
    pub fn receive(&self, log: &MemoryLog) {
        let peer = MockPeer::start(&format!("courier{}", log.tip().size));
        peer.hold(log);
        peer.connect(self);
        wait_until("the node has the log", || {
            let status = self.attest(&["status", "--json"]).ok().json();
            let mut signers = status["signers"].as_array().into_iter().flatten();
            signers.any(|it| it["key"] == log.key() && it["entries"] == log.tip().size)
        });
    }
}
