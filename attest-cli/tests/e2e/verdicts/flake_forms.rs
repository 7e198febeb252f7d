//! A user and a builder come to the same flake, however Nix prints its reference.

use std::fs;

use attest_testnet::{Net, NixVersion, Node, WebServer};

use crate::{
    fixtures::flakes::{Flake, submit},
    net,
};

fn pair(net: &Net, nix: NixVersion) -> (Node, Node) {
    let (mut user, mut builder) =
        (net.node("user").nix(nix).init(), net.node("alice").builder().nix(nix).init());
    user.employ(&builder);
    builder.attest(&["allow", user.key(), "--local-flakes"]).ok();
    user.quorum(1);
    [&mut builder, &mut user].into_iter().for_each(Node::start);
    (user, builder)
}

/// Submits a target, whose evaluation must be attested and give what plain Nix gives.
#[track_caller]
fn is_attested(user: &Node, target: &str) {
    submit(user, target).ok().prints("as evaluated by alice");
    let plain = user.store.nix(&["eval", "--raw", &format!("{target}.drvPath")]).ok().text();
    assert_eq!(user.query(target)["drv"], plain);
}

#[test]
fn a_channels_tarball_keeps_the_revision_that_its_link_gives() {
    let net = net();
    let ((user, _builder), flake) = (pair(&net, NixVersion::Current), Flake::new(&net, "repo", ""));
    let (archive, rev) = (flake.archive(), flake.rev.clone());
    let server = WebServer::start(move |request| {
        let link = format!(
            "Link: <http://{}/v1.tar?rev={rev}&revCount=7&lastModified=9>; rel=\"immutable\"",
            request.headers["host"]
        );
        (200, Vec::from_iter((request.target == "/channel.tar").then_some(link)), archive.clone())
    });
    is_attested(&user, &format!("{}/channel.tar#tool", server.url()));
}

#[test]
fn a_shallow_clone_is_attested() {
    for nix in [NixVersion::Older, NixVersion::Current] {
        let net = net();
        let ((user, _builder), flake) = (pair(&net, nix), Flake::new(&net, "repo", ""));
        flake.git(&["clone", "--depth=1", &format!("file://{}", flake.folder), "../shallow"]);
        fs::write(net.path().join("shallow/.git/shallow"), format!("{}\n", flake.rev)).unwrap();
        is_attested(&user, &format!("{}/shallow#tool", net.path().display()));
    }
}

#[test]
fn submodules_are_attested_whether_the_user_or_the_flake_asks_for_them() {
    for (nix, inputs, query) in [
        (NixVersion::Reference, "", "?submodules=1"),
        (NixVersion::Current, "inputs.self.submodules = true;", ""),
    ] {
        let net = net();
        let (user, builder) = pair(&net, nix);
        for node in [&user, &builder] {
            fs::write(node.store.folder().join(".gitconfig"), "[protocol \"file\"]\nallow = always\n")
                .unwrap();
        }
        let inner = Flake::new(&net, "inner", "");
        let mut flake = Flake::with_inputs(
            &net,
            "repo",
            inputs,
            r#"copy = mk "copy" "" "echo ${./inner/flake.nix} > $out";"#,
        );
        flake.git(&["-c", "protocol.file.allow=always", "submodule", "add", &inner.folder, "inner"]);
        flake.commit();
        is_attested(&user, &format!("git+file://{}{query}#copy", flake.folder));
        flake.delete();
        for pinned in
            [flake.pinned() + "&submodules=1"].into_iter().chain(query.is_empty().then(|| flake.pinned()))
        {
            assert_eq!(user.query(&format!("{pinned}#copy"))["evaluation"]["status"], "accepted", "{pinned}");
        }
    }
}

#[test]
fn a_nix_that_gives_no_hash_of_a_tree_and_lixs_version_are_understood() {
    let net = net();
    let (shims, flake) = (net.path().join("shims"), Flake::new(&net, "repo", ""));
    let mut node = net.node("alice").builder().nix(NixVersion::Current).init();
    let path = attest_testnet::run(node.store.command("printenv").arg("PATH")).ok().text();
    fs::create_dir(&shims).unwrap();
    for (program, case) in [
        ("nix", r#"*metadata*) nix "$@" | sed -E 's/"narHash":"[^"]*",//g; s/[?&]narHash=[^&"]*//g'"#),
        ("nix-store", r"*--version*) printf 'nix-store (Lix, like Nix) 2.95.3\nSystem type: x86_64-linux\n'"),
    ] {
        fs::write(
            shims.join("draft"),
            format!("#!/bin/sh\nPATH='{path}'\ncase $* in {case} ;; *) exec {program} \"$@\" ;; esac\n"),
        )
        .unwrap();
        crate::install_program(&shims.join("draft"), &shims.join(program));
    }
    node.set_variables(&[("PATH", &format!("{}:{path}", shims.display()))]);
    node.trust(node.key());
    node.quorum(1);
    node.start();
    node.attest(&["status"]).ok().prints("with Nix 2.95.3 (Lix)");
    let published = flake.publish();
    [format!("{}#tool", flake.folder), published.at("hello")]
        .iter()
        .for_each(|target| is_attested(&node, target));
}
