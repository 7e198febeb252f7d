//! The flags and short forms that a Nix user types without thinking.

use std::fs;

use attest_testnet::{NixVersion, Node, run};

use crate::{
    fixtures::{flakes::Flake, nodes::jobs},
    net,
};

fn user(net: &attest_testnet::Net, nix: NixVersion) -> Node {
    let mut node = net.node(&format!("{nix:?}")).nix(nix).builder().init();
    node.start();
    node
}

/// The names of the outputs that `attest query` finds for these words, in a folder.
#[track_caller]
fn names(node: &Node, folder: &str, words: &[&str]) -> Vec<String> {
    let results = run(node.command(&["query", "--json"]).args(words).current_dir(folder)).exits(3).json();
    results["results"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["out"].as_str().unwrap()[44..].to_owned())
        .collect()
}

#[test]
fn a_file_takes_attributes_and_arguments_as_for_nix_build() {
    let net = net();
    let folder = net.path().join("project");
    fs::create_dir(&folder).unwrap();
    let samples = net.samples().display();
    let text = format!(
        r#"{{ word ? "plain", number ? 1, ... }}@all: with import {samples} {{ }}; {{
             a = mk "a-${{word}}-${{toString number}}" {{ }} ":"; b = mk "b-${{all.extra or "none"}}" {{ }} ":"; }}"#
    );
    fs::write(folder.join("default.nix"), text).unwrap();
    let folder = folder.to_str().unwrap();
    for nix in [NixVersion::Reference, NixVersion::Current] {
        let node = user(&net, nix);
        for (words, expected) in [
            ("-A a", &["a-plain-1"][..]),
            (".", &["a-plain-1", "b-none"]),
            ("default.nix -A b -A a --arg number -2 --argstr word x", &["b-none", "a-x--2"]),
            ("-f . a --arg number 1+2", &["a-plain-3"]),
            ("<here> -I here=. -A b", &["b-none"]),
        ] {
            assert_eq!(
                names(&node, folder, &Vec::from_iter(words.split(' '))),
                expected,
                "{words} on {nix:?}"
            );
        }
        // The builder is kept from its work, so that the jobs stay to be looked at.
        node.attest(&["key", "revoke", "--yes"]).ok();
        run(node
            .command(&["rebuild", "-f", ".", "--arg", "number", "3+4", "--argstr", "extra", "y"])
            .current_dir(folder))
        .ok();
        let mut queued =
            Vec::from_iter(jobs(&node).iter().map(|job| job["drv"].as_str().unwrap()[44..].to_owned()));
        queued.sort();
        assert_eq!(queued, ["a-plain-7.drv", "b-y.drv"]);
        run(node.command(&["check", "-A", "a", "--argstr", "word", "z"]).current_dir(folder))
            .refuses(&["a-z-1.drv"]);
    }
}

#[test]
fn a_flake_takes_a_bare_dot_and_overridden_inputs() {
    let net = net();
    let [first, second] = ["one", "two"]
        .map(|name| Flake::new(&net, name, &format!(r#"named = mk "{name}" "" "echo > $out";"#)));
    let (inputs, system) =
        (format!(r#"inputs.other.url = "{}";"#, first.pinned()), crate::fixtures::flakes::system());
    let mut flake =
        Flake::with_inputs(&net, "top", &inputs, &format!("default = inputs.other.packages.{system}.named;"));
    let nodes = [NixVersion::Reference, NixVersion::Current].map(|nix| user(&net, nix));
    nodes[0].store.nix(&["flake", "lock", &flake.folder]).ok();
    flake.commit();
    let (lock, other) = (fs::read(format!("{}/flake.lock", flake.folder)).unwrap(), second.pinned());
    for node in &nodes {
        assert_eq!(names(node, &flake.folder, &[".", "--override-input", "other", &other]), ["two"]);
        assert_eq!(names(node, &flake.folder, &["."]), ["one"]);
        assert_eq!(names(node, &flake.folder, &["-A", "hello"]), ["hello"]);
        let submitted = node.attest(&["submit", &flake.at("default"), "--override-input", "other", &other]);
        submitted.ok().prints("-two.drv").says("not attested");
    }
    assert_eq!(fs::read(format!("{}/flake.lock", flake.folder)).unwrap(), lock);
}

#[test]
fn a_peer_is_reached_and_removed_by_its_host_and_port() {
    let net = net();
    let [user, other] = [NixVersion::System, NixVersion::Current].map(|nix| user(&net, nix));
    let parts = Vec::from_iter(other.address().split('/'));
    user.peer(&format!("{}:{}", parts[2], parts[4]));
    crate::fixtures::nodes::await_peer(&user, "Current");
    assert_eq!(user.attest(&["peer", "list", "--json"]).json()["peers"][0]["key"], other.key());
    user.attest(&["peer", "remove", "Current"]).ok().says(parts[2]);
    user.attest(&["peer", "list"]).ok().says("No peer");
}

#[test]
fn a_list_of_targets_may_have_comments_after_them() {
    let net = net();
    let (node, words) = (user(&net, NixVersion::System), net.sample("words"));
    let (flake, list) = (Flake::new(&net, "repo", ""), net.path().join("list"));
    node.store.instantiate(&words);
    fs::write(&list, format!("# all\n{}  # words\n{}\t#hello\n", words.drv, flake.at("hello"))).unwrap();
    let ran = node.attest(&["rebuild", "--list", list.to_str().unwrap()]);
    assert!(ran.ok().prints("2 derivations").stderr.is_empty(), "{ran}");
}

#[test]
fn the_help_has_each_command_in_one_group() {
    let net = net();
    let pages = net.path().join("man");
    net.attest(&["man", pages.to_str().unwrap()]).ok();
    let files = fs::read_dir(pages).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    let mut all = Vec::from_iter(
        files
            .filter_map(|it| Some(it.strip_prefix("attest-")?.strip_suffix(".1")?.to_owned()))
            .filter(|it| !it.contains('-')),
    );
    let help = net.attest(&["--help"]).ok().text();
    let rows = help
        .split("Options:")
        .next()
        .unwrap()
        .lines()
        .filter(|line| line.starts_with("  ") && !line.contains("For example"));
    let mut grouped = Vec::from_iter(rows.map(|line| line.split_whitespace().next().unwrap().to_owned()));
    [&mut all, &mut grouped].into_iter().for_each(|names| names.sort());
    assert_eq!(grouped, all);
}
