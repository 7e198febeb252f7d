//! A builder attests only what it saw its own Nix build.

use std::collections::BTreeSet;

use attest_testnet::file_nar;

use crate::{net, votes};

#[test]
fn an_unreproducible_output_copied_to_three_builders_is_rebuilt_and_disputed() {
    let net = net();
    let (user, builders) = net.cluster::<3>();
    let (package, origin) = (net.sample("unreproducible"), net.store("origin"));
    origin.build(&package);
    builders.iter().for_each(|builder| origin.copy_to(&builder.store, &package.out));

    user.submit(&package).exits(4);

    let result = user.await_votes(&package.out, 3);
    let mut results: BTreeSet<_> = votes(&result, "cas").into_iter().collect();
    results.insert(net.attest(&["cas", "--nix-store", &origin.uri(), &package.out]).ok().text());
    assert_eq!(results.len(), 4, "each vote is of a build of its own: {result}");
    assert_eq!(result["status"], "disputed");
    assert!(user.narinfo(&package.out).is_none());
}

#[test]
fn a_reproducible_output_that_is_already_there_is_accepted() {
    let net = net();
    let (user, [alice, bob]) = net.cluster();
    let greeting = net.sample("greeting");
    alice.store.build(&greeting);
    alice.store.copy_to(&bob.store, &greeting.out);

    user.submit(&greeting).ok();
    let cas = net.attest(&["cas", "--nix-store", &alice.store.uri(), &greeting.out]).ok().text();
    assert_eq!(user.query(&greeting.out)["cas"], cas);
}

#[test]
fn a_planted_output_is_neither_attested_nor_served() {
    let net = net();
    let (user, builders) = net.cluster::<2>();
    let (package, laptop) = (net.sample("self"), net.store("laptop"));
    for node in builders.iter().chain([&user]) {
        node.store.import(&package.out, &file_nar(b"a backdoor"), &[]);
    }

    user.submit(&package).ok();
    laptop.install(&user, &package.out).ok();
    assert_eq!(std::fs::read_to_string(laptop.real(&package.out)).unwrap().trim(), package.out);
}

#[test]
fn every_output_of_a_differing_rebuild_is_attested_as_rebuilt() {
    let net = net();
    let (user, builders) = net.cluster::<2>();
    let package = net.define(
        r#"mk "split" { outputs = [ "a" "b" "c" ]; } ''
            head -c 16 /dev/urandom > $a; echo same > $b; head -c 16 /dev/urandom > $c
        ''"#,
    );
    let origin = net.store("origin");
    origin.build(&package);
    let outputs = origin.nix_store(&["--query", "--outputs", &package.drv]).ok().text();
    for (builder, out) in builders.iter().flat_map(|builder| outputs.lines().map(move |out| (builder, out))) {
        origin.copy_to(&builder.store, out);
    }

    user.submit(&package).exits(4);
    for out in outputs.lines() {
        let expected = if out.ends_with("-b") { "accepted" } else { "disputed" };
        assert_eq!(user.await_votes(out, 2)["status"], expected, "for {out}");
    }
}

#[test]
fn an_output_that_a_substituter_offers_is_still_built() {
    let net = net();
    let (user, builders) = net.cluster::<2>();
    let (package, origin) = (net.sample("unreproducible"), net.store("origin"));
    origin.build(&package);
    let mirror = format!("file://{}/mirror", net.path().display());
    origin.nix(&["copy", "--to", &format!("{mirror}?compression=none"), &package.out]).ok();
    for builder in &builders {
        builder.store.configure(&format!("substituters = {mirror}\nrequire-sigs = false"));
    }

    user.submit(&package).exits(4);
    let offered = net.attest(&["cas", "--nix-store", &origin.uri(), &package.out]).ok().text();
    assert!(!votes(&user.await_votes(&package.out, 2), "cas").contains(&offered));
}

#[test]
fn only_what_is_submitted_is_attested_unless_the_closure_is_asked_for() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let (words, greeting) = (net.sample("words"), net.sample("greeting"));

    user.submit(&greeting).ok();
    assert_eq!(user.status(&words.out), "unknown");

    user.submit_with(&greeting, &["--closure", "--wait"]).ok();
    assert_eq!(user.status(&words.out), "accepted");
}

#[test]
fn an_input_that_was_replaced_since_its_build_is_built_again() {
    let net = net();
    let (node, words) = (crate::lone_builder(&net, "laptop"), net.sample("words"));
    node.quorum(1);
    node.submit(&net.define(r#"mk "copy" { } "cat ${words}/hello.txt > $out""#)).ok();
    let honest = node.store.nar(&words.out);
    node.store.tamper(&words, "hello.txt", "and more\n");
    node.submit(&words).ok();
    let laptop = net.store("other");
    laptop.install(&node, &words.out).ok();
    assert!(laptop.nar(&words.out) == honest);
}
