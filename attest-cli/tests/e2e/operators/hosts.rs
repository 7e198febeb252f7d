//! Hosts of published logs that serve something else than they should.

use std::{
    fs,
    path::{Path, PathBuf},
};

use attest_testnet::{Claim, MemoryLog, Nginx, Node, wait_until};

use super::{follower, signer};
use crate::net;

#[test]
fn old_cut_and_forged_files_are_passed_over_and_counted() {
    let net = net();
    let (nginx, mut log) = (Nginx::serve(&net.path().join("nginx")), MemoryLog::named("alice"));
    let mut signer_node = net.signer_of(&log);
    let publish = |log: &MemoryLog, name: &str| {
        signer_node.receive(log);
        signer_node.attest(&["publish", nginx.root().join(name).to_str().unwrap()]).ok();
    };
    log.extend(entries(0..20));
    publish(&log, "old");
    log.extend(entries(20..4400));
    ["good", "cut", "missing", "swapped", "forged", "short"].iter().for_each(|name| publish(&log, name));
    signer_node.stop();
    let file = |host: &str, range: &str| pages(nginx.root(), host).join("0").join(range);
    let bytes = fs::read(file("good", "0-4096")).unwrap();
    fs::write(file("cut", "0-4096"), &bytes[..bytes.len() / 2]).unwrap();
    fs::remove_file(file("missing", "0-4096")).unwrap();
    fs::copy(pages(nginx.root(), "good").join("1/4096-4352"), file("swapped", "0-4096")).unwrap();
    let mut head = fs::read(nginx.root().join("good/head")).unwrap();
    fs::write(nginx.root().join("short/head"), &head[..head.len() / 2]).unwrap();
    head[100] ^= 1;
    fs::write(nginx.root().join("forged/head"), head).unwrap();

    let urls = ["cut", "missing", "swapped", "forged", "short", "absent"]
        .map(|host| format!("{}/{host}", nginx.url()));
    let mut user = follower(&net, "user", &[&log.key()], &urls.each_ref().map(String::as_str));
    user.set("network.read_every", "1h");
    user.start();
    wait_until("each is tried", || user.problems().matches("cannot catch up").count() == 6);
    assert_eq!(
        (counted(&user), &signer(&user, &log.key())["entries"]),
        ([0.0, 3.0, 2.0], &0.into()),
        "{}",
        user.problems()
    );
    assert!(user.problems().contains("/absent: it has no file `head`"));

    user.peer(&format!("{}/good", nginx.url()));
    wait_until("it has the log", || signer(&user, &log.key())["entries"] == 4400);
    assert_eq!(
        nginx.requests().matches("GET /good/").count(),
        6,
        "a head, and files of 4096, 256 and 16 entries"
    );
    user.peer(&format!("{}/old", nginx.url()));
    wait_until("the old one is counted", || counted(&user)[0] == 1.0);
    user.attest(&["peer", "list"]).ok().prints("it is old, with 20 of the 4400 entries");
    assert_eq!(signer(&user, &log.key())["convicted"], false);
}

#[test]
fn a_host_with_a_second_history_convicts_its_signer_also_at_the_users_peers() {
    // It is shorter, as long, or longer than the first.
    for size in [3, 5, 40] {
        let net = net();
        let (nginx, mut first) = (Nginx::serve(&net.path().join("nginx")), MemoryLog::named("alice"));
        first.extend(entries(0..2));
        let mut second = first.clone();
        first.extend(entries(2..5));
        second.extend(entries(102..100 + size));
        let node = net.signer_of(&second);
        node.attest(&["publish", nginx.root().to_str().unwrap()]).ok();
        let [mut user, mut friend] =
            ["user", "friend"].map(|name| follower(&net, name, &[&first.key()], &[]));
        friend.peer(user.address());
        [&mut user, &mut friend].into_iter().for_each(Node::start);
        user.receive(&first);
        user.peer(nginx.url());
        for node in [&user, &friend] {
            wait_until("the signer is convicted", || signer(node, &first.key())["convicted"] == true);
        }
    }
}

#[test]
fn a_host_whose_log_is_not_followed_says_so_and_a_login_stays_secret() {
    let net = net();
    let mut log = MemoryLog::named("alice");
    log.extend(entries(0..1));
    let (nginx, node) = (Nginx::serve(&net.path().join("nginx")), net.signer_of(&log));
    node.attest(&["publish", nginx.root().to_str().unwrap()]).ok();
    let mut user = follower(&net, "user", &[], &[&nginx.url().replace("//", "//reader:secret@")]);
    user.set("network.read_every", "1h");
    user.start();
    user.await_problem(&format!("attest trust add NAME:{}", log.secret_key().id()));
    user.trust(&log.key());
    wait_until("it is read at once", || signer(&user, &log.key())["entries"] == 1);
    assert!(nginx.requests().lines().all(|line| line.contains(" reader ")));
    let shown = [
        fs::read_to_string(user.home().join("config.toml")).unwrap(),
        user.attest(&["invite"]).ok().text(),
        user.log(),
    ];
    assert!(shown[1].contains(nginx.url()) && !shown.concat().contains("secret"));
    user.attest(&["peer", "add", "s3://bucket/log"]).refuses(&["http or https URL"]);
}

fn entries(range: std::ops::Range<usize>) -> impl Iterator<Item = Vec<u8>> {
    range.map(|number| Claim::new(&format!("path{number}"), b"x").entry().to_bytes().unwrap())
}

/// The folder of a host's one log.
fn pages(root: &Path, host: &str) -> PathBuf {
    root.join(host).join("log").read_dir().unwrap().next().unwrap().unwrap().path()
}

fn counted(node: &Node) -> [f64; 3] {
    ["old", "cut", "forged"]
        .map(|reason| node.metric(&format!("attest_bad_log_files_total{{reason=\"{reason}\"}}")))
}
