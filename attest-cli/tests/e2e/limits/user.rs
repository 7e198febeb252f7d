//! What reaches a node from its own machine.

use std::{fs::File, io::Write, os::unix::net::UnixStream};

use attest_testnet::{Claim, MockPeer, wait_until};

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
fn an_endless_call_on_the_control_socket_is_cut_off() {
    let node = capped(&net(), |_| {});
    let mut socket = UnixStream::connect(node.home().join("data/control.sock")).unwrap();
    let megabyte = vec![b' '; 1 << 20];
    assert!((0..64).any(|_| socket.write_all(&megabyte).is_err()));
    node.attest(&["status"]).ok();
}
