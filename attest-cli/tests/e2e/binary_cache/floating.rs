//! Nix's own floating content-addressed derivations.

use attest_testnet::{Net, NixVersion, Node, Package, Store, run};
use serde_json::Value;

use crate::fixtures::nodes::await_peer;
use crate::{net, votes};

const FEATURE: &str = "extra-experimental-features = ca-derivations";

fn node(net: &Net, name: &str, nix: NixVersion, builder: bool) -> Node {
    let spec = net.node(name).nix(nix);
    let mut node = if builder { spec.builder() } else { spec }.init();
    node.store.configure(FEATURE);
    node.start();
    node
}

/// `top` floats on `base`, `deferred` is an ordinary derivation above both, and `own` holds its own path.
fn packages(net: &Net) -> Package {
    let attributes = r#"let float = { __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; }; in
        words // rec {
          base = mk "base" float "echo base > $out";
          top = mk "top" (float // { outputs = [ "out" "dev" ]; }) "echo ${base} ${words} > $out; echo $out > $dev";
          deferred = mk "deferred" { } "echo ${top} > $out";
          own = mk "own" float "echo $out > $out";
        }"#;
    net.define(attributes)
}

fn results(node: &Node, command: &[&str], file: &Package, name: &str, code: i32) -> Vec<Value> {
    let args = [command, &["--json", "-f", &file.file, &format!("package.{name}")]]
        .concat()
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>();
    node.attest(&Vec::from_iter(args.iter().map(String::as_str))).exits(code).json()["results"]
        .as_array()
        .unwrap()
        .clone()
}

fn install(store: &Store, cache: &Node, file: &Package, name: &str) -> attest_testnet::Ran {
    store.configure(&format!(
        "{FEATURE}\nsubstituters = {}\ntrusted-public-keys = {}",
        cache.url(),
        cache.cache_key()
    ));
    let mut command = store.command("nix-build");
    command.args([
        "--store",
        &store.uri(),
        "--no-out-link",
        "--max-jobs",
        "0",
        "--option",
        "narinfo-cache-negative-ttl",
        "0",
    ]);
    run(command.args([&file.file, "-A", &format!("package.{name}")]))
}

#[test]
fn stock_nix_installs_floating_outputs_without_building_once_they_have_a_quorum() {
    let net = net();
    let (user, file) = (node(&net, "user", NixVersion::System, false), packages(&net));
    let builders = [("old", NixVersion::System), ("new", NixVersion::Older)]
        .map(|(name, nix)| node(&net, name, nix, true));
    user.employ(&builders[0]);
    let laptops = [net.store("laptop"), net.store_with("new-laptop", NixVersion::Older)];
    assert_eq!(results(&user, &["submit", "--wait"], &file, "base", 3)[0]["status"], "pending");
    // Only the current Nix is told "no": 2.8 now and then closes a pipe twice after that (NixOS/nix#6516).
    install(&laptops[1], &user, &file, "base").fails();

    user.employ(&builders[1]);
    results(&user, &["submit", "--wait", "--closure"], &file, "deferred", 0);
    for name in ["base", "top", "deferred"] {
        let accepted = results(&user, &["query"], &file, name, 0).pop().unwrap();
        for laptop in &laptops {
            assert_eq!(install(laptop, &user, &file, name).ok().text(), accepted["out"].as_str().unwrap());
        }
    }

    // A deep policy answers only for resolved derivations, which is enough for Nix. 2.26 then needs
    // to be asked for every output.
    let policy = std::fs::read_to_string(user.home().join("policy.toml")).unwrap();
    user.replace_policy(&format!("deep = true\n{policy}"));
    user.attest(&["status"]).ok();
    results(&user, &["query"], &file, "deferred", 0);
    install(&net.store_with("careful", NixVersion::Older), &user, &file, "top.all").ok();

    // With no inputs to fill in, a derivation is its own resolved form.
    let base = results(&user, &["query"], &file, "base", 0).remove(0);
    let trace = |output| {
        user.http("GET", &format!("build-trace-v2/{}/{output}.doi", &base["drv"].as_str().unwrap()[11..]))
    };
    assert_eq!(
        serde_json::from_slice::<Value>(&trace("out").body).unwrap()["outPath"],
        base["out"].as_str().unwrap()[11..]
    );
    assert_eq!(trace("dev").status, 404);
    user.attest(&["trust", "remove", builders[1].key()]).ok();
    assert_eq!(trace("out").status, 404);
}

