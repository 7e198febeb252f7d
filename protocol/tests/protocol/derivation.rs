//! Reading `.drv` files.

use attest_protocol::nix::{ContentAddress, Derivation, StorePath};

use crate::fixtures::{path, refused};

fn aterm(output: &str, argument: &[u8], environment: &str) -> (StorePath, Vec<u8>) {
    let (lib, src) = (path("lib.drv"), path("src"));
    let head = format!(r#"Derive([("out",{output})],[("{lib}",["dev"])],["{src}"],"x86_64-linux","sh",[""#);
    let bytes = [head.as_bytes(), argument, format!(r#""],[{environment}])"#).as_bytes()].concat();
    let [text, _] = ContentAddress::of_file(&bytes[..]).unwrap();
    (text.path("app.drv", &[lib, src]).unwrap(), bytes)
}

fn plain_output() -> String {
    format!(r#""{}","","""#, path("app"))
}

fn escape(environment: &str) -> Option<&'static str> {
    let (drv, bytes) = aterm(&plain_output(), b"", environment);
    Derivation::parse(&drv, &bytes).unwrap().sandbox_escape()
}

fn json(text: &str) -> String {
    format!(r#"("__json",{text:?})"#)
}

#[test]
fn a_derivation_need_not_be_utf8() {
    let (drv, bytes) = aterm(&plain_output(), b"caf\xe9", "");
    let derivation = Derivation::parse(&drv, &bytes).unwrap();
    assert_eq!(derivation.system(), "x86_64-linux");
    assert!(derivation.outputs().eq([("out", Some(path("app")))]));
    assert!(derivation.input_derivations().eq([(path("lib.drv"), vec!["dev"])]));
    assert!(derivation.sources().eq([path("src")]));
    assert_eq!(derivation.fixed_address(), None);
}

#[test]
fn bytes_that_do_not_give_the_path_are_refused() {
    let ((drv, bytes), (_, other)) = (aterm(&plain_output(), b"a", ""), aterm(&plain_output(), b"b", ""));
    refused(Derivation::parse(&drv, &other), "do not hash to its path");
    refused(Derivation::parse(&drv, &bytes[..50]), "not a valid derivation");
    refused(Derivation::parse(&path("app"), &bytes), "does not end in .drv");
}

#[test]
fn every_way_to_ask_out_of_the_sandbox_is_seen() {
    assert_eq!(escape(r#"("__noChroot","1")"#), Some("__noChroot"));
    assert_eq!(escape(r#"("__sandboxProfile","(allow default)")"#), Some("__sandboxProfile"));
    assert_eq!(escape(r#"("requiredSystemFeatures","kvm recursive-nix")"#), Some("recursive-nix"));
    assert_eq!(escape(&json(r#"{"__noChroot":true}"#)), Some("__noChroot"));
    assert_eq!(escape(&json(r#"{"__no\u0043hroot":false,"__no\u0043hroot":true}"#)), Some("__noChroot"));
    assert_eq!(escape(&json(r#"{"requiredSystemFeatures":["recursive-nix"]}"#)), Some("recursive-nix"));
    let (drv, bytes) = aterm(r#""","r:sha256","impure""#, b"", "");
    assert_eq!(Derivation::parse(&drv, &bytes).unwrap().sandbox_escape(), Some("__impure"));
}

#[test]
fn attributes_that_are_false_or_empty_ask_for_nothing() {
    assert_eq!(escape(r#"("__noChroot",""),("requiredSystemFeatures","kvm")"#), None);
    assert_eq!(escape(&json(r#"{"__noChroot":false,"__sandboxProfile":""}"#)), None);
}

#[test]
fn json_cannot_mask_a_request_in_the_environment() {
    assert_eq!(escape(&(json(r#"{"__noChroot":""}"#) + r#",("__noChroot","1")"#)), Some("__noChroot"));
}

#[test]
fn a_key_that_serde_json_reserves_neither_panics_nor_hides_a_request() {
    let reserved = r#""$serde_json::private::RawValue":1"#;
    assert_eq!(escape(&json(&format!(r#"{{{reserved},"__noChroot":true}}"#))), Some("__noChroot"));
    assert!(escape(&json(&format!(r#"{{"a":{{{reserved}}},"__noChroot":true}}"#))).is_some());
}
