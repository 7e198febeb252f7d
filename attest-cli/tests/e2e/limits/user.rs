//! What reaches a node from its own machine.

use std::{
    fs::File,
    io::{Read, Write},
    net::TcpStream,
    os::unix::net::UnixStream,
    time::Duration,
};

use attest_protocol::limits::NAR_DEPTH;
use attest_testnet::{Claim, MockPeer, made_up_path, run, wait_until};

use super::capped;
use crate::net;

#[test]
fn a_settings_file_of_a_gigabyte_is_not_read() {
    let (node, claim) = (capped(&net(), |_| {}), Claim::new("tool", b""));
    MockPeer::vouching("signer", &node, &[&claim]);
    File::options().write(true).open(node.home().join("policy.toml")).unwrap().set_len(1 << 30).unwrap();

    wait_until("the node says so", || node.log().contains("last good policy"));
    assert!(node.narinfo(&claim.out).is_some());
    node.attest(&["trust", "quorum", "2"]).refuses(&["policy.toml", "limit"]);
}

#[test]
fn a_tree_on_disk_that_nests_too_deep_is_not_hashed() {
    let net = net();
    let node = capped(&net, |_| {});
    let cas = |levels: usize| {
        let package = net.define(&format!(r#"mk "deep" {{ }} "mkdir -p $out{}""#, "/d".repeat(levels - 1)));
        node.store.build(&package);
        node.attest(&["cas", "--nix-store", &node.store.uri(), &package.out])
    };
    cas(NAR_DEPTH).ok();
    cas(NAR_DEPTH + 1).refuses(&[&format!("limit of {NAR_DEPTH} directory levels")]);
}

#[test]
fn an_endless_call_on_the_control_socket_is_cut_off() {
    let node = capped(&net(), |_| {});
    let mut socket = UnixStream::connect(node.home().join("data/control.sock")).unwrap();
    let megabyte = vec![b' '; 1 << 20];
    assert!((0..64).any(|_| socket.write_all(&megabyte).is_err()));
    node.attest(&["status"]).ok();
}

#[test]
fn a_connection_to_the_http_port_past_the_limit_waits_for_another_to_end() {
    let node = capped(&net(), |_| {});
    let ask = || {
        let mut connection = TcpStream::connect(node.url().trim_start_matches("http://")).unwrap();
        connection.write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        connection
    };
    let is_answered =
        |mut connection: &TcpStream| connection.read(&mut [0; 256]).is_ok_and(|count| count > 0);
    let mut held: Vec<_> = (0..512).map(|_| Some(ask()).filter(is_answered).unwrap()).collect();
    let extra = ask();
    extra.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    assert!(!is_answered(&extra));
    held.pop();
    wait_until("it has its turn", || is_answered(&extra));
}

#[test]
fn the_hook_leaves_at_most_20000_builds_for_a_node_that_is_down() {
    let mut node = capped(&net(), |node| _ = node.attest(&["hook", "--install"]).ok());
    node.stop();
    let spool = node.home().join("spool");
    (1..20_000).for_each(|number| drop(File::create(spool.join(number.to_string())).unwrap()));
    let left = ["last.drv", "extra.drv"].map(|name| {
        let drv = made_up_path(name);
        run(node.command(&["hook"]).env("DRV_PATH", drv.to_string())).ok();
        spool.join(drv.base_name()).exists()
    });
    assert_eq!(left, [true, false]);
}

#[test]
fn a_proof_an_invite_or_a_list_of_a_terabyte_is_not_read() {
    let node = capped(&net(), |_| {});
    let [file, policy] = ["huge", "policy.toml"].map(|name| node.home().join(name).display().to_string());
    File::create(&file).unwrap().set_len(1 << 40).unwrap();
    for command in [&["proof", "verify", "--policy", &policy][..], &["join"], &["rebuild", "--list"]] {
        node.attest(&[command, &[&file]].concat()).refuses(&[&file, "limit"]);
    }
}

#[test]
fn a_request_too_large_for_one_message_is_refused_and_the_node_still_starts() {
    let net = net();
    let mut node = capped(&net, |_| {});
    let file = net.path().join("many.nix");
    let each = format!(
        r#"derivation {{ name = "{}-${{toString n}}"; system = "none"; builder = "none"; }}"#,
        "x".repeat(195)
    );
    let list = |from, count| format!("map (n: {each}) (builtins.genList (n: {from} + n) {count})");
    // Nix is slow to write so many, and on a busy machine one call for all would pass for a hang.
    for from in (0..19000).step_by(3800) {
        let args = ["--store", &node.store.uri(), "--expr", &list(from, 3800)];
        run(node.store.command("nix-instantiate").args(args)).ok();
    }
    std::fs::write(&file, list(0, 19000)).unwrap();
    node.attest(&["submit", "-f", file.to_str().unwrap()]).refuses(&["bytes", "fewer at a time"]);
    node.stop();
    node.start();
}
