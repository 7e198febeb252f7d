//! A link with a delay, and no limit on its rate.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    thread,
    time::Duration,
};

use attest_testnet::Must;

/// A URL at which the HTTP server of `url` is a round trip away. A new connection costs one more, as
/// its handshake would. The link lasts as long as the process.
pub(super) fn far(url: &str, round_trip: Duration) -> String {
    let server =
        url.strip_prefix("http://").and_then(|it| it.split('/').next()).must("find a host").to_owned();
    let listener = TcpListener::bind("127.0.0.1:0").must("listen");
    let far = url.replacen(&server, &listener.local_addr().must("find a port").to_string(), 1);
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = server.clone();
            thread::spawn(move || carry(&client, &TcpStream::connect(server)?, round_trip));
        }
    });
    far
}

/// HTTP has one request at a time on a connection, so the whole delay can be put on requests.
fn carry(mut client: &TcpStream, mut server: &TcpStream, round_trip: Duration) -> io::Result<()> {
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    thread::sleep(round_trip);
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut buffer = vec![0; 256 << 10];
            while let Ok(count @ 1..) = server.read(&mut buffer)
                && client.write_all(&buffer[..count]).is_ok()
            {}
            client.shutdown(Shutdown::Both)
        });
        let mut request = [0; 8192];
        while let Ok(count @ 1..) = client.read(&mut request) {
            thread::sleep(round_trip);
            drop(server.write_all(&request[..count]));
        }
        server.shutdown(Shutdown::Both)
    })
}
