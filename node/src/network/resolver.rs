//! Dialling by name, through the C library's resolver.
//!
//! libp2p's own reads the machine's DNS settings once, and a laptop's change with each network. The C
//! library looks at them for every name, and also knows `/etc/hosts` and `.local`.

use std::{
    io,
    net::{IpAddr, ToSocketAddrs},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{
    FutureExt,
    future::{self, BoxFuture},
};
use libp2p::{
    Multiaddr, PeerId, Transport, TransportError,
    core::{
        muxing::StreamMuxerBox,
        transport::{Boxed, DialOpts, ListenerId, TransportEvent},
    },
    multiaddr::Protocol,
};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// Names being looked up. Each takes a thread, and peers choose some of them.
static LOOKUPS: Semaphore = Semaphore::const_new(32);
/// Addresses of one name that are tried.
const ADDRESSES: usize = 8;
/// The head start of each address over the next, as in RFC 8305. IPv6 is often there and broken.
const HEAD_START: Duration = Duration::from_millis(250);

type Connection = (PeerId, StreamMuxerBox);
type Inner = Boxed<Connection>;

/// A transport for IP addresses, made to take names too.
#[derive(Clone)]
pub(super) struct Resolving(Arc<Mutex<Inner>>);

impl Resolving {
    pub(super) fn new(inner: Inner) -> Self {
        Self(Arc::new(Mutex::new(inner)))
    }

    async fn dial_name(self, name: String, address: Multiaddr, options: DialOpts) -> io::Result<Connection> {
        let fits = |host: &IpAddr| match address.iter().next() {
            Some(Protocol::Dns4(_)) => host.is_ipv4(),
            Some(Protocol::Dns6(_)) => host.is_ipv6(),
            _ => true,
        };
        let hosts = Vec::from_iter(look_up(name.clone()).await?.into_iter().filter(fits).take(ADDRESSES));
        if hosts.is_empty() {
            return Err(io::Error::other(format!("{name} has no address of that kind")));
        }
        let attempt = |(host, earlier): (IpAddr, u32)| {
            let (inner, address) =
                (&self.0, [host.into()].into_iter().chain(address.iter().skip(1)).collect());
            async move {
                tokio::time::sleep(HEAD_START * earlier).await;
                let dial = inner.lock().dial(address, options).map_err(io::Error::other)?;
                dial.await
            }
            .boxed()
        };
        future::select_ok(hosts.into_iter().zip(0..).map(attempt)).await.map(|(connection, _)| connection)
    }
}

async fn look_up(name: String) -> io::Result<Vec<IpAddr>> {
    let turn = LOOKUPS.acquire().await.map_err(io::Error::other)?;
    let (sender, found) = tokio::sync::oneshot::channel();
    // Not one of the runtime's threads, since a look-up cannot be cancelled and would hold up a stop.
    std::thread::Builder::new().name("resolver".into()).spawn(move || {
        let hosts = (name.as_str(), 0).to_socket_addrs().map(|all| all.map(|socket| socket.ip()).collect());
        drop(sender.send(hosts.map_err(|_| io::Error::other(format!("the name {name} does not resolve")))));
        drop(turn);
    })?;
    found.await.map_err(io::Error::other)?
}

impl Transport for Resolving {
    type Output = Connection;
    type Error = io::Error;
    type ListenerUpgrade = <Inner as Transport>::ListenerUpgrade;
    type Dial = BoxFuture<'static, io::Result<Connection>>;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        self.0.lock().listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.0.lock().remove_listener(id)
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        match address.iter().next() {
            Some(Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name)) => {
                Ok(self.clone().dial_name(name.into_owned(), address.clone(), options).boxed())
            }
            _ => self.0.lock().dial(address.clone(), options),
        }
    }

    fn poll(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Pin::new(&mut *self.0.lock()).poll(context)
    }
}
