//! libp2p's ping on one connection, sent only when `liveness` says so. libp2p's own handler pings from both
//! ends on a fixed timer.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::{
    AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, StreamExt,
    stream::{self, BoxStream},
};
use libp2p::{
    Stream, StreamProtocol,
    core::upgrade::ReadyUpgrade,
    ping::PROTOCOL_NAME,
    swarm::{
        ConnectionHandler, ConnectionHandlerEvent, StreamUpgradeError, SubstreamProtocol,
        handler::ConnectionEvent,
    },
};

use crate::base::limits;

/// Any bytes that come back will do, so they are not compared.
const PING: [u8; 32] = [0; 32];

type Upgrade = ReadyUpgrade<StreamProtocol>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Order {
    /// Only have the connection's task run.
    Wake,
    Ping,
}

#[derive(Debug)]
pub(super) enum Pinged {
    /// A ping came, or the answer to one.
    Heard,
    Unsupported,
}

pub(super) struct Handler {
    ours: Ours,
    /// Bytes of a ping that have yet to be written.
    unsent: usize,
    /// Yields for each ping of the peer's that is answered.
    theirs: Option<BoxStream<'static, ()>>,
}

/// The stream for this node's pings.
enum Ours {
    Wanted,
    Opening,
    Open(Stream),
    Unsupported,
    Closed,
}

impl Handler {
    /// The stream is opened at once: later, agreeing on it could wait for minutes behind pages.
    pub(super) fn new() -> Self {
        Self { ours: Ours::Wanted, unsent: 0, theirs: None }
    }

    /// Sends what is due without waiting for earlier answers, so that the peer hears this node even while
    /// those wait behind its pages. It is ready with whether an answer came, or else the stream has ended.
    fn poll_ours(&mut self, context: &mut Context) -> Poll<bool> {
        let Ours::Open(stream) = &mut self.ours else { return Poll::Pending };
        while self.unsent > 0 {
            match Pin::new(&mut *stream).poll_write(context, &PING[..self.unsent]) {
                Poll::Ready(Ok(count @ 1..)) => self.unsent -= count,
                Poll::Ready(_) => return Poll::Ready(false),
                Poll::Pending => break,
            }
        }
        if matches!(Pin::new(&mut *stream).poll_flush(context), Poll::Ready(Err(_))) {
            return Poll::Ready(false);
        }
        Poll::Ready(matches!(ready!(Pin::new(stream).poll_read(context, &mut [0; 1024])), Ok(1..)))
    }
}

fn upgrade() -> SubstreamProtocol<Upgrade> {
    SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL_NAME), ()).with_timeout(limits::QUEUEING)
}

async fn echo(mut stream: Stream) -> Option<((), Stream)> {
    let mut ping = PING;
    stream.read_exact(&mut ping).await.ok()?;
    stream.write_all(&ping).await.and(stream.flush().await).ok()?;
    Some(((), stream))
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Order;
    type ToBehaviour = Pinged;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = ();

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        upgrade()
    }

    fn poll(&mut self, context: &mut Context) -> Poll<ConnectionHandlerEvent<Upgrade, (), Pinged>> {
        let notify = |event| Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(event));
        match self.ours {
            Ours::Wanted => {
                self.ours = Ours::Opening;
                return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol: upgrade() });
            }
            Ours::Unsupported => {
                self.ours = Ours::Closed;
                return notify(Pinged::Unsupported);
            }
            _ => {}
        }
        match self.poll_ours(context) {
            Poll::Ready(true) => return notify(Pinged::Heard),
            Poll::Ready(false) => self.ours = Ours::Closed,
            Poll::Pending => {}
        }
        match self.theirs.as_mut().map(|theirs| theirs.poll_next_unpin(context)) {
            Some(Poll::Ready(Some(()))) => return notify(Pinged::Heard),
            Some(Poll::Ready(None)) => self.theirs = None,
            _ => {}
        }
        Poll::Pending
    }

    fn on_behaviour_event(&mut self, order: Order) {
        if order == Order::Wake {
            return;
        }
        if matches!(self.ours, Ours::Closed) {
            (self.ours, self.unsent) = (Ours::Wanted, 0);
        }
        if self.unsent == 0 {
            self.unsent = PING.len();
        }
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                self.theirs = Some(stream::unfold(inbound.protocol, echo).boxed());
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => self.ours = Ours::Open(outbound.protocol),
            ConnectionEvent::DialUpgradeError(failed) => {
                let is_unsupported = matches!(failed.error, StreamUpgradeError::NegotiationFailed);
                self.ours = if is_unsupported { Ours::Unsupported } else { Ours::Closed };
            }
            _ => {}
        }
    }
}
