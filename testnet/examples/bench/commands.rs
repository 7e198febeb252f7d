//! Whole commands, beside Nix's own.

use std::fs;

use attest_testnet::Must;

use crate::{
    Bench,
    measure::{beside, seconds, times},
    transfer::attest,
};

pub(crate) fn run(bench: &Bench) {
    let net = bench.net();
    let ((user, _builders), (parts, each)) = (net.cluster::<2>(), (bench.size(250, 1), bench.size(8, 3)));
    let package = net.define(&format!(
        r#"let part = n: mk "part-${{toString n}}" {{ outputs = builtins.genList (o: "o${{toString o}}") {each}; }}
              ''for name in $outputs; do eval "path=\$$name"; mkdir $path; echo $path > $path/a; seq 999 > $path/b; done'';
        in mk "system" {{ }} "echo ${{toString (builtins.concatMap (n: (part n).all) (builtins.genList (n: n) {parts}))}} > $out""#
    ));
    attest(&user, &package);
    seconds(&mut user.command(&["fetch", &package.out]));
    let nix = |args: &[&str]| {
        let mut command = user.store.command("nix");
        seconds(
            command
                .args(["--extra-experimental-features", "nix-command", "--store", &user.store.uri()])
                .args(args),
        )
    };
    let one = user.store.nix_store(&["--query", "--references", &package.out]).ok().text();
    let one = one.lines().next().must("find a path");
    let taken =
        beside(bench, 21, || seconds(&mut user.command(&["query", one])), || nix(&["path-info", one]));
    times("`attest query`, whole process", taken, "`nix path-info`", "");

    // The baseline needs two signatures, as a quorum of two would.
    let second = user.store.folder().join("second.key");
    let signer = attest_testnet::MemoryLog::named("second");
    fs::write(&second, signer.secret_key().reveal()).must("write a key");
    nix(&["store", "sign", "--recursive", "--key-file", &second.to_string_lossy(), &package.out]);
    let keys = format!("{} {}", user.cache_key(), signer.key());
    let verify = [
        "store",
        "verify",
        "--recursive",
        "--no-contents",
        "--sigs-needed",
        "2",
        "--option",
        "trusted-public-keys",
        &keys,
        &package.out,
    ];
    let taken = beside(bench, 7, || seconds(&mut user.command(&["audit", &package.out])), || nix(&verify));
    times(
        &format!("`attest audit`, {} paths, `$cas` remembered", parts * each + 1),
        taken,
        "`nix store verify`",
        "",
    );
}
