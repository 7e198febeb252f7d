//! The addresses that a node gives to others.

use attest_protocol::request::Card;
use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};

use super::config::Config;

/// Where peers can dial this node: what it announces, or else each interface that it listens on,
/// and then its relays.
pub(crate) fn dialable(config: &Config, peer: PeerId) -> Vec<Multiaddr> {
    let mut addresses: Vec<Multiaddr> =
        config.network.announce.iter().map(|address| address.0.clone()).collect();
    for listen in config.network.listen.iter().filter(|_| config.network.announce.is_empty()) {
        match listen.socket().map(|socket| socket.ip()) {
            Ok(any) if any.is_unspecified() => {
                let mut interfaces = if_addrs::get_if_addrs().unwrap_or_default();
                interfaces.retain(|found| found.ip().is_ipv4() == any.is_ipv4() && !found.is_link_local());
                interfaces.sort_by_key(if_addrs::Interface::is_loopback);
                addresses.extend(interfaces.iter().map(|found| listen.with_host(found.ip())));
            }
            _ => addresses.push(listen.0.clone()),
        }
    }
    addresses.truncate(Card::ADDRESSES.saturating_sub(config.network.relays.len()));
    addresses.extend(config.network.relays.iter().map(|relay| relay.0.0.clone().with(Protocol::P2pCircuit)));
    addresses.into_iter().filter_map(|address| address.with_p2p(peer).ok()).take(Card::ADDRESSES).collect()
}
