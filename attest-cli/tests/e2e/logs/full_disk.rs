//! A full disk is an error, never a signed but unsaved entry.

use attest_protocol::wire::log_topic;
use attest_testnet::NixVersion;
use attest_testnet::{MockPeer, Namespace, wait_until};

use crate::{easy_user, net};

#[test]
fn a_builder_with_a_full_disk_announces_nothing_that_it_has_not_saved() {
    let net = net();
    let folder = net.path().join("disk");
    let disk = Namespace::with_disk(&folder, 128 << 20);
    let (user, mut alice) = (
        easy_user(&net, "user"),
        net.node("alice").builder().nix(NixVersion::Current).home(folder.join("home")).inside(&disk).init(),
    );
    user.employ(&alice);
    // This Nix builds beside its store, so the full disk is no fault of the build's machine.
    let meeting = alice.store.meeting();
    alice.set_variables(&[("NIX_CONFIG", &format!("extra-sandbox-paths = /meeting={}", meeting.display()))]);
    alice.start();
    alice.trust(alice.key());
    alice.quorum(1);
    let words = net.sample("words");
    user.submit(&words).ok();
    (0..8).for_each(|_| assert!(alice.narinfo(&words.out).is_some()));
    let (signer, observer) = (alice.key_id(), MockPeer::start("observer"));
    observer.subscribe(&log_topic(signer));
    observer.connect(&alice);

    // The disk fills while the build runs. Its log makes an entry that needs a new block.

    let slow = net.define(
        r#"mk "slow" { } "timeout 100 sh -c 'until [ -e /meeting/full ]; do sleep 0.05; done'; seq 100000 101000; false""#,
    );
    let submit = attest_testnet::Running::start(user.command(&["submit", "--wait"]).args(slow.target()));
    wait_until("the build runs", || submit.stderr().contains("building"));
    disk.shell(&format!("cat /dev/zero > {}/filler", folder.display())).fails().says("No space");
    std::fs::write(meeting.join("full"), "").unwrap();
    submit.finish().exits(3).says("space");
    assert_eq!(observer.tip_at(&alice, signer).unwrap().size, 1);
    assert!(observer.gossip_heard().is_empty());
    assert!(alice.narinfo(&words.out).is_none(), "it could not save a retraction now");
    let before = disk.shell(&format!("cat {}/home/policy.toml", folder.display())).ok().text();
    alice.attest(&["trust", "add", user.key()]).refuses(&["policy.toml: the disk is full; free some space"]);
    assert_eq!(disk.shell(&format!("cat {}/home/policy.toml", folder.display())).ok().text(), before);

    alice.kill();
    disk.shell(&format!("rm {}/filler", folder.display())).ok();
    alice.start();
    user.submit(&net.sample("self")).ok();
    observer.connect(&user);
    assert!(!observer.tip_at(&user, signer).unwrap().convicted);
}
