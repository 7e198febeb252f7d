//! What a request can and cannot make a builder do.

use std::fs;

use attest_protocol::wire::{Ask, Reply};
use attest_testnet::{MockPeer, NixVersion, Node, Running, Usage, wait_for, wait_until};

use crate::{
    fixtures::flakes::{Flake, employing, submit},
    net,
};

fn entries(builder: &Node) -> u64 {
    builder.attest(&["status", "--json"]).json()["own_entries"].as_u64().unwrap()
}

#[test]
fn without_leave_a_builder_reads_flakes_from_the_network_and_never_from_its_disk() {
    for version in [NixVersion::Reference, NixVersion::Current] {
        let net = net();
        let (user, [builder]) = employing(&net, [version]);
        builder.attest(&["disallow", user.key()]).ok();
        builder.allow(user.key());
        let on_disk = Flake::new(&net, "on-disk", "");
        let (folder, hash) = (&on_disk.folder, on_disk.nar_hash(&user.store));
        // The user sends the derivation, so what is signed is one build and no evaluation.
        for reference in [on_disk.pinned(), format!("path:{folder}?narHash={hash}")] {
            submit(&user, &format!("{reference}#hello")).ok().says("--local-flakes");
        }
        submit(&user, &format!("file://{folder}.tar?narHash={hash}#hello")).says("--local-flakes");
        let input = format!("inputs.near.url = \"{}\";", on_disk.pinned());
        let mut through_input = Flake::with_inputs(&net, "input", &input, "");
        user.store.nix(&["flake", "lock", &through_input.folder]).ok();
        through_input.commit();
        submit(&user, &through_input.publish().at("hello")).ok().says("input `near`").says("--local-flakes");

        let script = format!("echo ${{(builtins.getFlake \"{}\").rev}} > $out", on_disk.pinned());
        let published = Flake::new(&net, "code", &format!("near = mk \"near\" \"\" \"{script}\";")).publish();
        submit(&user, &published.at("near")).ok().says("evaluation failed");
        assert_eq!(entries(&builder), 2);

        submit(&user, &published.at("hello")).ok().prints("evaluated by alice");
        builder.attest(&["allow", user.key(), "--local-flakes"]).ok();
        submit(&user, &published.at("near")).ok().prints("evaluated by alice");
    }
}

#[test]
fn an_evaluation_that_fails_or_passes_a_limit_is_reported_and_not_signed() {
    let net = net();
    let (user, [builder]) = employing(&net, [NixVersion::System]);
    let flake = Flake::new(
        &net,
        "repo",
        r#"wrong = 1 + "one";
           impure = mk "impure" "" (builtins.readFile /nonexistent);
           endless = let f = n: if n == 0 then 1 else f (n - 1) + f (n - 1); in mk "endless" "" (toString (f 60));
           greedy = let f = n: s: if n == 0 then s else f (n - 1) (s + s); in mk "greedy" "" (f 30 "x");"#,
    );
    let config = builder.home().join("config.toml");
    let plain = fs::read_to_string(&config).unwrap();
    let set = |line: &str| {
        fs::write(&config, format!("{plain}\n[flakes]\n{line}\n")).unwrap();
        builder.attest(&["status"])
    };
    // The user tries each too, and should not be slower to give up.
    user.set("flakes.timeout", "3s");
    user.set("flakes.memory", "512 MiB");
    submit(&user, &flake.at("wrong")).exits(1).says("evaluation failed").says("cannot add");
    submit(&user, &flake.at("impure")).exits(1).says("pure");
    set("memory = \"512 MiB\"").ok();
    submit(&user, &flake.at("greedy")).exits(1).says("flakes.memory");
    set("timeout = \"2s\"").ok();
    submit(&user, &flake.at("endless")).exits(1).says("timed out after 2s").says("flakes.timeout");
    set("memory = \"1 kB\"").says("not a size of");
    assert_eq!(entries(&builder), 0);

    set("").ok();
    submit(&user, &flake.at("absent")).exits(1).says("has no attribute");
    submit(&user, &flake.at("hello")).ok();
    let signed = entries(&builder);
    user.attest(&["submit", &flake.at("hello"), "--closure", "--wait"]).ok();
    assert_eq!(entries(&builder), signed, "the same was signed again");
}

