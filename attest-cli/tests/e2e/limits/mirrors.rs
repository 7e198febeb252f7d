//! What a mirror can make a node read and allocate.

use std::{
    fs,
    sync::{Arc, RwLock},
    thread,
};

use attest_protocol::nix::NarInfo;
use attest_testnet::{Claim, MemoryLog, MockPeer, Nginx, WebServer, wait_until_held_at};

use super::{capped, download, with_window};
use crate::net;

#[test]
fn a_mirrors_narinfo_packed_size_and_window_are_bounded() {
    let net = net();
    let (node, claim) =
        (capped(&net, |node| node.set("cache.nar_budget", "0 B")), Claim::new("tool", b"contents"));
    MockPeer::vouching("signer", &node, &[&claim]);
    let nginx = Nginx::serve(&net.path().join("mirror"));
    node.attest(&["mirror", "add", nginx.url()]).ok();
    let info = claim.attestation.outputs[0].info();
    let file = nginx.root().join(format!("{}.narinfo", info.path.digest()));
    let narinfo =
        NarInfo::signed(&info, None, "nar", MemoryLog::named("mirror").secret_key()).unwrap().to_bytes();
    let narinfo = String::from_utf8(narinfo).unwrap();
    let is_taken = |compression: &str, packed: &[u8]| {
        fs::write(&file, narinfo.replace("Compression: none", &format!("Compression: {compression}")))
            .unwrap();
        fs::write(nginx.root().join("nar"), packed).unwrap();
        download(&node, &claim).status == 200
    };

    assert_eq!([27, 28].map(|log| is_taken("zstd", &with_window(log, &claim.nar))), [true, false]);
    let xz = |dictionary: &str| {
        fs::write(net.path().join("plain"), &claim.nar).unwrap();
        let mut xz = node.store.command("xz");
        xz.args(["--stdout", &format!("--lzma2=dict={dictionary},mf=hc3")]).arg(net.path().join("plain"));
        attest_testnet::run(&mut xz).ok().bytes.clone()
    };
    assert_eq!(["64MiB", "192MiB"].map(|dictionary| is_taken("xz", &xz(dictionary))), [true, false]);

    // A frame that zstd skips, and then the NAR.
    let padded = |bytes: u32| {
        let skipped = [&[0x50, 0x2a, 0x4d, 0x18], &bytes.to_le_bytes()[..], &vec![0; bytes as usize]];
        [skipped.concat(), with_window(20, &claim.nar)].concat()
    };
    assert_eq!([5000, 100].map(|bytes| is_taken("zstd", &padded(bytes))), [false, true]);

    fs::File::options().write(true).open(&file).unwrap().set_len(1 << 30).unwrap();
    assert_eq!(download(&node, &claim).status, 404);
    assert_eq!(node.metric("attest_bad_nars_total{source=\"mirror\"}"), 4.0);
}

#[test]
fn at_most_64_nars_are_fetched_ahead_from_a_mirror_and_32_at_once() {
    let node = capped(&net(), |_| {});
    let claims = Vec::from_iter((0..80).map(|index| Claim::new(&format!("small-{index:02}"), &[index])));
    let _signer = MockPeer::vouching("signer", &node, &Vec::from_iter(&claims));
    let (gate, held, key) = (Arc::new(RwLock::new(())), claims.clone(), MemoryLog::named("mirror"));
    let (passage, closed) = (gate.clone(), gate.write().unwrap());
    let mirror = WebServer::start(move |request| {
        let index = held.iter().position(|it| request.target.contains(&it.out[11..43])).unwrap();
        drop(passage.read());
        let info = held[index].attestation.outputs[0].info();
        let narinfo = NarInfo::signed(&info, None, &format!("nar/{}", info.path.digest()), key.secret_key());
        let is_nar = request.target.starts_with("/nar/");
        (200, Vec::new(), if is_nar { held[index].nar.clone() } else { narinfo.unwrap().to_bytes() })
    });
    node.attest(&["mirror", "add", &mirror.url()]).ok();
    let urls = Vec::from_iter(claims.iter().map(|claim| node.narinfo(&claim.out).unwrap().url().to_owned()));
    let asked = || mirror.requests().iter().filter(|it| it.target.ends_with(".narinfo")).count();

    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(node.http("GET", &urls[0]).body, claims[0].nar));
        wait_until_held_at("paths that are asked for at once", 32, asked);
        drop(closed);
    });
    wait_until_held_at("paths that are asked for", 1 + 64, asked);
}
