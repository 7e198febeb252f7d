//! The latest release's binary beside today's. `scripts/check-release` builds it and runs these.

use std::env;

use attest_testnet::{Claim, MemoryLog, Must, Net, Node, wait_for};

use crate::{fixtures::nodes::own_entries, net, votes};

#[test]
#[ignore = "needs the released binary"]
fn nodes_of_both_releases_build_for_each_other_and_agree() {
    let net = net();
    let mut builders = [released_builder(&net, "old"), net.node("new").builder().init()];
    let mut users = [net.node("old-user").program(released()).init(), net.node("new-user").init()];
    users.iter().for_each(|user| builders.iter().for_each(|builder| user.employ(builder)));
    builders.iter_mut().chain(&mut users).for_each(Node::start);

    let packages = users.each_ref().map(|user| {
        let package = net.define(&format!(r#"mk "for-{}" {{ }} "echo ${{words}} > $out""#, user.name()));
        user.submit_with(&package, &["--closure", "--wait", "--timeout", "100s"]).ok();
        package
    });
    for package in &packages {
        let [old, new] = users.each_ref().map(|user| user.await_status(&package.out, "accepted"));
        assert_eq!((&old["cas"], votes(&old, "signer")), (&new["cas"], votes(&new, "signer")));
    }

    // Each user is left with the other release's builder, for the bytes and for a retraction.
    for (index, (user, package)) in users.iter().zip(&packages).enumerate() {
        user.await_status(&net.sample("words").out, "accepted");
        builders[index].stop();
        net.store(&format!("laptop-{index}")).install(user, &package.out).ok();
        builders[1 - index].attest(&["retract", &package.out]).ok();
        user.await_status(&package.out, "pending");
        builders[index].start();
    }
}

#[test]
#[ignore = "needs the released binary"]
fn the_homes_of_the_release_open_whole_and_their_logs_go_on() {
    let net = net();
    let (mut builder, mut user) =
        (released_builder(&net, "alice"), net.node("user").program(released()).init());
    user.employ(&builder);
    user.quorum(1);
    builder.start();
    user.start();
    let (words, later) = (net.sample("words"), net.define(r#"mk "later" { } "echo > $out""#));
    user.submit(&words).ok();
    user.attest(&["cache", "pin", &words.out]).ok();
    let proof = net.path().join("proof").display().to_string();
    user.attest(&["proof", "export", &words.out, "-o", &proof]).ok();
    let state = |node: &Node| {
        let (result, caches) =
            (node.query(&words.out), node.attest(&["cache", "stats", "--json"]).ok().json());
        let [id, trust] =
            [&["id", "--json"][..], &["trust", "show", "--json"]].map(|it| node.attest(it).ok().json());
        [
            id,
            trust["rules"].clone(),
            result["status"].clone(),
            result["cas"].clone(),
            caches["nar"]["pinned"].clone(),
        ]
    };
    let (before, entries) = (state(&user), own_entries(&builder));

    // A follower that is not upgraded would convict a builder whose log did not go on as it was.
    upgrade(&mut builder);
    assert_eq!(own_entries(&builder), entries);
    user.submit(&later).ok();

    builder.stop();
    upgrade(&mut user);
    assert_eq!(state(&user), before);
    assert_eq!(user.status(&later.out), "accepted");
    net.store("laptop").install(&user, &words.out).ok();
    user.attest(&["proof", "verify", &proof]).ok().prints("accepted");
    for node in [&builder, &user] {
        node.attest(&["db", "verify"]).ok().prints("match their checkpoints");
    }
}

#[test]
#[ignore = "needs the released binary"]
fn the_released_commands_work_on_a_node_of_today() {
    let net = net();
    let words = net.sample("words");
    // The release's commands read config.toml, so the home is one that it made.
    let mut node = released_builder(&net, "alice");
    node.trust(node.key());
    node.quorum(1);
    node.use_program(env!("CARGO_BIN_EXE_attest"));
    node.start();
    node.use_program(released());
    node.submit(&words).ok();
    for command in ["query", "audit", "diff", "log", "fetch", "cache pin", "cache unpin", "rebuild"] {
        node.attest(&Vec::from_iter(command.split(' ').chain([&*words.out]))).ok();
    }
    for command in ["status", "jobs", "jobs cancel --all", "cache stats", "cache reset", "gc", "db verify"] {
        node.attest(&Vec::from_iter(command.split(' '))).ok();
    }
    node.attest(&["retract", &words.out]).ok().prints("Retracted 1 attestation");
}

#[test]
#[ignore = "needs the released binary"]
fn a_database_of_the_release_is_converted_though_the_node_is_killed_again_and_again() {
    let mut user = net().node("user").program(released()).init();
    let claims = Vec::from_iter((0..30_000).map(|index| Claim::new(&format!("tool-{index}"), b"")));
    let log = MemoryLog::claiming("signer", &Vec::from_iter(&claims));
    user.trust(&log.key());
    user.quorum(1);
    user.start();
    user.receive(&log);
    user.stop();

    // Each run is killed once it has come further than the one before.
    user.use_program(env!("CARGO_BIN_EXE_attest"));
    let mut seen = Vec::<String>::new();
    loop {
        user.launch();
        let news = wait_for("the node has come further", || {
            let status = user.attest(&["status"]);
            let is_news = status.stderr.contains("the stored logs: ") && !seen.contains(&status.stderr);
            (status.stderr.is_empty() || is_news).then_some(status.stderr)
        });
        if news.is_empty() {
            break;
        }
        user.kill();
        seen.push(news);
    }
    assert!(["packing", "indexing"].iter().all(|step| seen.iter().any(|it| it.contains(step))), "{seen:?}");
    user.attest(&["db", "verify"]).ok().prints("match their checkpoints");
    assert!(claims.iter().step_by(997).all(|claim| user.narinfo(&claim.out).is_some()));
    assert!(!user.log().contains("damaged"));

    user.stop();
    user.use_program(released());
    user.attest(&["node"]).refuses(&["written by a later release"]);
}

fn released() -> String {
    env::var("ATTEST_RELEASED").must("find the released binary; run scripts/check-release")
}

fn released_builder(net: &Net, name: &str) -> Node {
    net.node(name).program(released()).builder().init()
}

fn upgrade(node: &mut Node) {
    node.stop();
    node.use_program(env!("CARGO_BIN_EXE_attest"));
    node.start();
}
