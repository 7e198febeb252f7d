//! Mirrors supply bytes, and the quorum alone says whether they are right.

use std::{fs, path::Path};

use attest_testnet::{Nginx, Node, Package};

use crate::{fixtures::chains::pair, net};

const BAD: &str = "attest_bad_nars_total{source=\"mirror\"}";

fn publish(builder: &Node, package: &Package, folder: &Path, compression: &str) {
    let to = format!("file://{}?compression={compression}", folder.display());
    builder.store.nix(&["copy", "--to", &to, &package.out]).ok();
}

fn only_file(folder: &Path, extension: &str) -> std::path::PathBuf {
    let mut files = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    files.find(|path| path.extension().is_some_and(|found| found == extension)).unwrap()
}

#[test]
fn with_every_signer_offline_an_accepted_path_installs_from_a_mirror_in_any_compression() {
    let net = net();
    let ((user, mut builder), greeting) = (pair(&net), net.sample("greeting"));
    user.submit_with(&greeting, &["--wait", "--closure"]).ok();
    let (nginx, kinds) = (Nginx::serve(&net.path().join("mirror")), ["xz", "zstd", "bzip2", "none"]);
    kinds.iter().for_each(|kind| publish(&builder, &greeting, &nginx.root().join(kind), kind));
    builder.stop();
    user.attest(&["cache", "set-budget", "nar", "0"]).ok();
    user.attest(&["mirror", "add", &format!("{}/empty", nginx.url())]).ok();
    for kind in kinds {
        let url = format!("{}/{kind}/", nginx.url());
        user.attest(&["mirror", "add", &url]).ok();
        net.store(kind).install(&user, &greeting.out).ok();
        user.attest(&["mirror", "remove", &url]).ok();
    }
    assert_eq!((user.metric("attest_nars_total{source=\"mirror\"}"), user.metric(BAD)), (8.0, 0.0));
    user.attest(&["fetch", &greeting.out]).refuses(&["no mirror or connected peer"]);
    user.attest(&["mirror", "add", "cache.example.org"]).refuses(&["not a mirror's URL"]);
}

#[test]
fn a_mirror_with_altered_or_short_bytes_is_refused_and_counted() {
    let net = net();
    let ((user, mut builder), words) = (pair(&net), net.sample("words"));
    user.submit(&words).ok();
    let nginx = Nginx::serve(&net.path().join("mirror"));
    publish(&builder, &words, nginx.root(), "none");
    builder.stop();
    user.attest(&["mirror", "add", nginx.url()]).ok();
    let (file, url) =
        (only_file(&nginx.root().join("nar"), "nar"), user.narinfo(&words.out).unwrap().url().to_owned());
    let right = fs::read(&file).unwrap();
    let altered = String::from_utf8_lossy(&right).replace("Hello", "Jello").into_bytes();
    for (count, wrong) in (1..).zip([altered, right[..200].to_vec(), [&right[..], &[0; 8]].concat()]) {
        fs::write(&file, wrong).unwrap();
        assert_eq!((user.http("GET", &url).status, user.metric(BAD)), (404, f64::from(count)));
    }
    user.attest(&["fetch", &words.out]).fails();
    assert!(!user.store.has(&words.out));

    builder.start();
    attest_testnet::wait_until("the builder is back", || user.http("GET", &url).body == right);
}

#[test]
fn a_mirror_that_lists_other_contents_is_not_downloaded_from() {
    let net = net();
    let ((user, _builder), package, other) =
        (pair(&net), net.sample("unreproducible"), net.node("other").init());
    user.submit(&package).ok();
    other.store.build(&package);
    let nginx = Nginx::serve(&net.path().join("mirror"));
    publish(&other, &package, nginx.root(), "xz");
    user.attest(&["mirror", "add", nginx.url()]).ok();
    user.attest(&["fetch", &package.out]).ok();
    assert_eq!(user.metric(BAD), 1.0);
    assert!(nginx.requests().contains(".narinfo") && !nginx.requests().contains("/nar/"));
}
