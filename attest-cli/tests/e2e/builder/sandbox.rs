//! A request runs code, but only in the sandbox.

use std::{fs, net::TcpListener};

use crate::net;

#[test]
fn a_derivation_that_asks_to_leave_the_sandbox_is_refused() {
    let net = net();
    let (user, [alice]) = net.cluster();
    user.quorum(1);
    // Under this setting Nix itself would let it out.
    alice.store.configure("sandbox = relaxed");
    let escapes = [
        (r#"mk "plain" { __noChroot = true; } "touch $out""#, "__noChroot"),
        (r#"mk "json" { __noChroot = true; __structuredAttrs = true; } "true""#, "__noChroot"),
        (r#"mk "above" { } "cp ${mk "below" { __noChroot = true; } "touch $out"} $out""#, "__noChroot"),
        (r#"mk "inner" { requiredSystemFeatures = [ "recursive-nix" ]; } "touch $out""#, "recursive-nix"),
    ];
    for (expression, attribute) in escapes {
        let package = net.define(expression);
        user.submit(&package).exits(3).says("sandbox").says(attribute);
        assert!(!alice.store.has(&package.out));
    }
}

#[test]
fn a_build_sees_neither_the_builders_files_nor_its_network_whatever_nix_conf_says() {
    let net = net();
    let (user, [alice]) = net.cluster();
    user.quorum(1);
    alice.store.configure("sandbox = false");
    let (file, server) = (alice.home().join("config.toml"), TcpListener::bind("127.0.0.1:0").unwrap());
    server.set_nonblocking(true).unwrap();
    let package = net.define(&format!(
        r#"mk "curious" {{ }} ''
            test -e {} && echo file > $out || echo no file > $out
            nc -w 1 127.0.0.1 {} </dev/null && echo network >> $out || echo no network >> $out
        ''"#,
        file.display(),
        server.local_addr().unwrap().port(),
    ));

    user.submit(&package).ok();
    assert_eq!(fs::read_to_string(alice.store.real(&package.out)).unwrap(), "no file\nno network\n");
    assert!(server.accept().is_err());
}
