//! `attest build`: early cut-off, and results from the network.

use std::fs;

use attest_testnet::{NixVersion, run};

use crate::{
    fixtures::chains::{accepted_cas, build, chain, out, pair, strings},
    net,
};

#[test]
fn a_flag_change_under_fifty_packages_rebuilds_one_where_nix_rebuilds_fifty() {
    let net = net();
    let (node, plain) = (net.node("solo").init(), net.store("plain"));
    let [first, flagged] = ["a", "b"].map(|flag| chain(&net, 50, flag, "same"));
    let (before, after) = (build(&node, &first, &[]), build(&node, &flagged, &[]));
    assert_eq!(
        [&before["built"], &after["built"], &after["cut_off"]].map(|list| strings(list).len()),
        [50, 1, 49]
    );
    assert_eq!(out(&before), out(&after));
    assert!(strings(&build(&node, &flagged, &[])["built"]).is_empty());
    node.store.nix_store(&["--verify", "--check-contents"]).ok();

    plain.build(&first);
    let mut nix_build = plain.command("nix-build");
    let rebuilt =
        run(nix_build.args(["--store", &plain.uri(), "--no-out-link", &flagged.file, "-A", "package"]));
    assert_eq!(rebuilt.ok().stderr.matches("building '").count(), 50);
    assert_eq!(net.attest(&["cas", "--nix-store", &plain.uri(), &flagged.out]).ok().text(), out(&after));
}

#[test]
fn a_change_of_contents_rebuilds_all_above_it() {
    let net = net();
    let node = net.node("solo").nix(NixVersion::Current).init();
    let [before, after] = ["old", "new"].map(|word| build(&node, &chain(&net, 4, "a", word), &[]));
    assert_eq!(strings(&after["built"]).len(), 4);
    assert_ne!(out(&before), out(&after));
}

#[test]
fn the_program_runs_from_its_cas_and_a_second_machine_gets_it_with_no_build() {
    let net = net();
    let ((user, builder), hello) = (pair(&net), net.sample("hello"));
    let built = build(&user, &hello, &[]);
    user.store.execute(out(&built), "hello").ok().prints("Hello from Lua 5.4");
    user.store.nix_store(&["--verify", "--check-contents"]).ok();
    user.attest(&[&["submit", "--wait"], &strings(&built["built"])[..]].concat()).ok();

    let second = crate::easy_user(&net, "second");
    second.employ(&builder);
    strings(&built["built"]).iter().for_each(|drv| await_accepted(&second, drv));
    let again = build(&second, &hello, &[]);
    assert_eq!((out(&again), strings(&again["built"]).len()), (out(&built), 0));
    second.store.execute(out(&again), "hello").ok().prints("Hello from Lua 5.4");
}

fn await_accepted(node: &attest_testnet::Node, drv: &str) {
    attest_testnet::wait_until("it is accepted", || node.attest(&["query", drv]).code == Some(0));
}

#[test]
fn accepted_ordinary_builds_are_taken_and_cut_off_later_ones_until_trust_is_withdrawn() {
    let net = net();
    let ((user, builder), [first, flagged]) =
        (pair(&net), ["a", "b"].map(|flag| chain(&net, 4, flag, "same")));
    user.submit_with(&first, &["--wait", "--closure"]).ok();
    let taken = build(&user, &first, &[]);
    assert_eq!((out(&taken), strings(&taken["built"]).len()), (&*accepted_cas(&user, &first.out), 0));
    assert_eq!(strings(&build(&user, &flagged, &[])["built"]).len(), 1);

    user.attest(&["trust", "remove", builder.key()]).ok();
    assert_eq!(strings(&build(&user, &flagged, &[])["built"]).len(), 3);
}

