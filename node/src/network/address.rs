//! Multiaddrs that attest can use.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use anyhow::{Context, Result, bail};
use attest_protocol::{request::Card, text};
use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};
use serde::Deserialize;

use crate::home::Config;

/// A host, TCP or QUIC with a port, and perhaps the peer that must answer there.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Address(pub Multiaddr);

impl Address {
    pub(crate) fn peer(&self) -> Option<PeerId> {
        self.0.iter().last().and_then(|last| if let Protocol::P2p(peer) = last { Some(peer) } else { None })
    }

    pub(crate) fn is_quic(&self) -> bool {
        self.0.iter().any(|part| part == Protocol::QuicV1)
    }

    /// The socket to listen on.
    pub(crate) fn socket(&self) -> Result<SocketAddr> {
        let mut parts = self.0.iter();
        let host = match parts.next() {
            Some(Protocol::Ip4(ip)) => Some(IpAddr::from(ip)),
            Some(Protocol::Ip6(ip)) => Some(IpAddr::from(ip)),
            _ => None,
        };
        let port = match parts.next() {
            Some(Protocol::Tcp(port) | Protocol::Udp(port)) => Some(port),
            _ => None,
        };
        let socket = host.zip(port).filter(|_| self.peer().is_none()).map(SocketAddr::from);
        socket.with_context(|| {
            format!("cannot listen on {self}; give an IP and port, like /ip4/0.0.0.0/tcp/7341")
        })
    }

    pub(crate) fn with_port(&self, port: u16) -> Self {
        let change = |part| match part {
            Protocol::Tcp(_) => Protocol::Tcp(port),
            Protocol::Udp(_) => Protocol::Udp(port),
            other => other,
        };
        Self(self.0.iter().map(change).collect())
    }

    fn with_host(&self, host: IpAddr) -> Multiaddr {
        [Protocol::from(host)].into_iter().chain(self.0.iter().skip(1)).collect()
    }
}

impl FromStr for Address {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        use Protocol::{Dns, Dns4, Dns6, Ip4, Ip6, P2p, QuicV1, Tcp, Udp};
        let address: Multiaddr = text.trim().parse().unwrap_or_else(|_| Multiaddr::empty());
        let parts: Vec<_> = address.iter().collect();
        match parts[..] {
            [Ip4(_) | Ip6(_) | Dns(_) | Dns4(_) | Dns6(_), ref rest @ ..]
                if matches!(
                    rest,
                    [Tcp(_)] | [Tcp(_), P2p(_)] | [Udp(_), QuicV1] | [Udp(_), QuicV1, P2p(_)]
                ) =>
            {
                Ok(Self(address.clone()))
            }
            _ => bail!(
                "`{}` is not a TCP or QUIC multiaddr like /ip4/192.0.2.7/tcp/7341; `attest id` prints a node's",
                text::one_line(text)
            ),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where peers can dial this node: what it announces, or else each interface that it listens on.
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
    addresses.into_iter().filter_map(|address| address.with_p2p(peer).ok()).take(Card::ADDRESSES).collect()
}
