//! Attested flake evaluation: what an attribute means is voted on, like what a build gives.

use std::fs;

use attest_testnet::{NixVersion, wait_until};

use crate::{
    fixtures::flakes::{Flake, employing, submit, system},
    net, votes,
};

#[test]
fn a_fresh_node_installs_a_pinned_attribute_after_the_repository_is_deleted() {
    let net = net();
    let (user, builders) = employing(&net, [NixVersion::Reference, NixVersion::Current]);
    let flake = Flake::new(&net, "repo", "");
    let hello = flake.at("hello");
    submit(&user, &format!("{}#hello", flake.folder)).ok().prints("as evaluated by alice, bob");
    let built = user.query(&hello);
    assert!(!user.store.has(built["drv"].as_str().unwrap()), "the requester evaluated");
    let by_hash = format!("git+file:///elsewhere?narHash={}#hello", flake.nar_hash(&user.store));
    flake.delete();
    drop(user);

    let mut fresh = net.node("fresh").init();
    for builder in &builders {
        fresh.trust(builder.key());
        fresh.peer(builder.address());
    }
    fresh.start();
    let result = fresh.await_status(&hello, "accepted");
    assert_eq!((&result["out"], &result["cas"]), (&built["out"], &built["cas"]));
    let evaluation = &result["evaluation"];
    assert_eq!(evaluation["attribute"], format!("packages.{}.hello", system()));
    assert_eq!(
        (&evaluation["local"], &evaluation["description"]),
        (&false.into(), &"Greets the World".into())
    );
    assert_eq!(votes(evaluation, "operator"), ["alice", "bob"]);
    assert_ne!(evaluation["votes"][0]["nix"], evaluation["votes"][1]["nix"]);
    for same in [by_hash, flake.at(&format!("packages.{}.hello", system()))] {
        assert_eq!(fresh.query(&same)["cas"], built["cas"], "{same}");
    }
    fresh.attest(&["query", &flake.at("helo")]).refuses(&["has no attribute", "attest search"]);
    fresh.attest(&["query", &flake.at("tool")]).exits(3).says("cannot fetch");
    fresh.attest(&["fetch", &flake.at("tool")]).exits(3).says("no accepted evaluation");

    let out = result["out"].as_str().unwrap();
    fresh.attest(&["fetch", &hello]).ok().prints(out);
    assert_eq!(fs::read_to_string(fresh.store.real(out)).unwrap(), "hello\n");
    assert!(!fresh.store.has(result["drv"].as_str().unwrap()), "the derivation was needed");
}

#[test]
fn one_command_attests_a_release_that_can_be_searched_and_proven_without_its_source() {
    let net = net();
    let (user, builders) = employing(&net, [NixVersion::System; 2]);
    let flake =
        Flake::new(&net, "repo", r#"bad = mk "bad" "A broken tool" "exit 1"; gone = throw "removed";"#);
    submit(&user, &flake.at("*")).exits(1).says("bad.drv failed").says("do not evaluate").prints("hello");
    flake.delete();

    let search = |words: &[&str]| {
        let found = user.attest(&[&["search", &flake.pinned(), "--json"], words].concat()).ok().json();
        let hits = found["results"].as_array().unwrap().iter();
        Vec::from_iter(
            hits.map(|hit| format!("{} {}", hit["name"].as_str().unwrap(), hit["status"].as_str().unwrap())),
        )
    };
    assert_eq!(search(&["WORLD"]), ["hello accepted"]);
    assert_eq!(search(&["tool"]), ["bad unknown", "tool accepted"]);
    assert_eq!(search(&["tool", "useful"]), ["tool accepted"]);
    assert_eq!(search(&["linux"]), [""; 0]);
    user.attest(&["query", &flake.at("gone")]).refuses(&["does not evaluate"]);

    let [proof, policy] = ["proof", "policy"].map(|name| net.path().join(name).display().to_string());
    user.attest(&["proof", "export", &flake.at("hello"), "--output", &proof]).ok();
    let verify = |quorum: u32| {
        let signers = builders.iter().map(|builder| format!("[[signer]]\nkey = \"{}\"\n", builder.key()));
        fs::write(&policy, format!("quorum = {quorum}\n{}", String::from_iter(signers))).unwrap();
        net.attest(&["proof", "verify", &proof, "--policy", &policy, "--json"])
    };
    let proven = verify(2).ok().json()["results"][0].take();
    assert_eq!(proven["cas"], user.query(&flake.at("hello"))["cas"]);
    assert_eq!(proven["evaluation"]["flake"], format!("git:{}", flake.rev));
    assert!(verify(3).exits(3).json()["results"][0]["out"].is_null());

    builders[0].attest(&["eval", "retract", &flake.at("hello")]).ok().prints("1 evaluation");
    wait_until("the retraction arrives", || user.query(&flake.at("hello"))["status"] == "pending");
    assert_eq!(search(&["world"]), ["hello pending"]);
    assert_eq!(user.status(proven["out"].as_str().unwrap()), "accepted");
}

#[test]
fn evaluations_that_differ_are_disputed() {
    let net = net();
    let (user, builders) = employing(&net, [NixVersion::Reference, NixVersion::Current]);
    let flake = Flake::new(&net, "repo", r#"odd = mk "odd" "" "echo ${builtins.nixVersion} > $out";"#);
    submit(&user, &flake.at("odd")).exits(4).prints("alice evaluated it to").prints("bob evaluated it to");
    let result = user.attest(&["query", &flake.at("odd"), "--json"]).exits(4).json()["results"][0].take();
    assert!(result["cas"].is_null() && result["out"].is_null());
    user.attest(&["fetch", &flake.at("odd")]).fails().says("disputed");
    wait_until("it is counted", || user.metric("attest_disputed_evaluations") == 1.0);
    assert!(user.http("GET", "disputes").text().contains(&format!("packages.{}.odd", system())));
    user.attest(&["trust", "remove", builders[0].key()]).ok();
    assert_eq!(user.metric("attest_disputed_evaluations"), 0.0);
}

#[test]
fn fetching_an_attribute_takes_the_outputs_that_nix_would() {
    let net = net();
    let (user, _builders) = employing(&net, [NixVersion::System]);
    let split = r#"split = derivation ((mk "split" "" "echo > $out; echo > $dev").drvAttrs // { outputs = [ "out" "dev" ]; });
        installed = self.packages.SYSTEM.split // { meta.outputsToInstall = [ "dev" ]; };
        specified = self.packages.SYSTEM.split.dev // { outputSpecified = true; };"#;
    let flake = Flake::new(&net, "repo", &split.replace("SYSTEM", &system()));
    submit(&user, &flake.at("*")).ok();
    let fetched = |attribute| {
        let paths = user.attest(&["fetch", &flake.at(attribute)]).ok().text();
        Vec::from_iter(paths.lines().map(|path| &path[44..])).join(" ")
    };
    assert_eq!(["split", "installed^*"].map(fetched), ["split split-dev"; 2]);
    assert_eq!(["split^dev", "installed", "specified"].map(fetched), ["split-dev"; 3]);
}