#[test]
fn split_fixed_and_structured_derivations_give_the_cas_of_a_plain_build() {
    let net = net();
    let (node, plain) = (net.node("solo").init(), net.store("plain"));
    let package = net.define(
        r#"let
          fixed = mk "fixed" { inherit words; outputHashAlgo = "sha256"; outputHash = builtins.hashString "sha256" "fixed\n"; } "echo fixed > $out";
          split = mk "split" { outputs = [ "out" "dev" ]; } "echo ${fixed} ${words} > $out; echo $out $dev > $dev";
        in derivation {
          name = "structured"; system = builtins.currentSystem; __structuredAttrs = true; outputs = [ "out" "doc" ];
          builder = "${./busybox}/busybox"; nested.deps = [ split.dev "${builtins.toFile "note" "${./hello.c}"}" ];
          args = [ "sh" "-ec" ''
            bb=${./busybox}/busybox
            path() { $bb grep -o "/nix/store/[a-z0-9]*-$1\"" .attrs.json | $bb head -1 | $bb tr -d '"'; }
            echo $(path split-dev) $(path note) $(path structured) > $(path structured)
            echo $(path structured) > $(path structured-doc)
          '' ];
        }"#,
    );
    let built = build(&node, &package, &[]);
    plain.build(&package);
    assert_eq!(net.attest(&["cas", "--nix-store", &plain.uri(), &package.out]).ok().text(), out(&built));
    let doc = fs::read_to_string(node.store.real(built["outputs"]["doc"].as_str().unwrap())).unwrap();
    assert_eq!((doc.trim(), strings(&built["built"]).len()), (out(&built), 4));
}

#[test]
fn independent_derivations_build_at_the_same_time() {
    let net = net();
    let node = net.node("solo").init();
    node.store.meeting();
    // Each can only finish once the other has started.
    let package = net.define(
        r#"let side = me: other: mk me { } "touch /meeting/${me}; timeout 100 sh -c 'until [ -e /meeting/${other} ]; do sleep 0.05; done'; touch $out";
        in mk "both" { } "echo ${side "left" "right"} ${side "right" "left"} > $out""#,
    );
    assert_eq!(strings(&build(&node, &package, &["--jobs", "2"])["built"]).len(), 3);
}

