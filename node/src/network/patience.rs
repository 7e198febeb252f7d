//! How long an exchange waits for its peer. It never bounds the whole, only how slowly bytes may come.
//!
//! An exchange starts with 30 s in hand and never has more. Each byte from the peer buys time, also one
//! for another exchange, since those share a connection and are delivered in order.

use std::{io, pin::pin, sync::Arc, time::Duration};

use tokio::time::{Instant, timeout_at};

use super::links::Link;
use crate::base::limits::{PATIENCE, QUEUEING, allowance};

pub(super) struct Patience {
    pub link: Arc<Link>,
    /// The link's bytes that have bought time already.
    counted: u64,
    due: Instant,
    /// The latest that `due` can get on other exchanges' bytes.
    end: Instant,
}

impl Patience {
    pub(super) fn new(link: Arc<Link>) -> Self {
        let now = Instant::now();
        Self { counted: link.received(), link, due: now + PATIENCE, end: now + QUEUEING }
    }

    /// Starts over, and gives the peer this long for its next byte.
    pub(super) fn renew(&mut self, wait: Duration) {
        let now = Instant::now();
        (self.counted, self.due, self.end) = (self.link.received(), now + wait, now + wait + QUEUEING);
    }

    /// Waits for something that the peer must send.
    pub(super) async fn wait<T>(&mut self, work: impl Future<Output = T>) -> io::Result<T> {
        let mut work = pin!(work);
        loop {
            if let Ok(result) = timeout_at(self.due, &mut work).await {
                return Ok(result);
            }
            self.received(0);
            if self.due <= Instant::now() {
                return Err(io::Error::new(io::ErrorKind::TimedOut, "the peer is too slow"));
            }
        }
    }

    /// Notes that so many bytes came for this exchange.
    pub(super) fn received(&mut self, own: usize) {
        let (total, buys) = (self.link.received(), |bytes| allowance(bytes) - PATIENCE);
        let new = (total - std::mem::replace(&mut self.counted, total)).max(own as u64);
        self.end += buys(own as u64);
        self.due = (self.due + buys(new)).min(self.end).min(Instant::now() + PATIENCE);
    }
}
