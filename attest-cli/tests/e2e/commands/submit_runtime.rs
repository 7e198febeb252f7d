//! `submit --runtime` and `trust except`: what it takes to install, and no more.

use std::fs;

use attest_testnet::{NixVersion, Node, Package};

use crate::net;

const LIBRARY: &str = r#"mk "middle" { } "echo ${unreproducible} > $out""#;

fn except(user: &Node, package: &Package, flags: &[&str]) -> attest_testnet::Ran {
    user.attest(&[&["trust", "except", &package.out], flags].concat())
}

#[test]
fn runtime_attests_what_the_target_refers_to_and_only_that_decides() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let app = net.define(r#"mk "app" { } "cat ${unreproducible}/readme > $out; echo ${greeting} >> $out""#);
    user.submit_with(&app, &["--runtime", "--wait"]).ok();
    net.store("laptop").install(&user, &app.out).ok();
    let tool = net.sample("unreproducible");
    assert_eq!(user.status(&tool.out), "unknown");

    user.submit_with(&app, &["--runtime", "--closure", "--wait"]).ok();
    user.await_status(&tool.out, "disputed");
    user.submit_with(&net.define(LIBRARY), &["--runtime", "--wait"]).exits(4).prints(&tool.out);
}

#[test]
fn one_exception_lets_all_above_an_unreproducible_library_install_also_by_cas() {
    let net = net();
    let (user, [alice, _bob]) = net.cluster();
    let (library, middle) = (net.sample("unreproducible"), net.define(LIBRARY));
    let top = net.define(&format!(r#"mk "top" {{ }} "echo ${{{LIBRARY}}} $out > $out""#));
    except(&user, &top, &["--on", "alice", "--yes"]).refuses(&["submit --runtime"]);
    user.submit_with(&top, &["--closure", "--wait"]).exits(4);
    assert!(user.await_status(&top.out, "accepted")["cas"].is_null());
    user.attest(&["diff", "--no-diffoscope", &middle.out]).prints("only inherits");
    user.attest(&["fetch", "--cas", &top.out]).fails().says(&library.out);
    net.store("early").install(&user, &top.out).fails();

    let policy = || fs::read_to_string(user.home().join("policy.toml")).unwrap();
    let before = policy();
    except(&user, &top, &["--on", "carol", "--yes"]).refuses(&["alice, bob"]);
    except(&user, &top, &["--on", "alice"]).exits(1).prints("unreproducible-1.0").says("--yes");
    assert_eq!(policy(), before);
    except(&user, &top, &["--on", "alice", "--yes"]).ok().says("Added 1 package rule");
    except(&user, &top, &["--on", "alice", "--yes"]).ok().prints("No rule to add");
    net.store("laptop").install(&user, &top.out).ok();
    user.attest(&["query", &top.out, "--deep"]).ok();

    // What is computed is what the builder with the accepted library got.
    let cas = user.attest(&["fetch", "--cas", &top.out]).ok().text();
    let result = user.query(&top.out);
    let of_alice = result["votes"].as_array().unwrap().iter().find(|vote| vote["operator"] == "alice");
    assert!(result["cas"] == cas && of_alice.unwrap()["cas"] == cas, "{result}");
    net.store("by-cas").install(&user, &cas).ok();
    let built = user.attest(&[&["build", "--json"], &top.target()[..]].concat()).ok().json();
    assert!(built["outputs"]["out"] == cas && built["built"] == serde_json::json!([]), "{built}");
    user.attest(&["audit", &cas]).ok();

    alice.attest(&["retract", &library.out]).ok();
    user.await_status(&library.out, "unknown");
    assert!(user.query(&top.out)["cas"].is_null() && user.narinfo(&cas).is_none());
}

#[test]
fn attest_build_works_while_the_node_that_nix_asks_is_stopped() {
    for nix in [NixVersion::Reference, NixVersion::Current] {
        let net = net();
        let mut user = net.node("user").nix(nix).init();
        user.store.configure(&format!("substituters = {}\ndownload-attempts = 1", user.url()));
        user.start();
        user.store.build(&net.sample("self"));
        user.kill();
        user.attest(&[&["build"], &net.sample("greeting").target()[..]].concat()).ok().says("2 built");
    }
}

#[test]
fn a_waiting_request_does_not_ask_a_cache_again_and_again_for_what_it_lacks() {
    let net = net();
    let (user, cache) = (crate::easy_user(&net, "user"), net.cache("public-1", &[]));
    cache.trusted_by(&user, &[]).ok();
    user.submit_with(&net.sample("words"), &["--runtime", "--wait", "--timeout", "1s"]).exits(3);
    let asked = cache.requests().matches(".narinfo").count();
    assert!((1..=4).contains(&asked), "{}", cache.requests());
}

#[test]
fn a_dependency_that_was_built_as_an_input_is_attested_as_that_very_build() {
    let net = net();
    let (user, [alice, _bob]) = net.cluster();
    let library = r#"mk "noisy" { outputs = [ "out" "dev" ]; } "echo compiling; head -c 9 /dev/urandom | tee $dev > $out""#;
    let (app, library) =
        (net.define(&format!(r#"mk "app" {{ }} "echo ${{{library}}} > $out""#)), net.define(library));
    user.submit_with(&app, &["--runtime", "--wait"]).exits(4);
    except(&user, &app, &["--on", "alice", "--yes"]).ok();
    user.attest(&["query", &app.out, "--deep"]).ok();
    let laptop = net.store("laptop");
    laptop.install(&user, &app.out).ok();
    assert!(laptop.nar(&library.out) == alice.store.nar(&library.out));
    alice.attest(&["log", &library.drv]).ok().prints("compiling");
}
