//! `$cas`, and all the hashes of an attestation, beside one plain SHA-256 pass.

use std::fs;

use attest_testnet::{Must, run as finish};

use crate::{
    Bench,
    measure::{beside, seconds, times},
};

pub(crate) fn run(bench: &Bench) {
    let net = bench.net();
    let mut node = net.node("hasher").init();
    node.start();
    let (parts, files) = (bench.size(500, 2), bench.size(50_000, 50));
    let large = format!(
        "for n in $(seq {parts}); do head -c 1000000 /dev/urandom; echo ${{words}} $out; done > $out/large"
    );
    let small = format!(
        "lines=$(seq -s . 270); for n in $(seq {files}); do echo $n $lines > $out/$n; done; echo ${{words}} $out > $out/refs"
    );
    for (work, script) in
        [(format!("{parts} MB with references"), large), (format!("{files} small files"), small)]
    {
        let package = net.define(&format!(r#"mk "tree" {{ }} "mkdir $out; {script}""#));
        node.store.build(&package);
        let (uri, real) = (node.store.uri(), node.store.real(&package.out));
        let plain = || {
            seconds(
                node.store
                    .command("nix")
                    .args(["--extra-experimental-features", "nix-command", "hash", "path"])
                    .arg(&real),
            )
        };
        let cas = ["cas", "--nix-store", &uri, &package.out];
        let mut timed = node.store.command("/usr/bin/time");
        let peak: f64 = finish(timed.args(["-f", "%M"]).arg(&bench.attest).args(cas))
            .ok()
            .stderr
            .trim()
            .parse()
            .must("read the peak");
        let note = format!(", {:.0} MB", peak * 1024.0 / 1e6);
        times(
            &format!("`attest cas`, {work}"),
            beside(bench, 5, || seconds(&mut node.command(&cas)), plain),
            "`nix hash path`",
            &note,
        );

        // An audit takes the same hashes as an attestation, once the tree looks changed.
        let all = || {
            fs::set_permissions(&real, real.metadata().must("look at the tree").permissions())
                .must("touch the tree");
            let (before, start) = (node.metric("attest_hashed_bytes_total"), std::time::Instant::now());
            node.command(&["audit", &package.out]).output().must("audit");
            let taken = start.elapsed().as_secs_f64();
            assert!(node.metric("attest_hashed_bytes_total") > before, "nothing was hashed");
            taken
        };
        times(
            &format!("All hashes of an attestation, {work}"),
            beside(bench, 5, all, plain),
            "`nix hash path`",
            "",
        );
    }
}
