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

/// Where a new home listens for peers.
const USUAL_PORT: u16 = 7341;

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
    /// An address as a user gives it to a command: `HOST`, `HOST:PORT` or a multiaddr.
    pub(crate) fn typed(text: &str) -> Result<Self> {
        let text = text.trim();
        if text.starts_with('/') {
            return text.parse();
        }
        Self::of_host(text).with_context(|| {
format!(
"`{}` is not an address; give a host, a host and port like 192.0.2.7:{USUAL_PORT}, or an address that `attest id` prints there",
text::one_line(text)
)
})
    }

    fn of_host(text: &str) -> Option<Self> {
        let ip = |text: &str| {
            text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text).parse::<IpAddr>().ok()
        };
        let (host, port) = match text.rsplit_once(':').filter(|_| ip(text).is_none()) {
            Some((host, port)) => (host, port.parse().ok().filter(|port| *port != 0)?),
            None => (text, USUAL_PORT),
        };
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
        };
        // Digits alone are a mistyped IP address, or a port without its host.
        let is_name = host.strip_suffix('.').unwrap_or(host).split('.').all(is_label)
            && host.contains(|c: char| c.is_ascii_alphabetic());
        let host = ip(host)
            .map(Protocol::from)
            .or_else(|| is_name.then(|| Protocol::Dns(host.to_lowercase().into())))?;
        Some(Multiaddr::from_iter([host, Protocol::Tcp(port)])).filter(Self::is_usable).map(Self)
    }

    /// The host's name or IP address, and the port.
    pub(crate) fn host_and_port(&self) -> (String, String) {
        let text = self.to_string();
        let part = |index| text.split('/').nth(index).unwrap_or_default().to_lowercase();
        (part(2), part(4))
    }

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
    use super::{Address, Scope};

    #[test]
    fn a_host_with_or_without_a_port_is_an_address() {
        for (typed, address) in [
            ("192.0.2.7", "/ip4/192.0.2.7/tcp/7341"),
            (" 192.0.2.7:80 ", "/ip4/192.0.2.7/tcp/80"),
            ("2001:db8::7", "/ip6/2001:db8::7/tcp/7341"),
            ("[2001:db8::7]", "/ip6/2001:db8::7/tcp/7341"),
            ("[2001:db8::7]:80", "/ip6/2001:db8::7/tcp/80"),
            ("CI.example.org", "/dns/ci.example.org/tcp/7341"),
            ("ci:80", "/dns/ci/tcp/80"),
        ] {
            assert_eq!(Address::typed(typed).unwrap().to_string(), address);
        }
        for typed in [
            "",
            "7341",
            "192.0.2",
            "192.0.2.777",
            "ci:",
            "ci:0",
            "ci:65536",
            "a b",
            "a..b",
            "http://ci:80",
            "ci/tcp/1",
        ] {
            assert!(Address::typed(typed).is_err(), "{typed}");
        }
    }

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
