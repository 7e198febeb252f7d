//! `search` on a set of the size and the shape of nixpkgs.

use std::fs;

use attest_testnet::{Net, NixVersion, Node};
use serde_json::Value;

use crate::{
    fixtures::flakes::{Flake, system},
    net,
};

/// A flake with these `legacyPackages`, where `package NAME` is a sound one.
fn legacy(net: &Net, packages: &str) -> Flake {
    let (mut flake, system) = (Flake::new(net, "repo", ""), system());
    let text = format!(
        r#"{{ outputs = _: with builtins; let
          package = name: derivation {{ inherit name; system = "{system}"; builder = "/bin/sh"; }} // {{ meta.description = "The ${{name}}"; }};
          endless = n: if n == 0 then 1 else endless (n - 1) + endless (n - 1);
        in {{ legacyPackages.{system} = {packages}; }}; }}"#
    );
    fs::write(format!("{}/flake.nix", flake.folder), text).unwrap();
    flake.commit();
    flake
}

fn user(net: &Net, nix: NixVersion) -> Node {
    let mut node = net.node("user").nix(nix).init();
    node.start();
    node
}

fn names(found: &Value) -> Vec<&str> {
    found["results"].as_array().unwrap().iter().map(|hit| hit["name"].as_str().unwrap()).collect()
}

/// 20,000 at the top, and 80,000 in 20 sets, of which half are a level deeper. Every fiftieth is broken, in
/// one of five ways, and three of those cannot be caught in Nix's language.
const LARGE: &str = r#"let
  member = n: let name = "p${toString n}"; way = n / 50 - n / 250 * 5; in { inherit name; value =
    if n - n / 50 * 50 != 0 then package name else elemAt [ (throw "removed") (assert false; 1) (abort "no") ({ }.absent) (1 + "one") ] way; };
  set = first: count: listToAttrs (genList (n: member (first + n)) count) // { recurseForDerivations = true; };
in set 0 20000 // listToAttrs (genList (n: { name = "set${toString n}"; value =
  set (20000 + n * 4000) 2000 // { inner = set (22000 + n * 4000) 2000; }; }) 20)"#;

#[test]
fn a_hundred_thousand_attributes_are_searched_within_the_default_limits_and_only_hits_are_instantiated() {
    let net = net();
    let (user, flake) = (user(&net, NixVersion::Current), legacy(&net, LARGE));
    let ran = user.attest(&["search", &flake.pinned(), "p9995", "--json"]);
    let found = ran.ok().says("left out 2000 that do not evaluate").json();
    assert!(!ran.stderr.contains("partial"), "{ran}");
    let expected = ["p9995".to_owned()].into_iter().chain((1..10).map(|last| format!("p9995{last}")));
    assert_eq!(names(&found), Vec::from_iter(expected));
    assert_eq!(found["results"][1]["attribute"], format!("legacyPackages.{}.set19.inner.p99951", system()));
    let stored = fs::read_dir(user.store.real("/nix/store")).unwrap().flatten();
    assert_eq!(stored.filter(|it| it.path().extension().is_some_and(|it| it == "drv")).count(), 10);
}

#[test]
fn what_ends_nix_or_never_ends_costs_only_itself_and_at_the_limit_the_results_so_far_stand() {
    for nix in [NixVersion::Reference, NixVersion::Older] {
        let net = net();
        let packages = r#"{ a = package "hit-a"; b = package (readFile ./absent); c = package "hit-c" // { drvPath = abort "no"; };
            d = package "miss" // { drvPath = toString (endless 60); }; e = package (toString (endless 60)); f = package "hit-f";
            g = package "late-g"; h = package "late-h" // { drvPath = toString (endless 60); }; }"#;
        let (user, flake) = (user(&net, nix), legacy(&net, packages));
        user.set("flakes.timeout", "20s");
        let found = user.attest(&["search", &flake.pinned(), "hit", "--json"]).ok().says("left out 3").json();
        assert_eq!(names(&found), ["hit-a", "hit-f"]);
        user.set("flakes.timeout", "5s");
        assert_eq!(
            names(&user.attest(&["search", &flake.pinned(), "late", "--json"]).ok().says("partial").json()),
            ["late-g"]
        );
    }
}
