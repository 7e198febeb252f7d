//! `$cas` paths are real store paths.

use std::fs;

use attest_testnet::NixVersion;

use crate::{
    fixtures::chains::{accepted_cas, chain, downloads, pair},
    net,
};

#[test]
fn a_cas_closure_installs_and_runs_on_old_and_new_nix() {
    let net = net();
    let ((user, _builder), hello) = (pair(&net), net.sample("hello"));
    user.submit_with(&hello, &["--wait", "--closure"]).ok();
    let cas = accepted_cas(&user, &hello.out);
    for (name, nix) in [("old", NixVersion::System), ("new", NixVersion::Current)] {
        let laptop = net.store_with(name, nix);
        laptop.install(&user, &cas).ok();
        // The current Nix starts through its own loader, which `nix shell` cannot run again.
        if name == "old" {
            laptop.execute(&cas, "hello").ok().prints("Hello from Lua 5.4");
        }
        laptop.nix_store(&["--verify", "--check-contents"]).ok();
        assert!(!laptop.has(&hello.out));
    }
}

#[test]
fn the_cas_of_a_text_file_that_an_output_refers_to_is_served_with_it() {
    let net = net();
    let (user, _builder) = pair(&net);
    let package = net.define(r#"mk "reader" { } "echo ${builtins.toFile "note" "${./hello.c}"} > $out""#);
    user.submit(&package).ok();
    let cas = user.attest(&["fetch", &package.out, "--cas"]).ok().text();
    assert_eq!(cas, accepted_cas(&user, &package.out));
    assert_eq!(user.store.nix_store(&["--query", "--requisites", &cas]).ok().stdout.lines().count(), 3);
}

#[test]
fn fetch_installs_and_links_what_is_accepted_and_nothing_else() {
    let net = net();
    let ((user, _builder), greeting) = (pair(&net), net.sample("greeting"));
    user.attest(&["fetch", &greeting.out]).exits(3).says("unknown");
    user.submit(&greeting).ok();
    user.attest(&["fetch", &greeting.out]).refuses(&["words-1.0", "--runtime"]);
    assert!(!user.store.has(&greeting.out));

    user.submit_with(&greeting, &["--wait", "--closure"]).ok();
    let link = user.store.folder().join("result");
    fs::write(&link, "mine").unwrap();
    let fetch = || user.attest(&["fetch", &greeting.drv, "--out-link", link.to_str().unwrap()]);
    fetch().refuses(&["--out-link"]);
    fs::remove_file(&link).unwrap();
    fetch().ok().prints(&greeting.out);
    user.store.nix_store(&["--gc"]).ok();
    assert!(user.store.has(&greeting.out) && fs::read_link(&link).unwrap().to_str() == Some(&greeting.out));
}

#[test]
fn fetch_says_so_when_the_store_holds_other_contents() {
    let net = net();
    let ((user, _builder), package) = (pair(&net), net.sample("unreproducible"));
    user.store.build(&package);
    user.submit(&package).ok();
    user.attest(&["fetch", &package.out]).refuses(&["other contents", "attest diff"]);
}

#[test]
fn a_cas_lists_every_out_and_a_new_out_is_made_from_it_with_no_download() {
    let net = net();
    let ((user, _builder), [old, new]) = (pair(&net), ["a", "b"].map(|flag| chain(&net, 3, flag, "same")));
    [&old, &new].iter().for_each(|top| {
        user.submit_with(top, &["--wait", "--closure"]).ok();
    });
    let cas = accepted_cas(&user, &old.out);
    let found = user.attest(&["query", &cas, "--json"]).ok().json();
    let mut outs: Vec<_> =
        found["results"].as_array().unwrap().iter().map(|result| result["out"].as_str().unwrap()).collect();
    outs.sort_by_key(|out| *out != old.out);
    assert_eq!(outs, [&old.out, &new.out]);

    user.attest(&["fetch", &cas]).ok().prints(&cas);
    assert_eq!(downloads(&user), 3.0);
    user.attest(&["fetch", &new.out]).ok();
    assert_eq!(downloads(&user), 3.0);
    user.store.nix_store(&["--verify", "--check-contents"]).ok();
}

#[test]
fn an_output_whose_files_fall_out_of_order_when_rewritten_gets_a_clear_error() {
    let net = net();
    let (user, _builder) = pair(&net);
    // Whatever the new hash is, it sorts on the other side of one of its two neighbours.
    let script = "mkdir $out; cd $out; h=$(basename $out | cut -c1-31); touch $(basename $out) $h $h~";
    let package = net.define(&format!(r#"mk "self-named" {{ }} "{script}""#));
    user.submit(&package).ok();
    user.attest(&["fetch", &package.out, "--cas"]).refuses(&["cannot be rewritten safely"]);
    assert!(!user.store.has(&accepted_cas(&user, &package.out)));
    user.attest(&["fetch", &package.out]).ok();
    user.attest(&[&["build"], &package.target()[..]].concat()).exits(1).says("cannot be rewritten safely");
}

#[test]
fn fetching_takes_only_the_outputs_that_a_target_chooses() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let split = net.define(r#"mk "split" { outputs = [ "out" "dev" "debug" ]; } "echo > $out; echo > $dev; head -c 9 /dev/urandom > $debug""#);
    user.submit(&split).exits(4);
    user.await_status(&split.out, "accepted");
    user.attest(&["fetch", &split.drv]).exits(4);
    assert!(user.attest(&["fetch", "-f", &split.file, "package.dev"]).ok().text().ends_with("-split-dev"));
    assert_eq!(user.attest(&["fetch", &format!("{}^out", split.drv)]).ok().text(), split.out);
    user.attest(&["fetch", &format!("{}^out,doc", split.drv)])
        .refuses(&["no output `doc`", "debug, dev, out"]);
}
