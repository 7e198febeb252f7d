//! Dependents that differ only in their references are patched, not downloaded.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::{
    fixtures::chains::{chain, downloads, pair},
    net,
};

#[test]
fn after_a_library_changes_only_the_library_is_downloaded() {
    let net = net();
    let ((user, _builder), [old, new]) = (pair(&net), ["old", "new"].map(|word| chain(&net, 4, "a", word)));
    // The old version was built here, so no vote says what it holds.
    user.store.build(&old);
    user.submit_with(&new, &["--wait", "--closure"]).ok();
    user.attest(&["fetch", &new.out]).ok();
    assert_eq!(downloads(&user), 1.0);
    assert!(user.metric("attest_saved_bytes_total{how=\"patched\"}") > 60_000.0);
    user.store.nix_store(&["--verify", "--check-contents"]).ok();
}

#[test]
fn a_patch_that_fails_its_check_is_followed_by_a_download() {
    let net = net();
    let ((user, _builder), [old, new]) = (pair(&net), ["old", "new"].map(|word| chain(&net, 3, "a", word)));
    [&old, &new].iter().for_each(|top| {
        user.submit_with(top, &["--wait", "--closure"]).ok();
    });
    user.attest(&["fetch", &old.out]).ok();
    let bulk = user.store.real(&old.out).join("bulk");
    fs::set_permissions(&bulk, fs::Permissions::from_mode(0o644)).unwrap();
    fs::write(&bulk, [1; 20_000]).unwrap();

    user.attest(&["fetch", &new.out]).ok();
    assert_eq!(downloads(&user), 3.0 + 2.0);
    assert_eq!(fs::read(user.store.real(&new.out).join("bulk")).unwrap(), [0; 20_000]);
}
