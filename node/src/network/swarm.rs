//! Putting the swarm together: TCP with noise and yamux, QUIC, DNS names, relays, gossipsub
//! and discovery.

use std::{
    io,
    net::{Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use attest_protocol::limits::SIGNERS;
use libp2p::{
    PeerId, Swarm, SwarmBuilder, Transport,
    connection_limits::{self, ConnectionLimits},
    core::{muxing::StreamMuxerBox, upgrade::Version},
    dcutr,
    gossipsub::{self, AllowAllSubscriptionFilter, IdentityTransform, MaxCountSubscriptionFilter},
    identify,
    identity::Keypair,
    mdns, noise, quic, relay,
    swarm::{NetworkBehaviour, behaviour::toggle::Toggle},
    tcp, yamux,
};
use rustix::io::Errno;
use socket2::{Domain, Socket, Type};
use tokio::sync::watch;

use super::{
    IDENTITY, Peers,
    discovery::Discovery,
    links::{CountedNoise, Links},
    liveness::Liveness,
    meter::{Metered, MeteredQuic},
    resolver::Resolving,
    streams::Streams,
};
use crate::{
    base::{Metrics, cannot_listen, limits::GOSSIP_FRAME},
    home::{Config, dialable},
};

/// Milliseconds without a packet after which a QUIC connection is dead, about as over TCP.
const QUIC_SILENCE: u32 = 35_000;
/// Longer than the pause between pings, which then do its work, and shorter than a NAT remembers a UDP port.
const QUIC_KEEP_ALIVE: Duration = Duration::from_secs(25);
/// A node says what changes about it, so peers need not ask again.
const IDENTIFY_EVERY: Duration = Duration::from_secs(365 * 86_400);

type Filter = MaxCountSubscriptionFilter<AllowAllSubscriptionFilter>;
pub(super) type Gossipsub = gossipsub::Behaviour<IdentityTransform, Filter>;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub limits: connection_limits::Behaviour,
    pub streams: Streams,
    pub gossip: Gossipsub,
    pub identify: identify::Behaviour,
    pub liveness: Liveness,
    pub discovery: Discovery,
    pub mdns: Toggle<mdns::tokio::Behaviour>,
    pub relay: Toggle<relay::Behaviour>,
    pub relayed: relay::client::Behaviour,
    pub punch: dcutr::Behaviour,
}

pub(super) fn listening(
    key: Keypair,
    config: &Config,
    peers: watch::Receiver<Peers>,
    links: &Links,
    metrics: &Arc<Metrics>,
) -> Result<Swarm<Behaviour>> {
    let mdns = config.network.mdns.then(|| mdns::Behaviour::new(Default::default(), key.public().into()));
    let mdns = mdns.transpose().context("cannot start mDNS; set `network.mdns` to false")?;
    let behaviour = |key: &Keypair, relayed| Ok(behaviour(key, config, peers, links, mdns, relayed)?);
    let noise = |key: &Keypair| noise::Config::new(key).map(|noise| CountedNoise(noise, links.clone()));
    let (for_tcp, for_quic) = (metrics.clone(), (metrics.clone(), links.clone()));
    let tcp = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .map(move |socket, point| Metered::tcp(socket, &for_tcp, point.get_remote_address()))
        .upgrade(Version::V1Lazy)
        .authenticate(noise(&key)?)
        .multiplex(yamux::Config::default())
        .boxed();
    let mut quic = quic::Config::new(&key);
    (quic.max_idle_timeout, quic.keep_alive_interval) = (QUIC_SILENCE, QUIC_KEEP_ALIVE);
    let quic = quic::tokio::Transport::new(quic).map(move |(peer, connection), point| {
        let ((metrics, links), connection) = (for_quic, StreamMuxerBox::new(connection));
        let metered = MeteredQuic::new(connection, &metrics, point.get_remote_address(), links.of(peer));
        (peer, StreamMuxerBox::new(metered))
    });
    let direct = Resolving::new(tcp.or_transport(quic).map(|either, _| either.into_inner()).boxed());
    let mut swarm = SwarmBuilder::with_existing_identity(key)
        .with_tokio()
        .with_other_transport(|_| direct)?
        .with_relay_client(noise, yamux::Config::default)?
        .with_behaviour(behaviour)?
        .build();
    for address in &config.network.listen {
        let socket = address.socket()?;
        match try_port(socket, address.is_quic()) {
            Ok(()) => drop(
                swarm.listen_on(address.0.clone()).with_context(|| format!("cannot listen on {address}"))?,
            ),
            // A new home listens on IPv6 too, and must start on a machine that has it turned off.
            Err(error) if socket.ip() == Ipv6Addr::UNSPECIFIED && lacks_ipv6(&error) => {
                tracing::info!("not listening on {address}, since this machine has no IPv6");
            }
            Err(error) => return Err(cannot_listen(address, "network.listen", &error)),
        }
    }
    dialable(config, *swarm.local_peer_id()).into_iter().for_each(|at| swarm.add_external_address(at));
    Ok(swarm)
}

/// libp2p shares ports, so it would not notice another node on this one.
fn try_port(address: SocketAddr, is_udp: bool) -> io::Result<()> {
    let socket =
        Socket::new(Domain::for_address(address), if is_udp { Type::DGRAM } else { Type::STREAM }, None)?;
    // As in libp2p, so that IPv4 and IPv6 can have the same port.
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(!is_udp)?;
    socket.bind(&address.into())
}

fn lacks_ipv6(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::AFNOSUPPORT | Errno::ADDRNOTAVAIL))
}

