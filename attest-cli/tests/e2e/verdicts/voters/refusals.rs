//! What is wrong with a cache gives a clear message, and never a vote.

use std::fs;

use attest_testnet::Node;

use super::serving;
use crate::{easy_user, lone_builder, net};

#[track_caller]
fn has_no_vote(node: &Node, path: &str, words: &str) {
    node.attest(&["query", path]).exits(3).prints("unknown").prints(words);
    assert!(node.narinfo(path).is_none());
}

#[test]
fn a_wrong_url_or_key_is_refused_or_named() {
    let net = net();
    let words = net.sample("words");
    let (node, cache) = (easy_user(&net, "user"), net.cache("public-1", &[&words]));
    let before = fs::read(node.home().join("policy.toml")).unwrap();
    let trust = |url: &str, key: &str| node.attest(&["trust", "cache", url, key]);
    for url in ["cache.example.org", "file:///srv/cache", "https://", ""] {
        trust(url, cache.key()).refuses(&["URL"]);
    }
    trust(cache.url(), "public-1:abc").refuses(&["not a cache's public key"]);
    assert_eq!(fs::read(node.home().join("policy.toml")).unwrap(), before);

    let stranger = net.cache("stranger-1", &[]);
    trust(cache.url(), stranger.key()).ok();
    has_no_vote(&node, &words.out, "is by public-1, and the trusted key is stranger-1");
    node.attest(&["trust", "remove", stranger.key()]).ok();
    trust(cache.url(), &stranger.key().replace("stranger", "public")).ok();
    has_no_vote(&node, &words.out, "does not verify");
    node.attest(&["trust", "remove", stranger.key()]).ok();
    trust(&format!("{}/elsewhere", cache.url()), cache.key()).ok().says("no nix-cache-info");
    has_no_vote(&node, &words.out, "no nix-cache-info");
    node.attest(&["status"]).ok().prints("no nix-cache-info");
    trust(&node.url(), cache.key()).refuses(&["attest node"]);
}

#[test]
fn a_bad_answer_or_none_gives_no_vote_and_a_later_good_one_does() {
    let net = net();
    let (words, other) = (net.sample("words"), net.sample("self"));
    let cache = net.cache("public-1", &[&words, &other]);
    let (node, file) = (serving(&net, &cache), cache.narinfo_file(&words.out));
    let right = fs::read_to_string(&file).unwrap();
    let answers = [
        (right.replace("NarSize: ", "NarSize: 1"), "does not verify"),
        (right.replace("Sig: ", "Note: "), "has no signature"),
        (fs::read_to_string(cache.narinfo_file(&other.out)).unwrap(), "another path"),
        ("<html>Sign in to the hotel's network</html>".into(), "not valid"),
        (String::new(), "not valid"),
        (right.clone() + &"x".repeat(3 << 20), "over the limit"),
    ];
    for (count, (answer, problem)) in (1..).zip(answers) {
        fs::write(&file, answer).unwrap();
        has_no_vote(&node, &words.out, problem);
        node.attest(&["status"]).ok().prints(problem);
        assert!(node.metric("attest_cache_answers_total{result=\"invalid\"}") >= f64::from(count));
    }
    fs::write(&file, right).unwrap();
    assert!(node.narinfo(&words.out).is_some());
    assert_eq!(node.attest(&["status", "--json"]).json()["problems"], serde_json::json!([]));

    drop(cache);
    has_no_vote(&node, &other.out, "cannot be reached");
    node.attest(&["status"]).ok().prints("cannot be reached");
}

#[test]
fn the_keys_of_attest_nodes_and_of_this_machine_never_vote() {
    let net = net();
    let words = net.sample("words");
    let (node, cache) = (lone_builder(&net, "laptop"), net.cache("mine-1", &[&words]));
    node.quorum(1);
    node.submit(&words).ok();
    let user = easy_user(&net, "user");
    user.attest(&["trust", "cache", &node.url(), node.cache_key()]).refuses(&["attest node"]);
    let policy = format!("quorum = 1\n[[cache]]\nurl = '{}'\nkey = '{}'", node.url(), node.cache_key());
    user.replace_policy(&policy);
    user.attest(&["trust", "quorum", "1"]).ok();
    assert_eq!(user.status(&words.out), "unknown");

    user.store.configure(&format!("secret-key-files = {}/secret", cache.store.folder().display()));
    cache.trusted_by(&user, &[]).refuses(&["secret-key-files"]);
    user.replace_policy(&format!("quorum = 1\n[[cache]]\nurl = '{}'\nkey = '{}'", cache.url(), cache.key()));
    user.attest(&["trust", "quorum", "1"]).ok();
    assert_eq!(user.status(&words.out), "unknown");
    user.attest(&["trust", "show"]).ok().prints("has no vote");
}

#[test]
fn a_node_whose_cache_key_has_an_ordinary_name_has_no_second_vote_through_the_store() {
    let net = net();
    let (words, disguise) = (net.sample("words"), net.cache("cache.example-1", &[]));
    let mut bob = net.node("bob").builder().init();
    bob.set("keys.cache", disguise.store.folder().join("secret").to_str().unwrap());
    bob.trust(bob.key());
    bob.quorum(1);
    bob.start();
    bob.submit(&words).ok();
    let mut user = easy_user(&net, "user");
    user.attest(&["trust", "cache", &bob.url(), disguise.key()]).refuses(&["attest node"]);

    user.replace_policy(&format!("quorum = 1\n[[cache]]\nurl = '{}'\nkey = '{}'", bob.url(), disguise.key()));
    user.attest(&["trust", "quorum", "1"]).ok();
    assert_eq!(user.status(&words.out), "unknown");
    let options = ["--option", "substituters", &bob.url(), "--option", "trusted-public-keys", disguise.key()];
    user.store.nix_store(&[&["--realise", &words.out], &options[..]].concat()).ok();
    user.stop();
    user.start();
    assert_eq!(user.status(&words.out), "unknown");
    user.attest(&["trust", "show"]).ok().prints("has no vote");
}
