//! What a node does when its builds differ from a cache's bytes.

use attest_testnet::wait_until;
use serde_json::json;

use super::serving;
use crate::{net, votes};

#[test]
fn a_contradicted_path_is_withheld_and_shown_everywhere_until_a_build_is_retracted() {
    let net = net();
    let (words, cache) = (net.sample("words"), net.cache("public-1", &[]));
    cache.plant(&words, "hello.txt", "and more\n");
    let node = serving(&net, &cache);
    node.attest(&["fetch", &words.out]).ok();
    let nar = node.narinfo(&words.out).unwrap().url().to_owned();
    assert_eq!(node.metric("attest_contradicted_paths"), 0.0);

    node.submit(&words).exits(4).prints("contradicted");
    let result = node.query(&words.out);
    assert_eq!((&result["confirmation"], &result["served"]), (&json!("contradicted"), &json!(false)));
    assert!(node.narinfo(&words.out).is_none() && node.http("GET", &nar).status == 404);
    net.store("other").install(&node, &words.out).fails();
    node.attest(&["fetch", &words.out]).exits(4).says("contradicted");
    node.attest(&["status"]).ok().prints(&format!("{} is contradicted", words.out));
    assert_eq!(node.attest(&["status", "--json"]).json()["contradicted"], json!([words.out]));
    node.attest(&["audit", &words.out]).exits(4).prints("1 contradicted");
    node.attest(&["diff", "--no-diffoscope", &words.out]).exits(4).prints("the cache").prints("hello.txt");
    node.attest(&["trust", "except", &words.out, "--on", "laptop", "--yes"]).exits(4).says("contradicted");
    assert_eq!(node.metric("attest_contradicted_paths"), 1.0);
    wait_until("the page shows it", || {
        let page = node.http("GET", "").text();
        page.contains("id=\"contradicted\"") && page.contains("words-1.0")
    });

    // Asking again builds nothing, or one build could be made to pass for two.
    node.submit(&words).exits(4);
    assert_eq!(node.attest(&["status", "--json"]).json()["own_entries"], 2);
    node.attest(&["retract", &words.out]).ok();
    assert!(node.narinfo(&words.out).is_some());
    assert_eq!(node.metric("attest_contradicted_paths"), 0.0);
}

#[test]
fn a_builder_that_differs_from_the_cache_signs_two_builds_and_an_unreproducible_path_is_still_served() {
    let net = net();
    let random = net.sample("unreproducible");
    let cache = net.cache("public-1", &[&random]);
    let node = serving(&net, &cache);
    node.submit(&random).exits(4).prints("unreproducible: no build");
    let result = node.query(&random.out);
    assert_eq!(votes(&result, "kind"), ["built", "built", "signed"]);
    assert_eq!((&result["confirmation"], &result["served"]), (&json!("unreproducible"), &json!(true)));
    let other = net.store("other");
    other.install(&node, &random.out).ok();
    assert!(other.nar(&random.out) == cache.store.nar(&random.out));
    assert_eq!(node.metric("attest_contradicted_paths"), 0.0);
}

#[test]
fn nix_gets_a_withheld_path_as_soon_as_the_cache_has_put_it_right() {
    let net = net();
    let (words, cache) = (net.sample("words"), net.cache("public-1", &[]));
    cache.plant(&words, "hello.txt", "and more\n");
    let node = serving(&net, &cache);
    node.submit(&words).exits(4);
    assert!(node.narinfo(&words.out).is_none());
    cache.store.nix_store(&["--delete", &words.out, "--ignore-liveness"]).ok();
    std::fs::remove_file(cache.narinfo_file(&words.out)).unwrap();
    cache.publish(&words);
    net.store("other").install(&node, &words.out).ok();
}
