//! `attest run`: attesting a command's own builds.

use std::{fs, os::unix::fs::PermissionsExt};

use attest_testnet::{NixVersion, Node, Package, Ran, Running, machine::USER, wait_until};

use crate::{
    fixtures::{
        chains,
        nodes::{jobs, own_entries, set_list, solo},
    },
    net,
};

#[test]
fn a_commands_builds_are_attested_with_no_second_build() {
    for nix in [NixVersion::System, NixVersion::Older, NixVersion::Current] {
        let net = net();
        let node = solo(&net, nix);
        let (meeting, own_hook) = (node.store.meeting(), node.store.folder().join("own-hook"));
        let script = format!(
            "#!/bin/sh\necho $DRV_PATH >> {0}.log\nexec {1}/hook\n",
            own_hook.display(),
            node.home().display()
        );
        fs::write(&own_hook, script).unwrap();
        fs::set_permissions(&own_hook, fs::Permissions::from_mode(0o755)).unwrap();
        node.attest(&["hook", "--install"]).ok();
        node.store.configure(&format!("post-build-hook = {}", own_hook.display()));
        set_list(&node, "hook.exclude", &["secret*"]);
        let step = r#"name: below: mk name { outputs = [ "out" "dev" ]; } "echo ${name} | tee -a /meeting/built; chmod 666 /meeting/built; echo ${below} > $out; echo > $dev""#;
        let [top, private] = [r#"step "top" (step "bottom" "")"#, r#"step "site" (step "secrets" "")"#]
            .map(|it| net.define(&format!("let step = {step}; in {it}")));
        let ran = shell(&node, &format!("{} && {} && exit 7", build(&node, &top), build(&node, &private)));
        ran.exits(7).prints(&top.out).says("Attested 2 builds, and kept 2 private.");
        node.attest(&["query", &top.out, "--deep"]).ok();
        node.attest(&["log", &top.drv]).ok().prints("top");
        assert_eq!(fs::read_to_string(meeting.join("built")).unwrap(), "bottom\ntop\nsecrets\nsite\n");
        assert_eq!(
            fs::read_to_string(own_hook.with_extension("log")).unwrap().lines().count(),
            4,
            "the machine's hook ran too"
        );
        assert!(jobs(&node).is_empty() && node.home().join("spool").read_dir().unwrap().next().is_none());
        assert_eq!((own_entries(&node), node.status(&private.out).as_str()), (2, "unknown"));

        // The same bytes are what a builder's own build gives.
        let other = crate::lone_builder(&net, "other");
        other.store.meeting();
        other.quorum(1);
        other.submit(&top).ok();
        assert_eq!(other.query(&top.out)["cas"], node.query(&top.out)["cas"]);
    }
}

#[test]
fn what_was_not_built_here_in_the_usual_sandbox_is_not_attested() {
    for nix in [NixVersion::System, NixVersion::Current] {
        let net = net();
        let (node, elsewhere) = (solo(&net, nix), net.store("elsewhere"));
        let [words, script, greeting] = ["words", "script", "greeting"].map(|name| net.sample(name));
        elsewhere.build(&words);
        let substitute = format!(
            "{} --option substituters {} --option require-sigs false",
            build(&node, &words),
            elsewhere.uri()
        );
        shell(&node, &substitute).ok().says("Attested 0 builds");
        let peeking = format!("{} --option extra-sandbox-paths /etc/hostname", build(&node, &script));
        fs::write(node.store.folder().join("script"), peeking).unwrap();
        shell(&node, "sh script").ok().says("changes what the sandbox lets in");
        node.store.instantiate(&greeting);
        let in_another_store = build(&node, &greeting).replace(&node.store.uri(), &elsewhere.uri());
        shell(&node, &in_another_store).ok().says("in another store");
        let unhooked = format!("{} --option pre-build-hook ''", build(&node, &greeting));
        shell(&node, &unhooked).ok().says("outside the sandbox, or on another machine");
        shell(&node, &format!("{} --check", build(&node, &words))).ok().says("Attested 0 builds");

        // Nix keeps the output that it has, and throws its rebuild away.
        let split = net.define(
            r#"mk "split" { outputs = [ "out" "dev" ]; } "head -c 8 /dev/urandom > $out; echo > $dev""#,
        );
        elsewhere.build(&split);
        elsewhere.copy_to(&node.store, &split.out);
        shell(&node, &format!("{}.dev", build(&node, &split))).ok().says("an output from another build");
        shell(&node, &build(&node, &net.define(r#"mk "broken" { } "exit 1""#))).exits(100);
        assert_eq!(own_entries(&node), 0);
    }
}

#[test]
fn a_build_on_top_of_a_guess_is_not_attested() {
    let net = net();
    let node = solo(&net, NixVersion::System);
    let [_, guessed] = ["old", "new"]
        .map(|word| chains::build(&node, &chains::chain(&net, 4, "a", word), &["--assume-agnostic"]));
    let above = format!(
        r#"derivation ((import {} {{ }}).words.drvAttrs // {{ guess = builtins.appendContext "" {{ "{}".path = true; }}; }})"#,
        net.sample("words").file,
        chains::out(&guessed)
    );
    node.attest(&["run", "--", "nix-build", "--store", &node.store.uri(), "--no-out-link", "--expr", &above])
        .ok()
        .says("derived by --assume-agnostic");
    assert_eq!(own_entries(&node), 0);
}

#[test]
fn it_needs_a_node_and_a_command_and_passes_a_signal_on() {
    let net = net();
    let mut node = solo(&net, NixVersion::System);
    node.attest(&["run", "--", "no-such-program"]).refuses(&["cannot start `no-such-program`"]);
    shell(&node, "kill -TERM $PPID; exec sleep 100").exits(143);
    node.stop();
    shell(&node, "echo ran").refuses(&["is not running"]);
}

#[test]
fn through_a_daemon_it_takes_a_trusted_user_and_a_build_in_the_sandbox() {
    let net = net();
    let machine = net.machine("laptop").own_network().boot();
    machine.attest(&["init", "--name", "laptop", "--listen", "/ip4/127.0.0.1/tcp/0"]).ok();
    let _node = Running::start(machine.command("attest").arg("node"));
    wait_until("the node runs", || machine.attest(&["status"]).code == Some(0));
    let build = |name: &str, flags: &str| {
        let package = net.define(&format!(r#"mk "{name}" {{ }} "echo > $out""#));
        machine.user(&format!("attest run -- nix-build --no-out-link {} -A package {flags}", package.file))
    };
    if machine.has_users() {
        build("first", "").ok().prints("-first").says("only from a trusted user").says("Attested 0 builds");
    }
    machine.configure(&format!("trusted-users = root {USER}"));
    machine.restart_daemon();
    build("second", "").ok().says("Attested 1 build.");
    build("third", "--option sandbox false").ok().says("it ran outside the sandbox");
    build("fourth", "--option extra-sandbox-paths /etc/passwd").ok().says("changes what the sandbox lets in");
    assert_eq!(machine.attest(&["status", "--json"]).ok().json()["own_entries"], 1);
}

fn build(node: &Node, package: &Package) -> String {
    format!("nix-build --store {} --no-out-link {} -A {}", node.store.uri(), package.file, package.attribute)
}

fn shell(node: &Node, script: &str) -> Ran {
    node.attest(&["run", "--", "sh", "-c", script])
}