#[test]
fn a_failed_build_shows_its_log_and_exits_with_1() {
    let net = net();
    let (node, package) = (net.node("solo").init(), net.define(r#"mk "above" { } "echo ${broken} > $out""#));
    node.attest(&[&["build"], &package.target()[..]].concat())
        .exits(1)
        .says("no_such_variable")
        .says("broken-1.0");
}

#[test]
fn a_derived_result_is_marked_and_neither_attested_nor_reused_without_the_flag() {
    let net = net();
    let ((user, _builder), [old, new]) = (pair(&net), ["old", "new"].map(|word| chain(&net, 5, "a", word)));
    build(&user, &old, &[]);
    // The first really changed, so the second is rebuilt. It differs only in its references.
    let guessed = build(&user, &new, &["--assume-agnostic"]);
    assert_eq!((strings(&guessed["built"]).len(), &guessed["derived"]), (2, &true.into()));
    assert!(user.narinfo(out(&guessed)).is_none());
    let above =
        net.define(&format!(r#"mk "above" {{ }} "echo ${{(import {} {{ }}).package}} > $out""#, new.file));
    let on_top = build(&user, &above, &["--assume-agnostic"]);
    assert_eq!(on_top["derived"], true);
    user.attest(&["submit", strings(&on_top["built"])[0]]).refuses(&["--assume-agnostic"]);

    let real = build(&user, &new, &[]);
    assert_eq!(
        (strings(&real["built"]).len(), &real["derived"], out(&real)),
        (3, &false.into(), out(&guessed))
    );
    user.attest(&["submit", "--wait", strings(&on_top["built"])[0]]).ok();
}

#[test]
fn a_cut_off_above_a_guess_is_marked_as_derived() {
    let net = net();
    let [old, new] = ["old", "new"].map(|word| {
        net.define(&format!(
            r#"let library = mk "library" {{ }} "echo {word} > $out";
              wrapper = mk "wrapper" {{ }} "echo ${{library}} > $out";
              copy = mk "copy" {{ }} "cat $(cat ${{wrapper}}) > $out";
            in mk "top" {{ }} "cat ${{copy}} > $out""#
        ))
    });
    let node = net.node("solo").init();
    let before = build(&node, &old, &[]);
    let guessed = build(&node, &new, &["--assume-agnostic"]);
    assert_eq!((out(&guessed), &guessed["derived"]), (out(&before), &true.into()));
    assert_ne!(out(&build(&node, &new, &[])), out(&before));
}

#[test]
fn an_accepted_result_whose_references_cannot_be_had_is_built_instead() {
    let net = net();
    let ((user, _builder), greeting) = (pair(&net), net.sample("greeting"));
    user.submit(&greeting).ok();
    let built = build(&user, &greeting, &[]);
    assert_eq!((out(&built), strings(&built["built"]).len()), (&*accepted_cas(&user, &greeting.out), 2));
}

#[test]
fn a_build_takes_a_cas_or_an_output_that_is_not_installed() {
    let net = net();
    let ((user, _builder), [words, own]) = (pair(&net), ["words", "self"].map(|name| net.sample(name)));
    user.submit(&words).ok();
    let (accepted, local) = (accepted_cas(&user, &words.out), build(&user, &own, &[]));
    for (target, cas) in [(&*words.out, &*accepted), (&accepted, &accepted), (out(&local), out(&local))] {
        assert_eq!(user.attest(&["build", target]).ok().text(), cas);
    }
}

#[test]
fn a_half_written_path_is_not_taken_for_a_result() {
    let net = net();
    let (node, words) = (net.node("solo").init(), net.sample("words"));
    let first = build(&node, &words, &[]);
    node.attest(&["gc", "--older-than", "0s"]).ok();
    node.store.nix_store(&["--gc"]).ok();
    assert!(!node.store.has(out(&first)));
    for leftover in ["", ".lock"] {
        std::fs::write(node.store.real(&format!("{}{leftover}", out(&first))), "").unwrap();
    }
    assert_eq!(out(&build(&node, &words, &[])), out(&first));
    assert!(node.store.has(out(&first)));
}

#[test]
fn a_guess_that_the_network_confirms_is_no_longer_marked() {
    let net = net();
    let ((user, _builder), [old, new]) = (pair(&net), ["old", "new"].map(|word| chain(&net, 3, "a", word)));
    build(&user, &old, &[]);
    let above =
        net.define(&format!(r#"mk "above" {{ }} "echo ${{(import {} {{ }}).package}} > $out""#, new.file));
    let on_top = build(&user, &above, &["--assume-agnostic"]);
    let resolved = strings(&on_top["built"]).pop().unwrap();
    user.attest(&["submit", resolved]).refuses(&["--assume-agnostic"]);
    user.submit_with(&new, &["--closure", "--wait"]).ok();
    assert_eq!(strings(&build(&user, &new, &[])["built"]), [""; 0]);
    user.attest(&["submit", resolved]).ok();
}

#[test]
fn a_build_starts_from_what_the_store_and_the_substituters_have_and_is_later_cut_off_there() {
    let net = net();
    let (node, [first, flagged]) =
        (net.node("solo").init(), ["a", "b"].map(|flag| chain(&net, 4, flag, "same")));
    let split = r#"mk "split" { outputs = [ "out" "doc" ]; } "echo split > $out; echo > $doc""#;
    let top = net.define(&format!(
        r#"mk "top" {{ }} ''echo ${{(import {} {{ }}).package}} ${{{split}}} > $out''"#,
        first.file
    ));
    node.store.build(&first);
    let cache = net.cache("public-1", &[&net.define(split)]);
    node.store.configure(&cache.settings());
    node.store.instantiate(&top);
    let listing = || fs::read_dir(node.store.real("/nix/store")).unwrap().count();
    let before = listing();

    let planned = node.attest(&["build", "--dry-run", &top.drv]).ok().text();
    let planned = Vec::from_iter(planned.lines().map(|line| format!("{}{}", &line[..13], &line[57..])));
    assert_eq!(planned, ["would fetch  split.drv", "may build    top.drv"]);
    assert_eq!(listing(), before);

    let ran = node.attest(&["build", "--json", &top.drv]);
    let built = ran.ok().says("building top").json();
    assert_eq!([&built["built"], &built["fetched"]].map(|list| strings(list).len()), [1, 1]);
    let plain = net.store("plain");
    plain.build(&top);
    assert_eq!(net.attest(&["cas", "--nix-store", &plain.uri(), &top.out]).ok().text(), out(&built));

    let planned = build(&node, &flagged, &["--dry-run"]);
    assert_eq!((strings(&planned["built"]).len(), &planned["outputs"]), (4, &serde_json::json!({})));
    let after = build(&node, &flagged, &[]);
    assert_eq!([&after["built"], &after["cut_off"]].map(|list| strings(list).len()), [1, 3]);
    assert_eq!(out(&build(&node, &flagged, &["--dry-run"])), out(&after));
}
