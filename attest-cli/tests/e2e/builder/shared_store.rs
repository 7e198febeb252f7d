//! A node is one of many processes that write to its store.

use std::{
    fs::{self, File},
    os::unix::fs::MetadataExt,
    process::Command,
};

use attest_testnet::{Net, NixVersion, Node, Package, Ran, Running, Store, run, wait_until};

use crate::{easy_user, net};

#[test]
fn a_builder_takes_a_closure_while_another_process_adds_a_part_of_it() {
    for nix in [NixVersion::Reference, NixVersion::Current] {
        let net = net();
        let (user, builder) = user_and_builder(&net, nix);
        let (package, source) = package_with_a_source(&net, &user.store);

        let mut submit = user.command(&[&["submit", "--wait"], &package.target()[..]].concat());
        overtake(&mut submit, &source, &user.store, &builder.store).ok();
        assert_eq!(user.status(&package.out), "accepted");
    }
}

#[test]
fn a_builder_fetches_again_what_is_collected_while_it_takes_a_closure() {
    let net = net();
    let (user, builder) = user_and_builder(&net, NixVersion::Reference);
    let (package, source) = package_with_a_source(&net, &user.store);
    let inputs = user.store.nix_store(&["--query", "--references", &package.drv]).ok().text();
    let present = inputs.lines().find(|path| *path != source).unwrap();
    feed(&builder.store, "--import", &user.store.nix_store(&["--export", present]).ok().bytes);

    let mut submit = user.command(&[&["submit", "--wait"], &package.target()[..]].concat());
    let collect = || _ = builder.store.nix_store(&["--delete", present]).ok();
    interrupt(&mut submit, &source, &builder.store, collect).ok();
    assert_eq!(user.status(&package.out), "accepted");
}

fn user_and_builder(net: &Net, nix: NixVersion) -> (Node, Node) {
    let (user, mut builder) = (easy_user(net, "user"), net.node("builder").builder().nix(nix).init());
    user.employ(&builder);
    builder.start();
    (user, builder)
}

/// A package, and a source in `store` that both its derivation and its output refer to.
pub(crate) fn package_with_a_source(net: &Net, store: &Store) -> (Package, String) {
    let package = net.define(r#"mk "letter" { } "echo ${builtins.toFile "enclosure" "text"} > $out""#);
    store.instantiate(&package);
    let references = store.nix_store(&["--query", "--references", &package.drv]).ok().text();
    (package, references.lines().find(|path| path.ends_with("-enclosure")).unwrap().to_owned())
}

/// Runs a command that makes Nix add `path` to `store`, and adds it first.
pub(crate) fn overtake(command: &mut Command, path: &str, origin: &Store, store: &Store) -> Ran {
    // Unlike an import, this takes no lock.
    interrupt(command, path, store, || {
        fs::copy(origin.real(path), store.real(path)).unwrap();
        feed(store, "--load-db", &origin.nix_store(&["--dump-db", path]).ok().bytes);
    })
}

/// Runs a command that makes Nix add `path` to `store`, and acts while that Nix waits for the path's lock.
fn interrupt(command: &mut Command, path: &str, store: &Store, act: impl FnOnce()) -> Ran {
    store.nix_store(&["--init"]).ok();
    let lock = File::create(store.real(&format!("{path}.lock"))).unwrap();
    lock.lock().unwrap();
    let inode = format!(":{} ", lock.metadata().unwrap().ino());
    let mut running = Running::start(command);
    wait_until("Nix waits for the lock", || {
        assert!(!running.has_ended(), "{}", running.stderr());
        let locks = fs::read_to_string("/proc/locks").unwrap();
        locks.lines().any(|line| line.contains("->") && line.contains(&inode))
    });
    act();
    lock.unlock().unwrap();
    running.finish()
}

fn feed(store: &Store, operation: &str, input: &[u8]) {
    fs::write(store.folder().join("input"), input).unwrap();
    run(store.command("sh").args(["-c", r#"nix-store --store "$0" "$1" <input"#, &store.uri(), operation]))
        .ok();
}
