//! Releasing roots, and aliases that go with their `$cas`.

use crate::{
    fixtures::chains::{build, chain, out, pair, strings},
    net,
};

#[test]
fn aliases_go_when_nix_collects_their_cas() {
    let net = net();
    let (node, top) = (net.node("solo").init(), chain(&net, 3, "a", "word"));
    let first = build(&node, &top, &[]);
    let alias = node.store.nix_store(&["--query", "--outputs", strings(&first["built"])[2]]).ok().text();
    node.store.nix_store(&["--gc"]).ok();
    assert!(node.store.has(out(&first)) && !node.store.has(&alias));
    assert!(strings(&build(&node, &top, &[])["built"]).is_empty());

    assert!(strings(&node.attest(&["gc", "--json"]).ok().json()["released"]).is_empty());
    node.attest(&["gc", "--older-than", "0s"]).ok().prints(out(&first));
    node.store.nix_store(&["--gc"]).ok();
    assert_eq!(node.attest(&["gc", "--json"]).ok().json()["aliases_forgotten"], 3);
    assert_eq!(strings(&build(&node, &top, &[])["built"]).len(), 3);
}

#[test]
fn a_size_limit_releases_the_oldest_and_leaves_the_log() {
    let net = net();
    let (user, builder) = pair(&net);
    let [old, new] = ["old", "new"]
        .map(|name| net.define(&format!(r#"mk "{name}" {{ }} "head -c 50000 /dev/zero > $out""#)));
    [&old, &new].iter().for_each(|package| {
        user.submit(package).ok();
    });
    builder.attest(&["gc", "--max-size", "60kB", "--dry-run"]).ok().prints(&old.out);
    assert_eq!(
        strings(&builder.attest(&["gc", "--max-size", "60kB", "--json"]).ok().json()["released"]),
        [&old.out]
    );
    builder.store.nix_store(&["--gc"]).ok();
    assert!(builder.store.has(&new.out) && !builder.store.has(&old.out));
    assert_eq!(builder.attest(&["status", "--json"]).ok().json()["own_entries"], 2);
}