#[test]
fn nix_versions_that_give_one_content_two_paths_are_not_a_dispute() {
    let net = net();
    let (user, file) = (node(&net, "user", NixVersion::System, false), packages(&net));
    let builders = [("old", NixVersion::Reference), ("new", NixVersion::Older)]
        .map(|(name, nix)| node(&net, name, nix, true));
    builders.iter().for_each(|builder| user.employ(builder));
    let result = results(&user, &["submit", "--wait"], &file, "own", 3).remove(0);
    assert_eq!(
        (&result["status"], &result["paths_differ_by_nix_version"]),
        (&"pending".into(), &true.into())
    );
    let (cas, hashes) = (votes(&result, "cas"), votes(&result, "nar_hash"));
    assert!(cas[0] == cas[1] && hashes[0] != hashes[1]);
    user.attest(&["query", "-f", &file.file, "package.own"]).exits(3).prints("Nix versions");
}

#[test]
fn a_floating_output_that_was_already_there_is_rebuilt_and_can_be_disputed() {
    let net = net();
    let (user, builder) =
        (node(&net, "user", NixVersion::System, false), node(&net, "builder", NixVersion::System, true));
    let float = r#"{ __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; }"#;
    let file = net
        .define(&format!(r#"words // {{ random = mk "random" {float} "head -c 9 /dev/urandom > $out"; }}"#));
    let mut nix_build = builder.store.command("nix-build");
    let present = run(nix_build.args(["--store", &builder.store.uri(), &file.file, "-A", "package.random"]))
        .ok()
        .text();
    user.quorum(1);
    user.employ(&builder);
    let attested = results(&user, &["submit", "--wait"], &file, "random", 0).remove(0);
    assert_ne!(attested["out"], present);
    user.attest(&["fetch", "-f", &file.file, "package.random"]).ok();

    let other = node(&net, "other", NixVersion::System, true);
    user.employ(&other);
    await_peer(&user, "other");
    user.attest(&["submit", "-f", &file.file, "package.random"]).ok();
    attest_testnet::wait_until("it is disputed", || {
        user.attest(&["query", "-f", &file.file, "package.random"]).code == Some(4)
    });
}

#[test]
fn a_disputed_floating_output_can_be_compared_and_retracted() {
    let net = net();
    let user = node(&net, "user", NixVersion::System, false);
    let builders = ["alice", "bob"].map(|name| node(&net, name, NixVersion::System, true));
    builders.iter().for_each(|builder| user.employ(builder));
    let file = net.define(
        r#"words // { noise = mk "noise" { __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; }
          "mkdir $out; head -c 16 /dev/urandom > $out/dice"; }"#,
    );
    let disputed = results(&user, &["submit", "--wait"], &file, "noise", 4).remove(0);
    let drv = disputed["drv"].as_str().unwrap();

    user.attest(&["diff", drv]).exits(4).prints("dice");
    let proof = net.path().join("proof").display().to_string();
    user.attest(&["proof", "export", drv, "--output", &proof]).refuses(&["is disputed"]);
    builders[0].attest(&["retract", drv]).ok();
    user.await_status(drv, "pending");
}

#[test]
fn a_floating_input_that_differs_is_named_by_a_deep_query_and_by_diff() {
    let net = net();
    let user = node(&net, "user", NixVersion::System, false);
    let builders = ["alice", "bob"].map(|name| node(&net, name, NixVersion::System, true));
    builders.iter().for_each(|builder| user.employ(builder));
    let file = net.define(
        r#"let float = { __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; }; in
        words // rec {
          noise = mk "noise" float "head -c 16 /dev/urandom > $out";
          steady = mk "steady" float "test -e ${noise}; echo same > $out";
          copy = mk "copy" float "cat ${noise} > $out";
        }"#,
    );
    results(&user, &["submit", "--wait"], &file, "steady", 0);
    let weakest = |code| {
        results(&user, &["query", "--deep"], &file, "steady", code).remove(0)["deep"]["weakest"].take()
    };
    assert!(weakest(3).as_str().unwrap().ends_with("-noise.drv"));

    results(&user, &["submit", "--wait"], &file, "copy", 4);
    let diff = user.attest(&["diff", "-f", &file.file, "package.copy"]);
    assert!(diff.exits(4).prints("-noise").stdout.contains("inputs"), "{}", diff.stdout);
    results(&user, &["submit", "--wait"], &file, "noise", 4);
    assert!(weakest(4).as_str().unwrap().ends_with("-noise.drv"));
}
