//! A narrow link in front of nodes.

use std::{
    io::{Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{Must, Node, net::fresh_address};

/// All connections through it share one rate, in both directions together. What waits lies in the
/// kernel's buffers, as it does in a modem's.
#[derive(Debug)]
pub struct SlowLink {
    pace: Arc<Pace>,
    entrances: Mutex<Vec<SocketAddr>>,
}

#[derive(Debug)]
struct Pace {
    bytes_a_second: u64,
    free_at: Mutex<Instant>,
    is_dropped: AtomicBool,
}

impl SlowLink {
    /// A link that leads nowhere yet.
    pub fn new(bytes_a_second: u64) -> Self {
        let pace = Pace { bytes_a_second, free_at: Mutex::new(Instant::now()), is_dropped: false.into() };
        Self { pace: Arc::new(pace), entrances: Mutex::default() }
    }

    /// A multiaddr at which a node is reached through this link.
    pub fn to(&self, node: &Node) -> String {
        let parts = Vec::from_iter(node.address().split('/'));
        let (far, pace) = (format!("{}:{}", parts[2], parts[4]), self.pace.clone());
        let listener = TcpListener::bind((fresh_address(), 0)).must("listen");
        let entrance = listener.local_addr().must("find a port");
        self.entrances.lock().push(entrance);
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !pace.is_dropped.load(Ordering::SeqCst))
            {
                let Ok(far) = TcpStream::connect(&far) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let ([from, to], pace) =
                        ([from, to].map(|it| it.try_clone().must("share a socket")), pace.clone());
                    thread::spawn(move || pace.carry(from, to));
                }
            }
        });
        format!("/ip4/{}/tcp/{}", entrance.ip(), entrance.port())
    }
}

impl Pace {
    fn carry(&self, mut from: TcpStream, mut to: TcpStream) {
        let mut packet = [0; 1400];
        while let Ok(count @ 1..) = from.read(&mut packet) {
            let mut free_at = self.free_at.lock();
            *free_at = Instant::now().max(*free_at)
                + Duration::from_micros(count as u64 * 1_000_000 / self.bytes_a_second);
            let wait = free_at.saturating_duration_since(Instant::now());
            drop(free_at);
            thread::sleep(wait);
            if self.is_dropped.load(Ordering::SeqCst) || to.write_all(&packet[..count]).is_err() {
                break;
            }
        }
        [from, to].iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }
}

impl Drop for SlowLink {
    fn drop(&mut self) {
        self.pace.is_dropped.store(true, Ordering::SeqCst);
        // A connection is what ends the wait for one.
        self.entrances.lock().iter().for_each(|entrance| drop(TcpStream::connect(entrance)));
    }
}
