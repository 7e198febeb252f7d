//! Installing through a node from another binary cache, beside Nix on that cache itself.

pub(crate) mod closure;
mod far_link;
pub(crate) mod large_nar;

use std::{fs, time::Duration};

use attest_testnet::{Claim, MockPeer, Net, NixVersion, Node};

use crate::{
    Bench,
    laptop::{fresh_name, install},
    measure::beside,
};

const ROUND_TRIP: Duration = Duration::from_millis(50);

/// A cache that has the closure of `top`.
struct Scene<'a> {
    net: &'a Net,
    url: &'a str,
    key: &'a str,
    top: &'a str,
    /// What a builder says of each path in that closure.
    claims: &'a [Claim],
}

/// What the cache is to the node.
#[derive(Clone, Copy)]
enum Role {
    /// The votes are those of a builder, who stays connected.
    Mirror,
    /// Its signatures are all that the node has, and it remembers none.
    Voter,
}

impl Role {
    const ALL: [(Self, &str); 2] = [(Self::Mirror, "a mirror"), (Self::Voter, "a voter")];
}

impl Scene<'_> {
    /// The seconds of an install through a new node, and of one without.
    fn installs(&self, bench: &Bench, runs: usize, role: Role) -> (f64, f64) {
        let ours = || self.with_node(role, |node| install(self.net, self.top, &node.url(), node.cache_key()));
        beside(bench, runs, ours, || install(self.net, self.top, self.url, self.key))
    }

    /// Measures with a node that has never asked the cache for a path.
    fn with_node(&self, role: Role, measure: impl FnOnce(&Node) -> f64) -> f64 {
        let mut node = self.net.node(&fresh_name("user")).nix(NixVersion::Current).init();
        match role {
            Role::Mirror => {
                node.attest(&["mirror", "add", self.url]).ok();
                node.quorum(1);
            }
            Role::Voter => {
                node.attest(&["trust", "cache", self.url, self.key]).ok();
                node.attest(&["trust", "unconfirmed", "serve"]).ok();
            }
        }
        node.start();
        let vouch = || MockPeer::vouching("builder", &node, &Vec::from_iter(self.claims));
        let _builder = matches!(role, Role::Mirror).then(vouch);
        let (figure, folder) = (measure(&node), node.store.folder().to_owned());
        drop(node);
        drop(fs::remove_dir_all(folder));
        figure
    }
}
