//! Who counts, and how many must agree.

use attest_testnet::{Claim, MockPeer, wait_until};

use crate::{net, votes};

#[test]
fn one_vote_short_of_a_quorum_the_path_is_404() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let (words, laptop) = (net.sample("words"), net.store("laptop"));
    user.quorum(3);
    user.submit_with(&words, &[]).ok();

    let result = user.await_votes(&words.out, 2);
    assert_eq!((result["status"].as_str(), result["cas"].as_str()), (Some("pending"), None));
    user.attest(&["query", &words.out]).exits(3).prints("alice").prints("bob").prints("pending");
    assert!(user.narinfo(&words.out).is_none());
    laptop.install(&user, &words.out).fails();

    user.quorum(2);
    user.attest(&["query", &words.out]).ok().prints("accepted");
    laptop.install(&user, &words.out).ok();
}

#[test]
fn a_new_node_trusts_nobody_not_even_itself() {
    let net = net();
    let (mut solo, words) = (net.node("solo").builder().init(), net.sample("words"));
    solo.allow(solo.key());
    solo.quorum(1);
    solo.start();
    solo.submit_with(&words, &[]).ok();
    let (observer, key) = (MockPeer::start("observer"), solo.key_id());
    observer.connect(&solo);
    wait_until("it has signed", || observer.tip_at(&solo, key).is_some_and(|tip| tip.size == 1));

    assert_eq!(solo.status(&words.out), "unknown");
    assert!(solo.narinfo(&words.out).is_none());
    solo.trust(solo.key());
    assert_eq!(solo.status(&words.out), "accepted");
}

#[test]
fn an_operator_counts_once_however_many_keys_it_has() {
    let net = net();
    let (user, []) = net.cluster();
    let claim = Claim::new("tool", b"contents");
    let mocks = ["east", "west"].map(|name| MockPeer::vouching(name, &user, &[&claim, &claim]));
    assert_eq!(user.status(&claim.out), "accepted");

    for mock in &mocks {
        user.attest(&["trust", "remove", &mock.key()]).ok();
        user.attest(&["trust", "add", &mock.key(), "--operator", "acme"]).ok();
        mock.announce(&user);
    }
    wait_until("both keys vote", || {
        let mut signers = votes(&user.query(&claim.out), "signer");
        signers.dedup();
        signers.len() == 2
    });
    assert_eq!(user.status(&claim.out), "pending");
    assert!(user.narinfo(&claim.out).is_none());
}

#[test]
fn a_liar_is_outvoted_and_shown() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let (words, laptop) = (net.sample("words"), net.store("laptop"));
    let _liar = MockPeer::vouching("mallory", &user, &[&Claim::about(&words, b"a backdoor")]);

    user.submit(&words).ok();
    assert_eq!(votes(&user.query(&words.out), "operator"), ["alice", "bob", "mallory"]);
    user.attest(&["query", &words.out]).ok().prints("mallory");
    laptop.install(&user, &words.out).ok();
    assert_eq!(std::fs::read_to_string(laptop.real(&words.out).join("hello.txt")).unwrap(), "Hello\n");
}

#[test]
fn two_results_with_a_quorum_each_are_disputed() {
    let net = net();
    let (user, []) = net.cluster();
    let (one, other) = (Claim::new("tool", b"one"), Claim::new("tool", b"other"));
    let _first = ["a", "b", "c"].map(|name| MockPeer::vouching(name, &user, &[&one]));
    assert!(user.narinfo(&one.out).is_some());

    let _second = ["d", "e"].map(|name| MockPeer::vouching(name, &user, &[&other]));
    user.attest(&["query", &one.out]).exits(4).prints("disputed");
    assert!(user.narinfo(&one.out).is_none());
}

#[test]
fn an_unreachable_quorum_is_a_warning() {
    let user = net().node("user").init();
    let ran = user.attest(&["trust", "quorum", "5"]);
    assert!(ran.ok().stderr.contains("warning"), "{ran}");
}

#[test]
fn every_kind_of_target_names_the_same_result() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let words = net.sample("words");
    let unknown = user.attest(&["query", "--json", "-f", &words.file, "words"]).exits(3).json();
    assert_eq!(unknown["results"][0]["status"], "unknown");
    user.submit(&words).ok();

    let result = user.query(&words.out);
    assert_eq!((&result["drv"], &result["output"]), (&words.drv.clone().into(), &"out".into()));
    std::os::unix::fs::symlink(&words.out, user.store.folder().join("result")).unwrap();
    let flake = "{ outputs = _: { words = (import ./. { }).words; }; }";
    std::fs::write(net.samples().join("flake.nix"), flake).unwrap();
    // A flake's evaluation is pure, so it cannot ask for the system.
    let samples = std::fs::read_to_string(&words.file).unwrap();
    let system = format!("\"{}-linux\"", std::env::consts::ARCH);
    std::fs::write(&words.file, samples.replace("builtins.currentSystem", &system)).unwrap();
    let flake = format!("path:{}#words", net.samples().display());

    let cas = result["cas"].as_str().unwrap();
    for target in [&[&*words.drv][..], &[cas], &["result"], &["./result"], &words.target(), &[&flake]] {
        let mut found = user.attest(&[&["query", "--json"], target].concat()).ok().json();
        // Only a flake's attribute has one.
        found["results"][0].as_object_mut().unwrap().remove("evaluation");
        let copy = found["results"][0]["local_copy"].take();
        assert_eq!(copy["state"] == "absent", target[0].ends_with("result"));
        assert_eq!(found["results"], serde_json::json!([result]), "for {target:?}");
    }
}
