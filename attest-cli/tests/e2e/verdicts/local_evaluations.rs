//! What no one has attested is evaluated on the user's machine, and remembered.

use std::fs;

use attest_testnet::NixVersion;

use crate::{
    easy_user,
    fixtures::flakes::{Flake, employing, submit},
    net,
};

#[test]
fn local_evaluations_are_remembered_with_their_misses_and_made_again_when_damaged() {
    let net = net();
    let (user, flake) = (easy_user(&net, "user"), Flake::new(&net, "repo", ""));
    let first = user.query(&flake.at("hello"));
    assert_eq!((&first["status"], &first["evaluation"]["local"]), (&"unknown".into(), &true.into()));
    for file in fs::read_dir(user.home().join("data/evaluations")).unwrap() {
        fs::write(file.unwrap().path(), b"\x01 not what it was, though long enough for a hash").unwrap();
    }
    assert_eq!(user.query(&flake.at("hello")), first);
    user.attest(&["query", &flake.at("absent")]).refuses(&["has no attribute", "absent"]);
    user.attest(&["search", &flake.pinned(), "useful"]).ok().prints("unknown").prints("tool");

    // A command that needs the file has it made again.
    let drv = first["drv"].as_str().unwrap();
    user.store.nix_store(&["--gc"]).ok();
    assert!(!user.store.has(drv));
    user.attest(&["build", &flake.at("hello")]).ok();
    assert!(user.store.has(drv));

    flake.delete();
    user.store.nix_store(&["--gc"]).ok();
    assert_eq!(user.query(&flake.at("hello")), first);
    user.attest(&["query", &flake.at("absent")]).refuses(&["has no attribute"]);
    user.attest(&["search", &flake.pinned(), "world"]).ok().prints("hello");
}

#[test]
fn a_dirty_tree_is_evaluated_locally_and_says_so() {
    let net = net();
    let (user, [builder]) = employing(&net, [NixVersion::System]);
    let flake = Flake::new(&net, "repo", "");
    let file = format!("{}/flake.nix", flake.folder);
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("echo hello", "echo edited")).unwrap();

    let target = format!("{}#hello", flake.folder);
    submit(&user, &target).ok().says("dirty tree").says("evaluated locally");
    let result =
        user.attest(&["query", &target, "--json"]).ok().says("dirty tree").json()["results"][0].take();
    assert_eq!(fs::read_to_string(builder.store.real(result["out"].as_str().unwrap())).unwrap(), "edited\n");
    assert_eq!(
        (&result["evaluation"]["local"], &result["evaluation"]["status"]),
        (&true.into(), &"unknown".into())
    );
    assert_eq!(builder.attest(&["status", "--json"]).json()["own_entries"], 1, "only the build is signed");
    user.attest(&["search", &flake.folder, "world"]).ok().prints("accepted");
}

#[test]
fn a_search_reads_legacy_packages_beside_packages_and_a_nested_set_by_name() {
    let net = net();
    let (user, mut flake) = (crate::easy_user(&net, "user"), Flake::new(&net, "repo", ""));
    user.attest(&["search", &flake.pinned(), "inner"]).ok().says("FLAKE#SET");
    user.attest(&["search", &flake.at("set"), "inner"]).ok().prints("set.inner");
    let file = format!("{}/flake.nix", flake.folder);
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("set.inner", "inner")).unwrap();
    flake.commit();
    user.attest(&["search", &flake.pinned(), "e"]).ok().prints("hello").prints("inner");
}

#[test]
fn a_bad_reference_or_attribute_gets_one_clear_line() {
    let net = net();
    let (user, flake) =
        (easy_user(&net, "user"), Flake::new(&net, "repo", r#"gone = throw "it was removed";"#));
    let cases = [
        (flake.at("gone"), "it was removed"),
        (flake.at("set"), "set.*"),
        (flake.at("a..b"), "empty name"),
        (flake.at("\"a"), "closing quote"),
        (format!("git+file://{}?rev=abc#hello", flake.folder), "40 or 64 hex digits"),
        (format!("path:{}?narHash=x#hello", flake.folder), "not a valid narHash"),
        (format!("{}/absent#hello", net.path().display()), "cannot fetch the flake"),
    ];
    for (target, words) in cases {
        user.attest(&["query", &target]).refuses(&[words]);
    }
    user.attest(&["eval", "export", &flake.at("hello")]).refuses(&["give the flake alone"]);
}
