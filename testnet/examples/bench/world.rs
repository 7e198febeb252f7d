//! Signers of very many made-up builds.

use std::{
    fs,
    ops::Range,
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use attest_testnet::{MemoryLog, MockPeer, Must, Net, Node, made_up_path};

use crate::{Bench, shape::Shape};

/// No catch-up here takes this long unless it hangs.
pub(crate) const PATIENCE: Duration = Duration::from_secs(3600);

/// Signers come in pairs that attest the same builds, so each of those has a quorum.
pub(crate) struct World {
    pub net: Net,
    pub shape: Shape,
    pub keys: Vec<String>,
    pub builds: usize,
}

impl World {
    pub(crate) fn new(bench: &Bench) -> Self {
        Self {
            net: bench.net(),
            shape: Shape::read(bench.shape.as_ref().must("know the shape")),
            keys: Vec::new(),
            builds: 0,
        }
    }

    /// Two more signers attest so many new builds, and a running node takes that in.
    pub(crate) fn grow(&mut self, node: &Node, builds: usize) {
        self.grow_while(node, builds, |_| {});
    }

    /// The same, with `meanwhile` called as the node begins. It can ask whether the node is done.
    pub(crate) fn grow_while(
        &mut self,
        node: &Node,
        builds: usize,
        meanwhile: impl FnOnce(&dyn Fn() -> bool),
    ) {
        let range = self.builds..self.builds + builds;
        let names = [0, 1].map(|side| format!("signer{}", self.keys.len() + side));
        let sign = |name: &str, range: Range<usize>| {
            let mut log = MemoryLog::named(name);
            log.extend(range.map(|index| self.shape.entry(index).to_bytes().must("encode an entry")));
            let peer = MockPeer::start(name);
            peer.hold(&log);
            (log.key(), peer)
        };
        let signers = thread::scope(|scope| {
            names
                .each_ref()
                .map(|name| scope.spawn(|| sign(name, range.clone())))
                .map(|signing| signing.join().ok().must("sign"))
        });
        let before = node.metric("attest_entries_stored_total");
        for (key, peer) in &signers {
            node.trust(key);
            peer.connect(node);
            self.keys.push(key.clone());
        }
        meanwhile(&|| node.metric("attest_entries_stored_total") >= before + 2.0 * builds as f64);
        await_entries(node, before as usize + 2 * builds);
        self.builds = range.end;
    }

    /// How many outputs the builds have.
    pub(crate) fn outputs(&self) -> usize {
        (0..self.builds).map(|index| self.shape.outs(index).count()).sum()
    }

    /// A file of hash parts: accepted outputs from all over the logs, and as many absent ones.
    pub(crate) fn sample(&self, outputs: usize) -> PathBuf {
        let builds = (0..self.builds).step_by((self.builds / outputs).max(1));
        let present: Vec<_> = builds.flat_map(|index| self.shape.outs(index)).take(outputs).collect();
        let absent = (0..present.len()).map(|index| made_up_path(&format!("absent-{index}")));
        let file = self.net.path().join(format!("sample{}", self.builds));
        fs::write(
            &file,
            present.iter().cloned().chain(absent).map(|path| path.digest().to_string()).collect::<String>(),
        )
        .must("write a sample");
        file
    }
}

pub(crate) fn await_entries(node: &Node, count: usize) {
    let start = Instant::now();
    while node.metric("attest_entries_stored_total") < count as f64 {
        assert!(start.elapsed() < PATIENCE, "the catch-up hangs");
        thread::sleep(Duration::from_millis(100));
    }
}
