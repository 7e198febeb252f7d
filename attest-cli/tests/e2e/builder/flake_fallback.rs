//! What the user's Nix can build gets built, also by a builder that cannot or may not evaluate it.

use std::fs;

use attest_testnet::{Net, NixVersion, Node, WebServer, wait_until};
use serde_json::json;

use crate::{
    fixtures::{
        flakes::{Flake, employing, submit},
        nodes::own_entries,
    },
    net, votes,
};

const IMPORTED: &str =
    r#"imported = mk "imported" "" "echo ${toString (import (mk "number" "" "echo 7 > $out"))} > $out";"#;

/// A user with the current Nix, and a builder that may not read its own disk for them.
fn far_apart(net: &Net) -> (Node, Node) {
    let (mut user, mut builder) =
        (net.node("user").nix(NixVersion::Current).init(), net.node("alice").builder().init());
    user.employ(&builder);
    user.quorum(1);
    [&mut builder, &mut user].into_iter().for_each(Node::start);
    (user, builder)
}

#[test]
fn a_clean_checkout_and_a_registrys_folder_are_built_and_their_evaluation_is_not_attested() {
    let net = net();
    let ((user, builder), flake) =
        (far_apart(&net), Flake::new(&net, "repo", r#"default = mk "plain" "" "echo > $out";"#));
    let entry = json!({ "from": { "type": "indirect", "id": "nixpkgs" }, "to": { "type": "path", "path": flake.folder } });
    fs::write(
        user.store.folder().join("etc/registry.json"),
        json!({ "version": 2, "flakes": [entry] }).to_string(),
    )
    .unwrap();
    for (count, target) in (1..).zip([&format!("{}#hello", flake.folder), "nixpkgs#tool", &flake.folder]) {
        submit(&user, target).ok().says("not attested").says("--local-flakes").prints("as evaluated here");
        assert_eq!(own_entries(&builder), count, "only the build of {target} is signed");
    }
}

#[test]
fn a_flakes_folder_may_be_named_through_a_link_from_below_or_with_a_query() {
    let net = net();
    let ((user, _builder), flake) =
        (far_apart(&net), Flake::new(&net, "repo", r#"default = mk "plain" "" "echo > $out";"#));
    let link = net.path().join("link");
    std::os::unix::fs::symlink(&flake.folder, &link).unwrap();
    for target in
        [link.display().to_string(), format!("{}/shell", flake.folder), format!("{}?ref=main", flake.folder)]
    {
        user.attest(&["query", &target]).exits(3).prints("-plain");
    }
    let refused = user.attest(&["submit", "git+http://me:hunter2@127.0.0.1:9/repo#hello"]);
    assert!(!refused.exits(1).stderr.contains("hunter2"), "{refused}");
}

#[test]
fn import_from_derivation_is_built_alone_and_among_all_of_a_flakes_packages() {
    let net = net();
    let (user, builder) = far_apart(&net);
    let published = Flake::new(&net, "repo", IMPORTED).publish();
    submit(&user, &published.at("imported")).ok().says("not attested").says("import-from-derivation");
    let out = user.query(&published.at("imported"))["out"].take();
    assert_eq!(fs::read_to_string(builder.store.real(out.as_str().unwrap())).unwrap(), "7\n");

    let other = Flake::new(&net, "other", &IMPORTED.replace('7', "8")).publish();
    submit(&user, &other.at("*")).ok().says("imported does not evaluate").prints("imported");
    assert_eq!(user.query(&other.at("hello"))["evaluation"]["status"], "accepted");
}

#[test]
fn a_package_that_only_the_users_nix_can_evaluate_is_built() {
    let net = net();
    let (user, _builder) = far_apart(&net);
    let newer = |name| format!(r#"{name} = assert builtins ? convertHash; mk "{name}" "" "echo > $out";"#);
    let published = Flake::new(&net, "repo", &(newer("first") + &newer("second"))).publish();
    submit(&user, &published.at("*")).ok().says("not attested").prints("-first").prints("-second");
    submit(&user, &published.at("second")).ok().prints("as evaluated here");
}

#[test]
fn a_builder_that_gets_another_tree_or_none_builds_the_users() {
    let net = net();
    let (user, builder) = far_apart(&net);
    let [mine, theirs] = ["mine", "theirs"].map(|it| {
        Flake::new(
            &net,
            it,
            &format!(r#"own = mk "own" "" "echo {it} > $out"; more = mk "more" "" "echo > $out";"#),
        )
        .archive()
    });
    // The builder is the one with Nix 2.8.
    let server = WebServer::start(move |request| {
        match (request.headers["user-agent"].contains("Nix/2.8"), &*request.target) {
            (false, _) => (200, Vec::new(), mine.clone()),
            (true, "/moved.tar") => (200, Vec::new(), theirs.clone()),
            (true, _) => (404, Vec::new(), Vec::new()),
        }
    });
    let moved = format!("{}/moved.tar#own", server.url());
    submit(&user, &moved).ok().says("not attested");
    assert_eq!(
        fs::read_to_string(builder.store.real(user.query(&moved)["out"].as_str().unwrap())).unwrap(),
        "mine\n"
    );
    submit(&user, &format!("{}/private.tar#more", server.url())).ok().says("not attested");

    let asked = server.requests().len();
    let with_login = submit(&user, &format!("http://me:hunter2@{}/private.tar#hello", server.address()));
    assert!(
        !with_login
            .ok()
            .says("has a login")
            .to_string()
            .split_once("--- stdout")
            .unwrap()
            .1
            .contains("hunter2")
    );
    assert!(server.requests()[asked..].iter().all(|it| !it.headers["user-agent"].contains("Nix/2.8")));
}

#[test]
fn without_waiting_the_derivations_go_later_and_only_to_the_builder_that_needs_them() {
    let net = net();
    let (user, [alice, mut bob]) = employing(&net, [NixVersion::System; 2]);
    bob.attest(&["disallow", user.key()]).ok();
    bob.allow(user.key());
    bob.stop();
    let flake = Flake::new(&net, "repo", r#"bad = mk "bad" "" "exit 1";"#);
    let submitted = user
        .attest(&["submit", &flake.at("hello"), &flake.at("bad"), "--json"])
        .ok()
        .says("not attested")
        .json();
    assert_eq!(submitted["fallback"]["derivations"].as_array().unwrap().len(), 2);
    flake.delete();
    bob.start();
    let result = user.await_status(&flake.at("hello"), "accepted");
    assert_eq!(
        (votes(&result, "operator").join(" "), votes(&result["evaluation"], "operator").join(" ")),
        ("alice bob".into(), "alice".into())
    );
    let failures = |node: &Node| node.metric("attest_builds_total{result=\"failed\"}");
    wait_until("both have failed on the other", || failures(&alice) + failures(&bob) >= 2.0);
    assert_eq!((failures(&alice), alice.metric("attest_builds_total{result=\"attested\"}")), (1.0, 1.0));
}
