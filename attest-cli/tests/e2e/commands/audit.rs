//! `attest audit` sorts an installed closure.

use std::collections::BTreeMap;

use attest_testnet::{Claim, MockPeer, file_nar, made_up_path};

use crate::net;

#[test]
fn audit_sorts_every_path_of_a_closure() {
    let net = net();
    let (user, []) = net.cluster();
    let names = ["accepted", "locally_different", "disputed", "pending"];
    let [accepted, different, disputed, pending] = names.map(|name| Claim::new(name, b"built"));
    MockPeer::vouching("a", &user, &[&accepted, &different, &disputed, &pending]);
    MockPeer::vouching("b", &user, &[&accepted, &different, &Claim::new("disputed", b"other")]);
    for claim in [&accepted, &disputed, &pending] {
        user.store.import(&claim.out, &claim.nar, &[]);
    }
    user.store.import(&different.out, &file_nar(b"changed"), &[]);
    std::fs::write(user.store.folder().join("content_addressed"), "a source").unwrap();
    let source = user.store.nix_store(&["--add", "content_addressed"]).ok().text();
    let system = made_up_path("unknown").to_string();
    user.store.import(
        &system,
        &file_nar(b""),
        &[&accepted.out, &different.out, &disputed.out, &pending.out, &source],
    );

    let report = user.attest(&["audit", "--json", &system]).exits(4).json();
    let paths = report["paths"].as_array().unwrap().iter();
    let found: BTreeMap<_, _> =
        paths.map(|it| (&it["path"].as_str().unwrap()[44..], &it["status"])).collect();
    assert!(found.len() == 6 && found.iter().all(|(name, status)| status == name), "{found:?}");
    for (path, code) in
        [(&accepted.out, 0), (&source, 0), (&pending.out, 3), (&disputed.out, 4), (&different.out, 4)]
    {
        user.attest(&["audit", path]).exits(code);
    }
}

#[test]
fn audit_finds_an_installed_path_whose_quorum_has_gone() {
    let net = net();
    let ((user, [_alice, bob]), greeting) = (net.cluster(), net.sample("greeting"));
    let words = net.sample("words");
    user.submit_with(&greeting, &["--closure", "--wait"]).ok();
    user.store.install(&user, &greeting.out).ok();
    user.attest(&["audit", &greeting.out]).ok().prints("2 accepted");

    bob.attest(&["retract", &words.out]).ok();
    user.await_status(&words.out, "pending");
    user.attest(&["audit", &greeting.out]).exits(3).prints(&words.out).prints("its quorum has gone");
}

#[test]
fn audit_sees_a_file_that_was_changed_after_it_was_installed() {
    let net = net();
    let ((user, []), claim) = (net.cluster(), Claim::new("tool", b"right"));
    let _peers = ["a", "b"].map(|name| MockPeer::vouching(name, &user, &[&claim]));
    user.store.import(&claim.out, &claim.nar, &[]);
    user.attest(&["audit", &claim.out]).ok();

    std::fs::remove_file(user.store.real(&claim.out)).unwrap();
    std::fs::write(user.store.real(&claim.out), "wrong").unwrap();
    user.attest(&["audit", &claim.out]).exits(4).prints("locally different");
}
