//! `logs.keep`: what goes, what stays, and what comes back.

use std::{
    fs,
    path::Path,
    process::Command,
    time::{SystemTime, UNIX_EPOCH},
};

use attest_protocol::{
    encode,
    log::Log,
    record::{Entry, Retraction},
    wire::{Ask, News, Reply, log_topic},
};
use attest_testnet::{Claim, MemoryLog, MockPeer, Nginx, Node, Running, run, wait_until};
use serde_json::Value;

use crate::{easy_user, fixtures::nodes::own_entries, net};

/// A week of nixpkgs has 100,000 builds, so the budget of 2 GiB shrinks by as much as the builds do.
const BUILDS_A_WEEK: usize = 20;
const BUDGET: u64 = (2 << 30) / (100_000 / BUILDS_A_WEEK as u64);

#[test]
fn a_year_of_five_signers_stays_within_the_budget_and_what_is_installed_keeps_its_verdict() {
    let mut user = net().node("user").init();
    let mut logs = ["a", "b", "c", "d", "e"].map(MemoryLog::named);
    logs.iter().for_each(|log| user.trust(&log.key()));
    user.set("logs.keep", format!("{BUDGET} B"));
    user.start();
    let peer = MockPeer::start("peer");
    peer.connect(&user);
    let (compiler, pinned, unused) =
        (Claim::new("compiler", b""), Claim::new("pinned", b""), Claim::new("unused", b""));
    let mut installed = Claim::new("installed", b"");
    installed.attestation.inputs.push(compiler.attestation.outputs[0].contents.path.clone());
    user.store.import(&installed.out, &installed.nar, &[]);
    for log in &mut logs {
        [&compiler, &installed, &pinned, &unused].iter().for_each(|claim| drop(log.append(&claim.entry())));
        peer.deliver(&user, log);
    }
    // It is pinned, though nobody has its bytes.
    user.attest(&["cache", "pin", &pinned.out]).refuses(&["it is pinned"]);

    let build = |number| Claim::new(&format!("build-{number}"), b"");
    for quarter in 0..4 {
        let builds =
            Vec::from_iter((0..13 * BUILDS_A_WEEK).map(|it| build(quarter * 13 * BUILDS_A_WEEK + it)));
        for log in &mut logs {
            log.extend(builds.iter().map(|claim| claim.entry().to_bytes().unwrap()));
            peer.deliver(&user, log);
        }
        wait_until("the logs are within the budget", || {
            status(&user)["log_bytes"].as_u64() < Some(BUDGET / 10 * 9)
        });
    }
    wait_until("the files are too", || table_bytes(user.home()) < BUDGET);

    drop(peer);
    user.stop();
    user.start();
    for claim in [&installed, &compiler, &pinned, &build(52 * BUILDS_A_WEEK - 1)] {
        assert_eq!(user.query(&claim.out)["votes"].as_array().unwrap().len(), 5, "{}", claim.out);
    }
    user.attest(&["query", "--deep", &installed.out]).ok();
    let proof = user.store.folder().join("proof").display().to_string();
    user.attest(&["proof", "export", "--deep", &installed.out, "-o", &proof]).ok();
    user.attest(&["proof", "verify", "--deep", &proof]).ok().prints("accepted");
    assert!(user.status(&unused.out) == "unknown" && user.narinfo(&unused.out).is_none());
    user.attest(&["query", &unused.out]).prints("5 older votes were pruned");
    user.attest(&["db", "verify"]).ok().prints("match their checkpoints");
}

#[test]
fn a_pruned_path_comes_back_from_peers_and_published_logs_once_all_its_votes_do() {
    let net = net();
    let library = Claim::new("library", b"");
    let (tool, other) = (Claim::new("tool", b"").using(&[&library]), Claim::new("other", b""));
    let padding = Vec::from_iter((0..40).map(|number| Claim::new(&format!("padding-{number}"), b"")));
    let claims = [&[&library][..], &Vec::from_iter(&padding), &[&tool, &other]].concat();
    let [alice, mut bob] = ["alice", "bob"].map(|name| MemoryLog::claiming(name, &claims));
    let (mut user, nginx) = (net.node("user").init(), Nginx::serve(&net.path().join("nginx")));
    let mut publisher = net.signer_of(&alice);
    publisher.attest(&["publish", nginx.root().to_str().unwrap()]).ok();
    publisher.stop();
    [&alice, &bob].iter().for_each(|log| user.trust(&log.key()));
    user.start();
    [&alice, &bob].iter().for_each(|log| user.receive(log));
    assert!(user.narinfo(&tool.out).is_some());
    prune_all(&user);
    assert!(user.narinfo(&tool.out).is_none());
    wait_until("the web page lists nothing", || listed(&user) == 0);

    bob.append(&Entry::Retraction(Retraction { position: 42, reason: String::new() }));
    let peer = MockPeer::start("peer");
    peer.connect(&user);
    peer.deliver(&user, &bob);
    wait_until("one signer's votes are back", || {
        user.status(&tool.out) == "unknown" && user.metric("attest_entries_fetched_back_total") > 0.0
    });
    user.peer(nginx.url());
    let cas = tool.attestation.outputs[0].contents.path.cas().to_string();
    wait_until("Nix gets its `$cas`", || user.narinfo(&cas).is_some());
    user.attest(&["query", "--deep", &tool.out]).ok();
    assert_eq!(user.status(&other.out), "pending");
    wait_until("the web page lists it again", || listed(&user) > 0);
    user.attest(&["db", "verify"]).ok();
}

