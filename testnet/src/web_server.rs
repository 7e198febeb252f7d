//! A web server whose answers a test makes up. It also stands in for an HTTP or a SOCKS proxy.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use parking_lot::Mutex;

use crate::{Must, net::fresh_address};

/// What a client asked for.
#[derive(Debug, Clone)]
pub struct WebRequest {
    /// The path with its query, or a whole URL if the client takes the server for a proxy.
    pub target: String,
    /// By their names in lower case.
    pub headers: BTreeMap<String, String>,
    /// Whether the client came by SOCKS 5.
    pub by_socks: bool,
}

/// A status, lines of the head such as `Location: /a`, and a body.
pub type WebReply = (u16, Vec<String>, Vec<u8>);

/// Answers on a loopback address of its own until it is dropped.
#[derive(Debug)]
pub struct WebServer {
    address: SocketAddr,
    requests: Arc<Mutex<Vec<WebRequest>>>,
    ended: Arc<AtomicBool>,
}

impl WebServer {
    /// Starts one.
    pub fn start(answer: impl Fn(&WebRequest) -> WebReply + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind((fresh_address(), 0)).must("listen on loopback");
        let server = Self {
            address: listener.local_addr().must("find a port"),
            requests: Arc::default(),
            ended: Arc::default(),
        };
        let (answer, requests, ended) = (Arc::new(answer), server.requests.clone(), server.ended.clone());
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !ended.load(Ordering::SeqCst)) {
                let (answer, requests) = (answer.clone(), requests.clone());
                thread::spawn(move || {
                    let request = read_request(&stream)?;
                    requests.lock().push(request.clone());
                    let (status, lines, body) = answer(&request);
                    let lines = String::from_iter(lines.iter().map(|line| format!("{line}\r\n")));
                    let head = format!(
                        "HTTP/1.1 {status} X\r\n{lines}Content-Length: {}\r\nConnection: close\r\n\r\n",
                        body.len()
                    );
                    (&stream).write_all(&[head.as_bytes(), &body].concat())
                });
            }
        });
        server
    }

    /// Its address and port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its URL, without a final slash.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// All that it has been asked.
    pub fn requests(&self) -> Vec<WebRequest> {
        self.requests.lock().clone()
    }
}

impl Drop for WebServer {
    fn drop(&mut self) {
        self.ended.store(true, Ordering::SeqCst);
        drop(TcpStream::connect(self.address));
    }
}

fn read_request(mut stream: &TcpStream) -> io::Result<WebRequest> {
    let mut reader = BufReader::new(stream);
    let by_socks = reader.fill_buf()?.first() == Some(&5);
    if by_socks {
        let mut take = |count: u8| {
            let mut bytes = vec![0; count.into()];
            reader.read_exact(&mut bytes).map(|()| bytes)
        };
        let methods = take(2)?[1];
        take(methods).and_then(|_| stream.write_all(&[5, 0]))?;
        let host = match take(4)?[3] {
            1 => 4,
            4 => 16,
            _ => take(1)?[0],
        };
        take(host).and_then(|_| take(2)).and_then(|_| stream.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]))?;
    }
    let mut lines = reader.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let target = lines
        .next()
        .and_then(|line| Some(line.split(' ').nth(1)?.to_owned()))
        .ok_or(io::ErrorKind::InvalidData)?;
    let header = |line: String| {
        line.split_once(':').map(|(name, value)| (name.to_lowercase(), value.trim().to_owned()))
    };
    Ok(WebRequest { target, headers: lines.filter_map(header).collect(), by_socks })
}
