//! How peers are shown.

use attest_node::reports::PeerStatus;
use console::style;

pub(crate) fn print_peers(peers: &[PeerStatus], indent: &str) {
    let name = |peer: &PeerStatus| peer.key.as_ref().map_or("-", |key| key.name()).to_owned();
    let width = peers.iter().map(|peer| name(peer).len()).max().unwrap_or(0);
    for peer in peers {
        let (state, role) = match (peer.connected, peer.builder) {
            (true, true) if !peer.gets_requests => (
                style("connected").green(),
                Some("a builder that gets no requests, since you do not trust it"),
            ),
            (true, true) => (style("connected").green(), Some("a builder")),
            (true, false) => (style("connected").green(), None),
            (false, _) => (style("away").yellow(), None),
        };
        let notes = Vec::from_iter(role.into_iter().chain(peer.problem.as_deref())).join("; ");
        let notes = if notes.is_empty() { notes } else { format!("  ({notes})") };
        say!("{indent}{:width$}  {state:9}  {}{notes}", name(peer), peer.address);
    }
}
