//! Binary caches as voters, and unconfirmed paths.

mod contradiction;
mod hiccups;
mod refusals;

use std::fs;

use attest_testnet::{Net, Node, SignedCache, wait_until};
use serde_json::json;

use crate::{lone_builder, net, votes};

/// A lone builder as `attest setup` makes it.
fn serving(net: &Net, cache: &SignedCache) -> Node {
    let node = lone_builder(net, "laptop");
    cache.trusted_by(&node, &[]).ok();
    node.attest(&["trust", "unconfirmed", "serve"]).ok();
    node
}

#[test]
fn a_cache_and_the_own_builder_are_a_quorum_also_offline_and_in_a_proof() {
    let net = net();
    let (mut node, words) = (lone_builder(&net, "laptop"), net.sample("words"));
    let cache = net.cache("public-1", &[&words]);
    cache.trusted_by(&node, &[]).ok();
    let result = node.query(&words.out);
    assert_eq!((&result["status"], &result["served"]), (&json!("pending"), &json!(false)));
    let vote = &result["votes"][0];
    assert!(vote["kind"] == "signed" && vote["cas"].is_null() && vote["position"].is_null(), "{vote}");
    net.store("early").install(&node, &words.out).fails();

    node.submit(&words).ok();
    assert_eq!(node.metric("attest_builds_total"), 1.0);
    drop(cache);
    node.stop();
    node.start();
    let result = node.query(&words.out);
    assert_eq!(votes(&result, "kind"), ["built", "signed"]);
    assert_eq!(votes(&result, "operator"), ["caches", "laptop"]);
    assert_eq!((&result["status"], &result["served"]), (&json!("accepted"), &json!(true)));
    node.attest(&["query", &words.out]).ok().prints("signed");
    node.attest(&["query", &words.out, "--deep"]).exits(3).prints("names no inputs");
    net.store("late").install(&node, &words.out).ok();

    let [proof, policy] = ["proof", "policy.toml"].map(|name| node.home().join(name).display().to_string());
    node.attest(&["proof", "export", &words.out, "--output", &proof]).ok();
    net.attest(&["proof", "verify", &proof, "--policy", &policy]).ok().prints("signed");
    let cas = node.attest(&["fetch", "--cas", &words.out]).ok().text();
    assert_eq!(node.query(&words.out)["cas"], cas);
    assert_eq!(votes(&json!({"votes": [&result["votes"][0]]}), "cas"), [cas]);
}

#[test]
fn an_unconfirmed_path_is_served_only_if_the_policy_says_so_and_keeps_its_status() {
    let net = net();
    let greeting = net.sample("greeting");
    let cache = net.cache("public-1", &[&greeting]);
    let node = serving(&net, &cache);
    net.store("laptop-store").install(&node, &greeting.out).ok();
    // The narinfo that gave a path its vote also says where its NAR is.
    wait_until("both NARs are in the cache's log", || cache.requests().matches("GET /nar/").count() == 2);
    assert_eq!(cache.requests().matches(".narinfo").count(), 2);
    let result = node.query(&greeting.out);
    assert_eq!((&result["status"], &result["served"]), (&json!("pending"), &json!(true)));
    assert!(result["cas"].is_null());
    node.attest(&["fetch", "--cas", &greeting.out]).exits(3);
    node.attest(&["fetch", &greeting.out]).ok().says("on a cache's signature");

    let policy = fs::read_to_string(node.home().join("policy.toml")).unwrap();
    node.attest(&["trust", "unconfirmed", "refuse"]).ok();
    assert!(node.narinfo(&greeting.out).is_none());
    node.replace_policy(
        &policy.replace("deep = false", "").replace("\nunconfirmed", "\ndeep = true\nunconfirmed"),
    );
    node.attest(&["trust", "unconfirmed", "serve"]).ok().says("`deep = true` stands");
    assert!(node.narinfo(&greeting.out).is_none());
}

#[test]
fn caches_share_one_vote_and_the_first_in_priority_is_served() {
    let net = net();
    let (words, random) = (net.sample("words"), net.sample("unreproducible"));
    let [first, second] = ["first-1", "second-1"].map(|name| net.cache(name, &[&words, &random]));
    let node = serving(&net, &second);
    let early = format!("{}?priority=10", first.url());
    node.attest(&["trust", "cache", &early, first.key()]).ok().says("share one vote");
    assert_eq!(node.status(&words.out), "pending");
    node.attest(&["diff", &random.out]).exits(4).says("Caches signed different bytes");
    let laptop = net.store("laptop-store");
    laptop.install(&node, &random.out).ok();
    assert!(laptop.nar(&random.out) == first.store.nar(&random.out));

    second.trusted_by(&node, &["--operator", "other"]).ok();
    assert_eq!(node.status(&words.out), "accepted");
    node.attest(&["trust", "remove", second.key()]).ok();
    assert_eq!(node.status(&words.out), "pending");
}

#[test]
fn a_signature_in_the_local_store_counts_without_the_cache() {
    let net = net();
    let (node, words) = (lone_builder(&net, "laptop"), net.sample("words"));
    let cache = net.cache("public-1", &[&words]);
    let options = ["--option", "substituters", cache.url(), "--option", "trusted-public-keys", cache.key()];
    node.store.nix_store(&[&["--realise", &words.out], &options[..]].concat()).ok();
    let (url, key) = (cache.url().to_owned(), cache.key().to_owned());
    drop(cache);
    node.attest(&["trust", "cache", &url, &key]).ok().says("no vote until it answers");
    node.submit(&words).ok();
}

#[test]
fn signatures_are_remembered_within_their_budget() {
    let net = net();
    let all = net.define(
        r#"mk "all" { } "echo ${toString (builtins.genList (n: builtins.toFile "${toString n}-${builtins.concatStringsSep "" (builtins.genList (_: "x") 180)}" "") 300)} > $out""#,
    );
    let cache = net.cache("public-1", &[&all]);
    let node = serving(&net, &cache);
    node.set("cache.signature_budget", "64 KiB");
    node.attest(&["trust", "quorum", "2"]).ok();
    let listed = cache.store.nix_store(&["--query", "--references", &all.out]).ok().text();
    let paths = Vec::from_iter(listed.lines());
    assert!(paths.iter().all(|path| node.narinfo(path).is_some()));

    drop(cache);
    let results = node.attest(&[&["query", "--json"], &paths[..]].concat()).exits(3).json();
    let kept = results["results"].as_array().unwrap().iter().filter(|it| it["status"] == "pending").count();
    assert!((50..250).contains(&kept), "{kept} of {}", paths.len());
}