#[test]
fn a_pruned_node_says_from_where_it_serves_and_still_convicts() {
    let net = net();
    let (user, mut fresh) = (easy_user(&net, "user"), Claim::new("fresh", b""));
    fresh.attestation.build.time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let (old, peer) = (Claim::new("old", b""), MockPeer::start("peer"));
    let log = MemoryLog::claiming("signer", &[&old, &old, &fresh]);
    user.trust(&log.key());
    user.receive(&log);
    prune_all(&user);
    peer.connect(&user);
    let signer = log.tip().signer;
    let refused = peer.ask(&user, &Ask::Page { signer, start: 1 });
    assert!(matches!(&refused[..], [Reply::Refused(why)] if why.contains("from entry 2")), "{refused:?}");
    assert_eq!(peer.page_at(&user, signer, 2).unwrap().range(), 2..3);
    assert_eq!(status(&user)["signers"][0]["whole_from"], 2);

    let mut newcomer = net.node("newcomer").init();
    newcomer.trust(&log.key());
    newcomer.peer(user.address());
    newcomer.start();
    newcomer.await_problem("has pruned");

    let rival = MemoryLog::claiming("signer", &[&fresh]).head().unwrap().clone();
    peer.gossip(&log_topic(signer), &encode(&News::Page(rival.into())));
    wait_until("it has convicted the signer", || user.metric("attest_convictions_total") == 1.0);
}

#[test]
fn a_node_keeps_its_own_log_and_a_restored_one_does_not_sign_on_the_word_of_a_pruned_peer() {
    let net = net();
    let mut log = MemoryLog::claiming("alice", &[&Claim::new("first", b"")]);
    let (mut alice, user, backup) = (net.signer_of(&log), easy_user(&net, "user"), net.path().join("backup"));
    alice.set("limits.restore_wait", "1s");
    alice.set("logs.keep", "1s");
    alice.stop();
    run(Command::new("cp").arg("-a").args([alice.home(), &backup])).ok();
    log.append(&Claim::new("second", b"").entry());
    user.trust(&log.key());
    user.receive(&log);
    prune_all(&user);
    fs::remove_dir_all(alice.home()).unwrap();
    run(Command::new("cp").arg("-a").args([&backup, alice.home()])).ok();
    alice.peer(user.address());
    alice.start();

    let retract = Running::start(&mut alice.command(&["retract", &Claim::new("first", b"").out]));
    alice.await_problem("signed 2 entries and its log holds only 1");
    assert_eq!(own_entries(&alice), 1);
    drop(retract);
    let observer = MockPeer::start("observer");
    observer.connect(&alice);
    assert_eq!(observer.page_at(&alice, alice.key_id(), 0).unwrap().range(), 0..1);
}

#[test]
fn dropping_a_signer_frees_its_disk_and_it_can_be_followed_again() {
    let user = easy_user(&net(), "user");
    let claims = Vec::from_iter((0..600).map(|number| Claim::new(&format!("tool-{number}"), b"")));
    let log = MemoryLog::claiming("signer", &Vec::from_iter(&claims));
    user.set("logs.keep", "1 GiB");
    user.trust(&log.key());
    user.receive(&log);
    assert!(status(&user)["log_bytes"].as_u64() > Some(100_000));
    user.attest(&["trust", "remove", &log.key()]).ok();
    wait_until("the log is dropped", || user.metric("attest_pruning_rounds_total") == 1.0);
    assert_eq!(status(&user)["log_bytes"], 0);
    wait_until("its files are gone", || listed(&user) == 0 && table_bytes(user.home()) < 50_000);
    user.attest(&["db", "verify"]).ok();

    user.trust(&log.key());
    let peer = MockPeer::start("peer");
    peer.connect(&user);
    peer.deliver(&user, &log);
    user.await_status(&claims[0].out, "accepted");
    wait_until("the web page lists it again", || listed(&user) > 0);
}

#[test]
fn a_setting_that_could_be_an_age_or_a_size_is_refused() {
    let user = net().node("user").init();
    for keep in ["6M", "30", "0 B", "soon"] {
        user.set("logs.keep", keep);
        user.attest(&["node"]).refuses(&["not an age like \"90d\", a size like \"2 GiB\", or \"all\""]);
    }
}

/// A claim says that it was built in 2023.
fn prune_all(node: &Node) {
    node.set("logs.keep", "30d");
    wait_until("it has pruned", || node.metric("attest_pruning_rounds_total") == 1.0);
}

fn status(node: &Node) -> Value {
    node.attest(&["status", "--json"]).ok().json()
}

fn listed(node: &Node) -> usize {
    let page: Value = serde_json::from_slice(&node.http("GET", "api/v1/outputs").body).unwrap();
    page["items"].as_array().unwrap().len()
}

/// The files of the database, but for its journal and fjall's own list of keyspaces, whose sizes are fixed.
fn table_bytes(home: &Path) -> u64 {
    let wanted = ["-type", "f", "-not", "-path", "*/keyspaces/0/*", "-printf", "%s\n"];
    let sizes = run(Command::new("find").arg(home.join("data/db/keyspaces")).args(wanted));
    sizes.text().lines().map(|size| size.parse::<u64>().unwrap()).sum()
}