#[test]
fn a_builder_that_is_away_is_not_waited_for_once_its_answer_cannot_matter() {
    let net = net();
    let (user, _builders) = employing(&net, [NixVersion::System; 2]);
    user.trust(net.node("carol").init().key());
    let flake = Flake::new(&net, "repo", r#"wrong = 1 + "one";"#);
    let wait = |target: &str| user.attest(&["submit", &flake.at(target), "--closure", "--wait"]);
    wait("hello").ok();
    wait("wrong").exits(1).says("cannot add");
}

#[test]
fn an_error_that_nix_cannot_catch_costs_only_its_own_package() {
    let net = net();
    let (user, [builder]) = employing(&net, [NixVersion::System]);
    let flake = Flake::new(&net, "repo", r#"aborted = abort "no"; illtyped = 1 + "one";"#);
    user.attest(&["search", &flake.pinned(), "e"]).ok().prints("hello").prints("tool").says("left out 2");
    submit(&user, &flake.at("*")).says("aborted does not evaluate");
    builder.attest(&["eval", "retract", &flake.at("aborted")]).refuses(&["no standing evaluation"]);
    flake.delete();
    user.attest(&["query", &flake.at("hello"), &flake.at("tool")]).ok();
    user.attest(&["query", &flake.at("*")]).ok().says("left out 2");
}

#[test]
fn a_flake_whose_sources_pass_the_closure_limit_is_refused() {
    let net = net();
    let (user, [builder]) = employing(&net, [NixVersion::System]);
    builder.attest(&["disallow", user.key()]).ok();
    builder.allow(user.key());
    builder.set("limits.closure_size", "100 kB");
    builder.attest(&["status"]).ok();
    submit(&user, &Flake::new(&net, "repo", "").publish().at("hello")).exits(3).says("limits.closure_size");
}

/// Waits until a child of the node is well into a computation, where Nix ignores SIGTERM.
fn busy_child(node: &Node) -> u32 {
    let busy = |usage: Usage| usage.parent == node.pid() && usage.user_seconds >= 1.0;
    wait_for("Nix is computing", || {
        let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
        names.filter_map(|name| name.to_str()?.parse().ok()).find(|pid| Usage::of(*pid).is_some_and(busy))
    })
}

#[test]
fn cancelling_or_stopping_ends_an_evaluation_in_the_middle_of_a_computation() {
    let net = net();
    let (user, [mut builder]) = employing(&net, [NixVersion::System]);
    let endless = "endless = let f = n: if n == 0 then 1 else f (n - 1) + f (n - 1); in f 60;";
    let flake = Flake::new(&net, "repo", endless);
    let published = flake.publish();
    builder.attest(&["disallow", user.key()]).ok();
    builder.allow(user.key());
    let waiting = Running::start(&mut user.command(&["submit", &published.at("endless"), "--wait"]));
    wait_until("it is being evaluated", || waiting.stderr().contains("evaluating"));
    let confined = busy_child(&builder);
    builder.attest(&["jobs", "cancel", "--all"]).ok();
    wait_until("Nix has ended with its job", || Usage::of(confined).is_none());
    submit(&user, &published.at("hello")).ok();

    builder.attest(&["allow", user.key(), "--local-flakes"]).ok();
    user.set("flakes.timeout", "2s");
    user.attest(&["submit", &flake.at("endless")]).ok();
    let unconfined = busy_child(&builder);
    builder.stop();
    wait_until("Nix has ended with its node", || Usage::of(unconfined).is_none());
}

#[test]
fn peers_neither_get_a_retracted_evaluations_sources_nor_hear_of_a_local_one() {
    let net = net();
    let (user, [builder]) = employing(&net, [NixVersion::System]);
    let (flake, stranger) = (Flake::new(&net, "repo", ""), MockPeer::start("stranger"));
    [&user, &builder].into_iter().for_each(|node| stranger.connect(node));
    user.query(&flake.at("tool"));
    user.store.nix_store(&["--gc"]).ok();
    user.attest(&["build", &flake.at("tool")]).ok();
    assert!(!stranger.asks().iter().any(|ask| matches!(ask, Ask::Derivations(_))));

    submit(&user, &flake.at("hello")).ok();
    let ask =
        Ask::Derivations(vec![user.query(&flake.at("hello"))["drv"].as_str().unwrap().parse().unwrap()]);
    assert!(matches!(stranger.ask(&builder, &ask)[..], [Reply::Paths(_), Reply::Done]));
    builder.attest(&["eval", "retract", &flake.at("hello")]).ok();
    assert!(matches!(stranger.ask(&builder, &ask)[..], [Reply::Done]));
}
