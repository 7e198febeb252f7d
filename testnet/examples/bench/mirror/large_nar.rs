//! One large NAR from a cache.

use std::{fs, io::Read, path::Path, process::Command, slice, time::Instant};

use attest_protocol::nix::NarInfo;
use attest_testnet::{Claim, MemoryLog, Must, Nginx};

use super::{ROUND_TRIP, Role, Scene, far_link::far};
use crate::{Bench, measure::times};

/// The NAR repeats a block of this size, so that the cache is made in seconds.
const BLOCK: usize = 1_000_000;
/// The bytes of a NAR before the contents of its one file.
const HEAD: usize = 96;

pub(crate) fn run(bench: &Bench) {
    let (net, megabytes) = (bench.net(), bench.size(500, 9));
    let program = fs::read(net.samples().join("busybox/busybox")).must("read a program");
    let claim = Claim::new("large", &program[..BLOCK].repeat(megabytes));
    let (signer, claims) = (MemoryLog::named("cache-1"), slice::from_ref(&claim));
    for compression in ["xz", "zstd"] {
        // Each has its own server, since this one remembers the sizes of its files.
        let nginx = Nginx::serve_fast(&net.path().join(compression));
        publish(&claim, compression, &signer, nginx.root());
        let (url, key) = (far(nginx.url(), ROUND_TRIP), signer.key());
        let scene = Scene { net: &net, url: &url, key: &key, top: &claim.out, claims };
        for (role, name) in Role::ALL {
            let work = format!(
                "A {megabytes} MB NAR, as {compression} from a cache {ROUND_TRIP:?} away that is {name}"
            );
            times(&work, scene.installs(bench, 3, role), "Nix on that cache", "");
            let ours = scene.with_node(role, |node| first_byte(&node.url(), &claim));
            times("Its first byte, with the narinfo", (ours, first_byte(&url, &claim)), "that cache", "");
        }
    }
}

/// Makes `folder` a binary cache of one path. Both formats may be packed in parts, one after the other.
fn publish(claim: &Claim, compression: &str, signer: &MemoryLog, folder: &Path) {
    let (file, info) = (folder.join("nar"), claim.attestation.outputs[0].info());
    let pack = |part: &[u8]| match compression {
        "zstd" => zstd::encode_all(part, 0).must("compress"),
        _ => {
            fs::write(&file, part).must("write a part");
            attest_testnet::run(Command::new("xz").arg("--stdout").arg(&file)).ok().bytes.clone()
        }
    };
    let (head, rest) = claim.nar.split_at(HEAD);
    let blocks = rest.chunks_exact(BLOCK);
    let packed = [pack(head), pack(&rest[..BLOCK]).repeat(blocks.len()), pack(blocks.remainder())];
    fs::write(&file, packed.concat()).must("write a NAR");
    let narinfo = NarInfo::signed(&info, None, "nar", signer.secret_key()).must("sign a narinfo").to_bytes();
    let narinfo = String::from_utf8_lossy(&narinfo)
        .replace("Compression: none", &format!("Compression: {compression}"));
    fs::write(folder.join(format!("{}.narinfo", info.path.digest())), narinfo).must("write a narinfo");
    fs::write(folder.join("nix-cache-info"), "StoreDir: /nix/store\nPriority: 40\n")
        .must("write nix-cache-info");
}

/// Seconds from asking a cache about a path until its NAR begins.
fn first_byte(cache: &str, claim: &Claim) -> f64 {
    let (agent, start) = (ureq::Agent::config_builder().proxy(None).build().new_agent(), Instant::now());
    let get = |file: &str| agent.get(format!("{cache}/{file}")).call().must("ask a cache").into_body();
    let digest = claim.attestation.outputs[0].contents.out().digest();
    let narinfo = get(&format!("{digest}.narinfo")).read_to_vec().must("get a narinfo");
    let narinfo = NarInfo::parse(&narinfo).must("read a narinfo");
    get(narinfo.url()).into_reader().read_exact(&mut [0]).must("read a NAR");
    start.elapsed().as_secs_f64()
}
