//! Nix 2.8 and a current Nix, which compute different content addresses, on one network.

use attest_testnet::{NixVersion, run};

use crate::{net, votes};

#[test]
fn old_and_current_nix_agree_on_a_self_referring_output_and_both_install_it() {
    let net = net();
    let mut user = net.node("user").nix(NixVersion::Current).init();
    let mut builders = [("old", NixVersion::Reference), ("current", NixVersion::Current)]
        .map(|(name, nix)| net.node(name).builder().nix(nix).init());
    let versions =
        builders.each_ref().map(|node| run(node.store.command("nix").arg("--version")).ok().text());
    assert!(versions[0].contains(" 2.8.") && !versions[1].contains(" 2.8."), "{versions:?}");
    for builder in &mut builders {
        user.employ(builder);
        builder.start();
    }
    user.start();

    let packages = ["self", "greeting", "script"].map(|name| net.sample(name));
    for package in &packages {
        user.submit_with(package, &["--closure", "--wait"]).ok();
        assert_eq!(votes(&user.query(&package.out), "operator"), ["current", "old"]);
    }
    for (name, nix) in [("old-laptop", NixVersion::Reference), ("new-laptop", NixVersion::Current)] {
        let laptop = net.store_with(name, nix);
        for package in &packages {
            laptop.install(&user, &package.out).ok();
            assert_eq!(laptop.nar(&package.out), builders[0].store.nar(&package.out));
        }
    }
}

#[test]
fn a_builder_on_current_nix_rebuilds_what_is_there_and_reports_failures() {
    let net = net();
    let (user, []) = net.cluster();
    let mut builder = net.node("current").builder().nix(NixVersion::Current).init();
    user.employ(&builder);
    user.quorum(1);
    let package = net.sample("unreproducible");
    builder.store.build(&package);
    let present = net.attest(&["cas", "--nix-store", &builder.store.uri(), &package.out]).ok().text();
    builder.start();

    user.submit(&package).ok();
    assert_ne!(user.query(&package.out)["cas"], present);
    net.store("laptop").install(&user, &package.out).ok();
    user.submit(&net.sample("broken")).exits(1).says("no_such_variable");
}
