//! Multiaddrs that attest can use.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    str::FromStr,
};

use anyhow::{Context, Result, ensure};
use attest_protocol::text;
use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};
use serde::Deserialize;

/// A host, TCP or QUIC with a port, and perhaps the peer that must answer there or
/// be reached through it.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Address(pub Multiaddr);

/// The address of a relay, which must name its peer.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Address")]
pub(crate) struct RelayAddress(pub Address);

/// How far away an address is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Scope {
    Machine,
    Private,
    Public,
}

impl Address {
    pub(crate) fn is_usable(address: &Multiaddr) -> bool {
        use Protocol::{Dns, Dns4, Dns6, Ip4, Ip6, P2p, P2pCircuit, QuicV1, Tcp, Udp};
        let parts: Vec<_> = address.iter().collect();
        // No longer name resolves, and a card must hold sixteen.
        if matches!(parts.first(), Some(Dns(name) | Dns4(name) | Dns6(name)) if name.len() > 254) {
            return false;
        }
        let [Ip4(_) | Ip6(_) | Dns(_) | Dns4(_) | Dns6(_), rest @ ..] = &parts[..] else { return false };
        let ([Tcp(_), peer @ ..] | [Udp(_), QuicV1, peer @ ..]) = rest else { return false };
        matches!(peer, [] | [P2p(_)] | [P2p(_), P2pCircuit, P2p(_)])
    }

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

    pub(super) fn with_host(&self, host: IpAddr) -> Multiaddr {
        [Protocol::from(host)].into_iter().chain(self.0.iter().skip(1)).collect()
    }
}

impl FromStr for Address {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let address = text.trim().parse().ok().filter(Self::is_usable).map(Self);
        address.with_context(|| {
            format!(
                "`{}` is not a TCP or QUIC multiaddr like /ip4/192.0.2.7/tcp/7341; `attest id` prints a node's",
                text::one_line(text)
            )
        })
    }
}

impl TryFrom<String> for Address {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl TryFrom<Address> for RelayAddress {
    type Error = anyhow::Error;

    fn try_from(address: Address) -> Result<Self> {
        ensure!(
            address.peer().is_some() && !is_relayed(&address.0),
            "a relay's address ends in its own /p2p/ID; copy one from `attest id` on the relay"
        );
        Ok(Self(address))
    }
}

impl Scope {
    /// A name counts as public, unless it is `localhost`.
    pub(crate) fn of(address: &Multiaddr) -> Self {
        match address.iter().next() {
            Some(Protocol::Ip4(ip)) => Self::of_ip(ip.into()),
            Some(Protocol::Ip6(ip)) => Self::of_ip(ip.into()),
            Some(Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name))
                if Self::is_localhost(&name) =>
            {
                Self::Machine
            }
            _ => Self::Public,
        }
    }

    pub(crate) fn is_localhost(name: &str) -> bool {
        name.trim_end_matches('.').to_lowercase().ends_with("localhost")
    }

    pub(crate) fn of_ip(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            ip if ip.is_loopback() || ip.is_unspecified() => Self::Machine,
            // Link-local addresses are never announced, and are where clouds keep credentials.
            IpAddr::V4(ip) if ip.is_link_local() || ip.octets()[0] == 0 => Self::Machine,
            // The second range is 100.64.0.0/10, of carriers and of mesh VPNs.
            IpAddr::V4(ip) if ip.is_private() || ip.to_bits() >> 22 == 0x191 => Self::Private,
            IpAddr::V6(ip) if ip.is_unique_local() || ip.is_unicast_link_local() => Self::Private,
            // NAT64 carries an IPv4 address in 64:ff9b::/96.
            IpAddr::V6(ip) if ip.to_bits() >> 32 == 0x64_ff9b << 64 => {
                Self::of_ip(Ipv4Addr::from_bits(ip.to_bits() as u32).into())
            }
            _ => Self::Public,
        }
    }
}

pub(super) fn is_relayed(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::Scope;

    #[test]
    fn an_address_is_as_near_as_its_host() {
        for (host, scope) in [
            ("/ip4/127.9.9.9", Scope::Machine),
            ("/ip4/0.0.0.0", Scope::Machine),
            ("/ip4/169.254.0.7", Scope::Machine),
            ("/ip6/::ffff:127.0.0.1", Scope::Machine),
            ("/dns4/LocalHost.", Scope::Machine),
            ("/ip4/172.16.0.1", Scope::Private),
            ("/ip4/100.127.0.1", Scope::Private),
            ("/ip6/fd00::1", Scope::Private),
            ("/ip6/64:ff9b::a00:1", Scope::Private),
            ("/ip4/192.0.2.1", Scope::Public),
            ("/dns/example.org", Scope::Public),
        ] {
            assert_eq!(Scope::of(&host.parse().unwrap()), scope, "{host}");
        }
    }
}
