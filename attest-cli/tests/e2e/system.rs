//! The system of real packages, with Nix 2.34 behind a daemon and an unprivileged user.

use std::{collections::BTreeMap, fs};

use attest_testnet::{
    NixVersion, Running,
    machine::HOME,
    run,
    system::{SELFTEST_PASSED, System},
    wait_until,
};

use crate::{findings, net, settings_files};

/// The package of each build that a check announced, in order.
fn builds(stderr: &str) -> Vec<&str> {
    stderr.lines().filter_map(|line| line.split_once(": building ")).map(|(_, what)| what).collect()
}

#[test]
fn a_lone_user_finds_the_planted_path_and_then_has_it_withheld() {
    let net = net();
    let (system, machine) = (System::new(&net), net.machine("laptop").systemd().sudo().boot());
    let (top, planted, zlib) = (system.top(), system.planted(), system.unreproducible());
    let planted_path = &planted.package.out;
    machine.configure(&format!(
        "substituters = {}\ntrusted-public-keys = {}",
        system.cache_url(),
        system.cache_key()
    ));
    machine.user(&format!("nix-instantiate {} -A system --add-root system.drv", top.file)).ok();
    machine.install(&top.out).ok();
    machine.root(&format!("ln -s {} /run/current-system", top.out)).ok();

    // The second build of zlib is announced once the first is remembered.
    let check = ["check", "/run/current-system", "--json"];
    let first = Running::start(machine.command("attest").args(check));
    wait_until("zlib is being built again", || first.stderr().contains("again, since it differs"));
    let before_the_kill = first.stderr();
    drop(first);
    wait_until("the killed check is gone", || {
        machine.attest(&["check", "/run/current-system", "--dry-run"]).code != Some(1)
    });
    // A sample keeps each run within a test's patience.
    let mut stderr = String::new();
    let report = loop {
        let ran = machine.attest(&[&check[..], &["--sample", "3"]].concat());
        stderr += &ran.stderr;
        if ran.json()["left"] == serde_json::json!([]) {
            break ran.exits(4).json();
        }
    };
    let (finished, later) = (builds(&before_the_kill), builds(&stderr));
    let finished = &finished[..finished.len() - 1];
    assert!(!finished.is_empty() && !later.iter().any(|it| finished.contains(it)), "{finished:?} {later:?}");

    let closure = system.runtime_closure();
    let expected = closure.iter().map(|path| {
        let differs = [(planted_path, "contradicted"), (&zlib.out, "unreproducible")];
        (&path[44..], differs.iter().find(|(it, _)| *it == path).map_or("reproduced", |(_, result)| result))
    });
    assert_eq!(findings(&report), BTreeMap::from_iter(expected));
    machine.attest(&check[..2]).exits(4).prints(planted_path).prints(planted.file).prints("made 0 builds");
    machine.user("! test -e .local/share/attest").ok();
    machine.user(&format!("nix-store --verify-path {}", Vec::from_iter(closure.clone()).join(" "))).ok();

    let forget = || {
        machine.root("rm -f /run/current-system; nix-store --gc").ok();
    };
    let before = settings_files(&machine);
    forget();
    machine.set_up().ok();
    let installed = machine.install(&top.out);
    assert!(installed.ok().stderr.contains("copying") && !installed.stderr.contains(&system.cache_url()));
    machine.user(&format!("{}/bin/selftest", top.out)).ok().prints(SELFTEST_PASSED);

    machine.attest(&["check", &top.out, "--attest"]).exits(4).prints("made 0 builds");
    forget();
    machine.install(planted_path).fails();
    for path in closure.iter().filter(|path| ![planted_path, &top.out].contains(path)) {
        assert!(!machine.install(path).ok().stderr.contains(&system.cache_url()));
        assert_eq!(machine.attest(&["query", path]).code, Some(if *path == zlib.out { 4 } else { 0 }));
    }
    // With building allowed, Nix makes the withheld path itself.
    machine.build(&top).ok();
    let program = fs::read(machine.real(planted_path).join(planted.file)).unwrap();
    assert!(!program.ends_with(planted.addition.as_bytes()));

    machine.attest(&["setup", "--undo", "--yes"]).ok();
    assert_eq!(settings_files(&machine), before);
}

#[test]
fn two_builders_and_one_exception_install_the_whole_system_also_by_cas_and_deeply() {
    let net = net();
    let (system, machine) = (System::new(&net), net.machine("laptop").sudo().boot());
    let (top, zlib) = (system.top(), system.unreproducible());
    let attest = |args: &[&str]| machine.attest(args);
    let lines =
        attest(&["init", "--name", "laptop", "--listen", "/ip4/127.0.0.1/tcp/0", "--http", "127.0.0.1:0"]);
    let key = attest(&["id", "--json"]).json()["public_key"].as_str().unwrap().to_owned();
    let _builders = [("alice", NixVersion::Current), ("bob", NixVersion::Older)].map(|(name, nix)| {
        let mut builder = net.node(name).builder().nix(nix).init();
        builder.allow(&key);
        builder.start();
        attest(&["trust", "add", builder.key()]).ok();
        attest(&["peer", "add", builder.address()]).ok();
        builder
    });
    let _node = Running::start(machine.command("attest").arg("node"));
    wait_until("the node runs", || attest(&["status"]).code == Some(0));
    machine.configure(&lines.ok().stdout);
    // Nobody but the user has the tarball whose URL is dead.
    run(machine.command("nix-store").args(["--add-fixed", "sha256"]).arg(system.dead_source_file())).ok();

    let submit = |flags: &[&str]| attest(&[&["submit"], &top.target()[..], flags].concat());
    submit(&["--closure"]).ok();
    for package in attest_testnet::system::PACKAGES.map(|name| system.package(name)).iter().chain([&top]) {
        wait_until(&format!("both have built {}", package.out), || {
            attest(&["query", &package.out, "--json"]).json()["results"][0]["votes"][1].is_object()
        });
    }
    submit(&["--runtime", "--wait"]).exits(4);
    machine.install(&top.out).fails();
    let excepted = attest(&["trust", "except", &top.out, "--on", "alice", "--yes"]);
    excepted.ok().prints(&zlib.out[44..]).says("Added 1 package rule");
    submit(&["--runtime", "--wait"]).ok();

    let policy = machine.real(&format!("{HOME}/.local/share/attest/policy.toml"));
    for deep in [false, true] {
        if deep {
            fs::write(&policy, format!("deep = true\n{}", fs::read_to_string(&policy).unwrap())).unwrap();
            attest(&["trust", "quorum", "2"]).ok();
            attest(&["trust", "show"]).ok().prints("only if all that it was built from is accepted");
        }
        let cas = attest(&["fetch", "--cas", &top.out]).ok().text();
        machine.root(&format!("rm -rf {HOME}/.local/share/attest/data/roots/*; nix-store --gc")).ok();
        for path in [&cas, &top.out] {
            machine.install(path).ok().says("copying");
            machine.user(&format!("{path}/bin/selftest")).ok().prints(SELFTEST_PASSED);
        }
    }
    assert!(!system.requests().contains("/cache/"));
}