fn behaviour(
    key: &Keypair,
    config: &Config,
    peers: watch::Receiver<Peers>,
    links: &Links,
    mdns: Option<mdns::tokio::Behaviour>,
    relayed: relay::client::Behaviour,
) -> Result<Behaviour> {
    // Messages prove themselves, so gossipsub adds no author or signature. Its scoring stays off:
    // it punishes quiet topics and shared addresses. Invalid data earns strikes instead.
    let gossip = gossipsub::ConfigBuilder::default()
        .validate_messages()
        .validation_mode(gossipsub::ValidationMode::Permissive)
        .message_id_fn(|message| {
            let mut hasher = blake3::Hasher::new();
            hasher.update(message.topic.as_str().as_bytes()).update(&[0]).update(&message.data);
            hasher.finalize().as_bytes().into()
        })
        .max_transmit_size(GOSSIP_FRAME)
        .max_control_message_size(GOSSIP_FRAME)
        .connection_handler_queue_len(2 * SIGNERS)
        .build()?;
    let filter = Filter {
        filter: AllowAllSubscriptionFilter {},
        max_subscribed_topics: SIGNERS + 1,
        max_subscriptions_per_request: SIGNERS + 1,
    };
    let anonymous = gossipsub::MessageAuthenticity::Anonymous;
    // Whether a peer gets a place depends on who it is, so `serve::peers` decides that.
    let connections = config.limits.connections;
    let limits = ConnectionLimits::default()
        .with_max_pending_incoming(Some(connections.max(16)))
        .with_max_established_per_peer(Some(8));
    // Peers hear the addresses on our card, and only discovery decides which of theirs to dial.
    let identify = identify::Config::new(IDENTITY.into(), key.public())
        .with_hide_listen_addrs(true)
        .with_cache_size(0)
        .with_interval(IDENTIFY_EVERY)
        .with_agent_version(concat!("attest/", env!("CARGO_PKG_VERSION")).into());
    let id = key.public().to_peer_id();
    Ok(Behaviour {
        limits: connection_limits::Behaviour::new(limits),
        streams: Streams::new(config.limits.ban),
        gossip: gossipsub::Behaviour::new_with_subscription_filter(anonymous, gossip, filter)
            .map_err(|error| anyhow!(error))?,
        identify: identify::Behaviour::new(identify),
        liveness: Liveness::new(links.clone()),
        discovery: Discovery::new(id, config, peers),
        mdns: mdns.into(),
        relay: config.network.serve_relay.then(|| relay_server(id, config)).into(),
        relayed,
        punch: dcutr::Behaviour::new(id),
    })
}

/// A relay that can carry builds. libp2p's own limits, 128 kB and two minutes, fit only a hole punch.
fn relay_server(id: PeerId, config: &Config) -> relay::Behaviour {
    const BURST: std::num::NonZeroU32 = std::num::NonZeroU32::MIN.saturating_add(63);
    let limits = relay::Config {
        max_reservations: 128,
        max_circuits: 512,
        max_circuits_per_peer: 64,
        max_circuit_duration: Duration::from_secs(24 * 3600),
        // A circuit that is used up closes, and the next one starts afresh.
        max_circuit_bytes: config.limits.nar_size.0.saturating_mul(2),
        reservation_rate_limiters: Vec::new(),
        circuit_src_rate_limiters: Vec::new(),
        ..Default::default()
    };
    let second = Duration::from_secs(1);
    relay::Behaviour::new(id, limits.reservation_rate_per_ip(BURST, second).circuit_src_per_ip(BURST, second))
}
