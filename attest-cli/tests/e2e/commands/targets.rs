//! Targets mean what they mean to Nix, and a batch survives a broken member.

use std::fs;

use attest_testnet::{Net, NixVersion, wait_until};

use crate::{
    fixtures::{
        flakes::{Flake, submit},
        nodes::{own_entries, solo},
    },
    net,
};

/// A file whose value is `body`, with the samples and their `mk` in scope.
fn file(net: &Net, name: &str, body: &str) -> String {
    let file = net.samples().join(name);
    fs::write(&file, format!("{{ unused ? 1 }}: with import ./. {{ }}; let job = name: mk name {{ }} \"echo > $out\"; in {body}")).unwrap();
    file.display().to_string()
}

#[test]
fn an_output_is_chosen_by_a_dot_a_caret_or_the_packages_own_list() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let file = file(
        &net,
        "split.nix",
        r#"rec {
        pkg = mk "pkg" { outputs = [ "out" "doc" ]; } "echo > $out; head -c 9 /dev/urandom > $doc";
        listed = pkg // { meta.outputsToInstall = [ "out" ]; }; }"#,
    );
    let attest = |command: &str, target: &str| {
        user.attest(&[&Vec::from_iter(command.split(' '))[..], &["-f", &file, target]].concat())
    };
    attest("submit --wait", "pkg.out").ok();
    let drv = attest("query --json", "pkg").exits(4).json()["results"][0]["drv"].take();
    for target in ["pkg.out", "pkg^out", &format!("{}^out", drv.as_str().unwrap())] {
        assert_eq!(attest("query --json", target).ok().json()["results"].as_array().unwrap().len(), 1);
        assert!(attest("fetch", target).ok().text().ends_with("-pkg"));
        attest("diff", target).ok();
    }
    attest("fetch", "listed").ok();
    for target in ["pkg", "pkg.doc", "pkg^out,doc", "listed^*"] {
        attest("fetch", target).exits(4);
    }
    attest("query", "pkg^man").refuses(&["no output `man`", "doc, out"]);

    let split = r#"pkg = derivation ((mk "pkg" "" "echo > $out; echo > $doc").drvAttrs // { outputs = [ "out" "doc" ]; });"#;
    let published = Flake::new(&net, "repo", split).publish();
    for target in ["pkg.out", "pkg^out"] {
        assert!(!submit(&user, &published.at(target)).ok().stdout.contains("pkg-doc"));
    }
}

#[test]
fn a_release_file_is_walked_to_its_jobs_and_the_broken_ones_are_named() {
    for nix in [NixVersion::Reference, NixVersion::Current] {
        let net = net();
        let node = solo(&net, nix);
        let release = file(
            &net,
            "release.nix",
            r#"rec {
            a.x86_64-linux = job "a"; b = job "b"; c = throw "gone"; d.e.aborted = abort "stop here"; d.e.f = job "f";
            g = job "g" // { drvPath = { }.missing; }; h = [ (job "h") ]; i = { system ? 1 }: job "i"; version = "1.0";
            hidden = { recurseForDerivations = false; j = job "j"; }; loop = { inherit loop; };
            pkgs = { _type = "pkgs"; lib.k = job "k"; l = job "l"; }; }"#,
        );
        let ran = node.attest(&["rebuild", "-f", &release]);
        ran.ok()
            .prints("6 derivations")
            .says("`c` does not")
            .says("`d.e.aborted` does not")
            .says("stop here")
            .says("`g` does not");
        wait_until("the jobs are attested", || own_entries(&node) == 6);
        node.attest(&["rebuild", "-f", &release, "d", "nope", "b"])
            .ok()
            .prints("2 attested")
            .says("no attribute `nope`");
        node.attest(&["rebuild", "-f", &release, "c"]).refuses(&["`c` does not evaluate"]);

        node.attest(&["rebuild", "-f", &release, "d", "b", "d.e.aborted"]).ok().prints("2 attested");
        let functor =
            file(&net, "functor.nix", r#"{ __functor = _: { a ? 1 }: { b = job "b"; needy = { x }: x; }; }"#);
        fs::write(&functor, fs::read_to_string(&functor).unwrap().replace("{ unused ? 1 }: ", "")).unwrap();
        node.attest(&["rebuild", "-f", &functor]).ok().prints("1 attested").says("`needy`");

        node.attest(&["query", "-f", &release, "d.e"]).ok().says("aborted");
        node.attest(&["query", "-f", &release, "b", "c"]).refuses(&["gone"]);

        let (list, words) = (net.path().join("list"), net.sample("words"));
        node.store.instantiate(&words);
        fs::write(&list, format!("nonsense\n{}\n{}\n/nowhere#a\n", net.sample("self").drv, words.drv))
            .unwrap();
        node.attest(&["rebuild", "--list", list.to_str().unwrap()])
            .ok()
            .prints("1 derivation")
            .says("nonsense")
            .says("-self.drv is not in");
    }
}
