//! Moving NARs, beside nginx.

use std::{fs, process::Command, thread};

use attest_testnet::{Must, Net, Nginx, NixVersion, Node, Package};

use crate::{
    Bench, laptop,
    measure::{beside, load, rates, seconds, times},
};

/// A user who needs the one builder's vote.
pub(crate) fn pair(net: &Net) -> (Node, Node) {
    let (user, [builder]) = net.cluster();
    user.quorum(1);
    (user, builder)
}

/// Has a package's closure attested, however long that takes.
pub(crate) fn attest(user: &Node, package: &Package) {
    seconds(&mut user.command(&[&["submit", "--wait", "--closure"], &package.target()[..]].concat()));
}

pub(crate) fn large_nar(bench: &Bench) {
    let net = bench.net();
    let mut node = net.node("solo").builder().init();
    node.trust(node.key());
    node.quorum(1);
    node.start();
    let megabytes = bench.size(500, 6);
    let package = net.define(&format!(r#"mk "large" {{ }} "head -c {megabytes}000000 /dev/urandom > $out""#));
    attest(&node, &package);
    let nginx = Nginx::serve_fast(&net.path().join("nginx"));
    node.store
        .nix(&["copy", "--to", &format!("file://{}?compression=none", nginx.root().display()), &package.out])
        .ok();
    let file = fs::read_dir(nginx.root().join("nar"))
        .must("list NARs")
        .flatten()
        .next()
        .must("find the NAR")
        .file_name();
    let speed = |url: &str| {
        megabytes as f64
            / seconds(Command::new("curl").args([
                "--fail",
                "--silent",
                "--noproxy",
                "*",
                "-o",
                "/dev/null",
                url,
            ]))
    };
    let ours = format!("{}/{}", node.url(), node.narinfo(&package.out).must("get the narinfo").url());
    let theirs = format!("{}/nar/{}", nginx.url(), file.display());
    let unseen = || {
        // A new change time makes the node forget that it has checked this file.
        let real = node.store.real(&package.out);
        fs::metadata(&real)
            .and_then(|file| fs::set_permissions(&real, file.permissions()))
            .must("touch the file");
        speed(&ours)
    };
    let label = format!("A {megabytes} MB NAR from the local store");
    rates(
        &format!("{label}, the first time"),
        beside(bench, 7, unseen, || speed(&theirs)),
        "MB/s",
        "nginx",
        "",
    );
    let hot = net.path().join("hot");
    fs::write(&hot, &package.out["/nix/store/".len()..][..32]).must("write a sample");
    let during = thread::scope(|scope| {
        let loaded = scope.spawn(|| load(&node.url(), &hot, 4, bench.size(4, 1)));
        while !loaded.is_finished() {
            speed(&ours);
        }
        loaded.join().ok().must("run wrk").p99_ms
    });
    rates(
        &format!("{label}, sent before"),
        beside(bench, 7, || speed(&ours), || speed(&theirs)),
        "MB/s",
        "nginx",
        &format!("; narinfo p99 {during:.1} ms meanwhile"),
    );
}

/// A library, and dependents of about 400 kB that compress like programs and differ from each other.
pub(crate) fn dependents(net: &Net, count: usize, library: &str) -> Package {
    net.define(&format!(
        r#"let
          library = mk "library" {{ }} "mkdir $out; (echo {library}; head -c 400000 ${{./busybox}}/busybox) > $out/library";
          dependent = n: mk "dependent-${{toString n}}" {{ }} ''
            mkdir $out; echo ${{library}} $out > $out/needs
            tail -c +${{toString (n * 7001)}} ${{./busybox}}/busybox | head -c 400000 > $out/program'';
        in mk "top" {{ }} "echo ${{toString (builtins.genList dependent {count})}} > $out""#
    ))
}

/// Returns the key that signs the cache.
fn publish(builder: &Node, package: &Package, nginx: &Nginx) -> String {
    builder.store.nix_store(&["--generate-binary-cache-key", "cache-1", "secret", "public"]).ok();
    let (root, folder) = (nginx.root().display(), builder.store.folder().display());
    let to = format!("file://{root}?compression=zstd&secret-key={folder}/secret");
    let mut copy = builder.store.command("nix");
    seconds(copy.args([
        "--extra-experimental-features",
        "nix-command",
        "--store",
        &builder.store.uri(),
        "copy",
        "--to",
        &to,
        &package.out,
    ]));
    fs::read_to_string(builder.store.folder().join("public")).must("read a key")
}

pub(crate) fn install(bench: &Bench) {
    let net = bench.net();
    let ((user, builder), paths) = (pair(&net), bench.size(200, 3));
    let package = dependents(&net, paths - 2, "one");
    attest(&user, &package);
    user.attest(&["cache", "set-budget", "nar", "0"]).ok();
    let nginx = Nginx::serve_fast(&net.path().join("nginx"));
    let key = publish(&builder, &package, &nginx);
    let lines = [
        (NixVersion::Current, "Stock Nix", "that has not sent them before", true),
        (NixVersion::Current, "Stock Nix", "that has", false),
        (NixVersion::Reference, "Nix 2.8", "that has", false),
    ];
    for (nix, name, which, first_time) in lines {
        let install = |url: &str, key: &str| laptop::install_with(&net, nix, &package.out, url, key);
        let ours = || {
            first_time.then(|| builder.attest(&["cache", "reset"]).ok().code);
            install(&user.url(), user.cache_key())
        };
        let taken = beside(bench, 7, ours, || install(nginx.url(), &key));
        times(
            &format!("{name} installing {paths} paths, from a peer {which}"),
            taken,
            "an nginx zstd cache",
            "",
        );
    }
}

pub(crate) fn patching(bench: &Bench) {
    let net = bench.net();
    let ((user, builder), count) = (pair(&net), bench.size(50, 2));
    let [old, new] = ["one", "two"].map(|library| dependents(&net, count, library));
    [&old, &new].iter().for_each(|package| attest(&user, package));
    user.attest(&["fetch", &old.out]).ok();
    let before =
        (user.metric("attest_received_bytes_total"), user.metric("attest_nars_total{source=\"peer\"}"));
    user.attest(&["fetch", &new.out]).ok();
    let ours = user.metric("attest_received_bytes_total") - before.0;
    let downloads = user.metric("attest_nars_total{source=\"peer\"}") - before.1;
    let nginx = Nginx::serve_fast(&net.path().join("nginx"));
    publish(&builder, &new, &nginx);
    let files = fs::read_dir(nginx.root().join("nar")).must("list NARs").flatten();
    let theirs: u64 = files.map(|file| file.metadata().must("look at a NAR").len()).sum();
    println!(
        "| Updating a library with {} dependents | {ours} bytes, in {downloads} NAR | a zstd cache: {theirs} bytes | {:.3}× its bytes |",
        count + 1,
        ours / theirs as f64
    );
}
