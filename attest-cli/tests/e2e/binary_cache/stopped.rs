//! A stopped node does not stop Nix.

use attest_testnet::{NixVersion, Ran};

use crate::net;

#[test]
fn with_the_lines_that_init_prints_nix_builds_while_the_node_is_stopped() {
    for nix in [NixVersion::Older, NixVersion::Current] {
        build_after_a_stop(nix, &[]).ok();
        build_after_a_stop(nix, &["--option", "fallback", "false"]).fails();
    }
}

#[test]
fn nix_2_8_builds_while_the_node_is_stopped_only_if_it_is_told_not_to_substitute() {
    assert_ne!(build_after_a_stop(NixVersion::Reference, &[]).code, Some(0));
    build_after_a_stop(NixVersion::Reference, &["--option", "substitute", "false"]).ok();
}

fn build_after_a_stop(nix: NixVersion, flags: &[&str]) -> Ran {
    let net = net();
    let mut user = net.node("user").nix(nix).init();
    // The fixture keeps what its own `init` printed to itself, so the lines come from a twin's.
    let (twin, http) = (net.path().join("twin"), user.url().replace("http://", ""));
    let lines = net.attest(&["--home", twin.to_str().unwrap(), "init", "--name", "twin", "--http", &http]);
    user.store.configure(&format!("{}download-attempts = 1", lines.ok().stdout));
    let [before, after] =
        ["before", "after"].map(|name| net.define(&format!(r#"mk "{name}" {{ }} "echo > $out""#)));
    user.start();
    // Only a substituter that Nix has once reached can stop it.
    user.store.build(&before);
    user.kill();
    user.store.instantiate(&after);
    user.store.nix_store(&[&["--realise", &after.drv], flags].concat())
}
