//! A cache that fails now and then still serves, as it does for Nix itself.

use std::{
    collections::HashSet,
    fs,
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    path::PathBuf,
    thread,
    time::Duration,
};

use crate::{easy_user, net};

/// Serves a folder, but leaves the first request for each narinfo and NAR to `fault`.
fn flaky(root: PathBuf, fault: fn(TcpStream)) -> String {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, mut seen) = (format!("http://{}", server.local_addr().unwrap()), HashSet::new());
    thread::spawn(move || {
        for mut client in server.incoming().flatten() {
            let head = BufReader::new(&client).lines().map_while(Result::ok).take_while(|it| !it.is_empty());
            let Some(file) =
                Vec::from_iter(head).first().and_then(|it| Some(it.split(' ').nth(1)?[1..].to_owned()))
            else {
                continue;
            };
            if file != "nix-cache-info" && seen.insert(file.clone()) {
                fault(client);
                continue;
            }
            let (status, body) = fs::read(root.join(file)).map_or((404, Vec::new()), |body| (200, body));
            let head =
                format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\nConnection: close\r\n\r\n", body.len());
            drop(client.write_all(&[head.as_bytes(), &body].concat()));
        }
    });
    url
}

#[test]
fn a_busy_answer_a_broken_connection_or_a_stall_costs_no_path() {
    let net = net();
    let (words, other) = (net.sample("words"), net.sample("self"));
    let cache = net.cache("public-1", &[&words, &other]);
    let root = cache.narinfo_file(&words.out).parent().unwrap().to_owned();
    let busy = |mut client: TcpStream| drop(client.write_all(b"HTTP/1.1 503 X\r\nConnection: close\r\n\r\n"));
    // It promises a body, and gives up on it after longer than a quick failure takes.
    let stall = |mut client: TcpStream| {
        drop(client.write_all(b"HTTP/1.1 200 X\r\nContent-Length: 9\r\n\r\n"));
        thread::sleep(Duration::from_millis(1100));
    };
    for (name, fault) in [("busy", busy as fn(TcpStream)), ("broken", drop), ("stall", stall)] {
        let node = easy_user(&net, name);
        node.attest(&["trust", "cache", &flaky(root.clone(), fault), cache.key()]).ok();
        assert!(node.narinfo(&words.out).is_some() && node.narinfo(&other.out).is_some(), "{name}");
        if name != "stall" {
            net.store(&format!("{name}-store")).install(&node, &words.out).ok();
        }
    }
}
