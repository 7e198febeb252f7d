//! Each state that an output can be in, as `query`, `diff`, `fetch` and `audit` tell it.

use std::{fs, os::unix::fs::PermissionsExt};

use attest_testnet::{Claim, MemoryLog, MockPeer, NixVersion, wait_until};

use super::Transcript;
use crate::{
    fixtures::{chains::pair, nodes::peers},
    net,
};

#[test]
fn a_verdict_says_what_keeps_it_from_a_quorum() {
    let net = net();
    let (mut user, mut shown) = (net.node("user").init(), Transcript::new(&net));
    let claims = |contents: &[u8]| {
        ["agreed", "alone", "split"]
            .map(|name| Claim::new(name, if name == "split" { contents } else { b"" }))
    };
    let ([agreed, alone, split], other) = (claims(b"a"), claims(b"b"));
    user.start();
    shown.say("nobody is trusted");
    shown.run(&user, &["query", &agreed.out]);
    shown.run(&user, &["diff", &agreed.out]);
    drop(MockPeer::vouching("alice", &user, &[&agreed, &alone, &split]));
    shown.say("only alice is trusted");
    shown.run(&user, &["query", &agreed.out]);
    drop(MockPeer::vouching("bob", &user, &[&agreed, &other[2]]));
    shown.say("alice and bob are trusted");
    shown.run(&user, &["query", &agreed.out, &alone.out, &split.out]);
    shown.run(&user, &["diff", &alone.out]);
    shown.run(&user, &["diff", &agreed.out]);
    shown.run(&user, &["fetch", &alone.out]);
    wait_until("no peer is connected", || peers(&user).is_empty());
    shown.say("they are no peers");
    shown.run(&user, &["fetch", &agreed.out]);
    user.peer("127.0.0.9:1");
    shown.say("a peer is away");
    shown.run(&user, &["fetch", &agreed.out]);
    user.trust(&MemoryLog::named("carol").key());
    shown.say("carol has yet to vote");
    shown.run(&user, &["query", &split.out]);
    user.quorum(1);
    shown.say("the quorum is 1");
    shown.run(&user, &["query", &split.out]);
    let policy = fs::read_to_string(user.home().join("policy.toml")).unwrap();
    user.replace_policy(&format!("max_dissent = 0\n{policy}"));
    assert_eq!(user.query(&split.out)["obstacle"], "opposed");
    shown.check("verdicts");
}

#[test]
fn a_builder_knows_its_own_votes_and_failures_by_name() {
    let net = net();
    let (mut builder, mut shown) =
        (net.node("alice").builder().nix(NixVersion::Reference).init(), Transcript::new(&net));
    builder.start();
    let failing = r#"mk "failing" { } "exit 1""#;
    let [words, failing, above] =
        ["words", failing, &format!(r#"mk "above" {{ }} "echo ${{{failing}}} > $out""#)]
            .map(|it| net.define(it));
    builder.submit(&words).exits(3);
    builder.submit(&failing).exits(1);
    builder.store.instantiate(&above);
    shown.say("the builder trusts nobody, and nothing has asked for `above`");
    shown.run(&builder, &["query", &words.out, &failing.drv, &above.drv]);
    shown.check("own_votes");
}

#[test]
fn a_link_is_answered_with_the_users_own_files() {
    let net = net();
    let ((user, _builder), words, mut shown) = (pair(&net), net.sample("words"), Transcript::new(&net));
    user.submit(&words).ok();
    std::os::unix::fs::symlink(&words.out, user.store.folder().join("result")).unwrap();
    shown.say("the link leads nowhere");
    shown.run(&user, &["query", "./result"]);
    shown.run(&user, &["fetch", &words.out, "-o", "result"]);
    user.attest(&["fetch", &words.out, "--cas", "-o", "by-content"]).ok();
    shown.run(&user, &["query", "./result", "by-content"]);
    shown.run(&user, &["fetch", &words.out]);

    let file = user.store.real(&words.out).join("hello.txt");
    fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
    fs::write(&file, "Hallo\n").unwrap();
    shown.say("a file has been altered");
    shown.run(&user, &["query", "result/hello.txt"]);
    assert_eq!(
        user.attest(&["query", "result", "--json"]).exits(4).json()["results"][0]["local_copy"]["state"],
        "altered"
    );
    shown.run(&user, &["fetch", &words.out, "-o", "again"]);
    assert!(user.store.folder().join("again").symlink_metadata().is_err());
    shown.run(&user, &["audit", "./result"]);
    user.store.tamper(&words, "hello.txt", "!");
    shown.say("Nix has the altered files registered");
    shown.run(&user, &["query", "./result"]);
    shown.run(&user, &["fetch", &words.out]);
    shown.check("own_copy");
}

#[test]
fn a_fetch_names_and_reads_a_dependency_that_is_not_accepted() {
    let net = net();
    let ((user, _builder), mut shown) = (pair(&net), Transcript::new(&net));
    let [words, greeting] = ["words", "greeting"].map(|name| net.sample(name));
    user.store.build(&greeting);
    user.submit(&greeting).ok();
    shown.run(&user, &["fetch", &greeting.out]);
    let file = user.store.real(&words.out).join("hello.txt");
    fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
    fs::write(&file, "Hallo\n").unwrap();
    shown.say("a file of that dependency has been altered");
    shown.run(&user, &["fetch", &greeting.out]);
    shown.check("unaccepted_dependency");
}
