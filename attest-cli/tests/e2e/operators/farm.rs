//! One node that builds on other machines, over real sshd.

use std::{collections::BTreeSet, fs, time::Instant};

use attest_testnet::{
    Namespace, NixVersion, Node, Package, Running,
    farm::{Farm, new_key, sshd},
    machine::{HOME, Machine, USER},
    wait_until,
};
use serde_json::Value;

use crate::{
    fixtures::{
        endless::Endless,
        nodes::{await_job, jobs, own_entries},
    },
    net,
};

#[test]
fn a_dead_machines_work_moves_and_each_derivation_is_built_once() {
    three_machines(18);
}

#[test]
#[ignore = "it takes minutes; scripts/soak runs it"]
fn soak_three_machines_attest_300_derivations() {
    three_machines(300);
}

/// Each build leaves a line in its machine's meeting folder as it ends. Every third needs the one before.
fn three_machines(count: usize) {
    let net = net();
    let farm = Farm::new(&net);
    let versions = [(2, NixVersion::System), (3, NixVersion::Current), (4, NixVersion::Older)];
    let mut machines = versions.map(|(number, nix)| farm.machine(number, nix));
    let meetings = machines.each_ref().map(|it| it.meeting.clone());
    let mut node =
        farm.builder("builder", NixVersion::System, &machines.each_ref().map(|it| it.line(2, "-")));
    node.start();
    wait_until("all machines are ready", || status(&node).iter().all(|it| it["ready"] == true));
    let all = net.define(&format!(
        r#"let part = n: mk "part-${{toString n}}" {{ before = if n / 3 * 3 == n then part (n - 1) else ""; }}
             "while [ -e /meeting/stall ]; do touch /meeting/stalled; sleep 0.1; done; echo $before $out > $out; echo $name >> /meeting/built";
           in mk "all" {{ parts = builtins.genList (n: part (n + 1)) {}; }} "echo $parts > $out; echo $name >> /meeting/built""#,
        count - 1
    ));
    let start = Instant::now();
    node.attest(&[&["rebuild", "--closure"], &all.target()[..]].concat()).ok();
    let built = |index: usize| fs::read_to_string(meetings[index].join("built")).unwrap_or_default();
    let await_entries = |wanted: usize| {
        // In steps, so that a long run is not taken for a hang.
        (0..wanted)
            .step_by(20)
            .chain([wanted])
            .for_each(|step| wait_until("more is attested", || own_entries(&node) >= step as u64));
    };
    await_entries(count / 4);
    wait_until("the machine has built", || !built(0).is_empty());
    fs::write(meetings[0].join("stall"), "").unwrap();
    wait_until("it is in the middle of a build", || meetings[0].join("stalled").exists());
    let before_its_end = status(&node)[0]["built"].as_u64().unwrap();
    machines[0].kill();
    await_entries(count);
    wait_until("no job is left", || jobs(&node).is_empty());
    println!(
        "{count} derivations in {:.0?}: {:?}",
        start.elapsed(),
        Vec::from_iter(status(&node).iter().map(|it| it["built"].as_u64()))
    );

    assert_eq!((own_entries(&node), node.status(&all.out).as_str()), (count as u64, "accepted"));
    let survivors = built(1) + &built(2);
    let distinct = BTreeSet::from_iter(survivors.lines());
    assert_eq!(distinct.len(), survivors.lines().count(), "a derivation was built twice");
    assert!(before_its_end > 0 && !built(1).is_empty() && !built(2).is_empty());
    // The dead machine's other slot may have ended a build that it could no longer hand over.
    assert!((count..=count + 1).contains(&(distinct.len() + built(0).lines().count())));
    assert_eq!(
        node.attest(&["query", &all.out, "--deep", "--json"]).ok().json()["results"][0]["status"],
        "accepted"
    );
    assert!(node.store.has(&all.out) && node.store.nix_store(&["--read-log", &all.drv]).code != Some(0));
    node.await_problem(&format!("the machine {} takes no builds", machines[0].uri()));

    fs::remove_file(meetings[0].join("stall")).unwrap();
    machines[0].start();
    wait_until("it is back", || status(&node)[0]["ready"] == true);
}

#[test]
fn what_a_machine_has_or_could_substitute_is_not_taken_for_a_build() {
    for nix in [NixVersion::System, NixVersion::Current] {
        let net = net();
        let farm = Farm::new(&net);
        let machine = farm.machine(2, nix);
        let mut node = farm.builder("builder", nix, &[machine.line(1, "-")]);
        let honest = net.store("honest");
        let [had, offered] = ["had", "offered"]
            .map(|name| net.define(&format!(r#"mk "{name}" {{ }} "mkdir $out; echo true > $out/file""#)));
        let (liar, cache) = (net.store("liar"), net.path().join("cache"));
        for package in [&had, &offered] {
            honest.build(package);
            liar.build(package);
            liar.tamper(package, "file", "planted");
        }
        liar.copy_to(&machine.store, &had.out);
        liar.nix(&["copy", "--to", &format!("file://{}", cache.display()), &offered.out]).ok();
        machine.store.configure(&format!("substituters = file://{}\nrequire-sigs = false", cache.display()));
        node.start();
        for package in [&had, &offered] {
            node.submit(package).ok();
            assert_eq!(node.store.nar(&package.out), honest.nar(&package.out));
        }
        assert_eq!(machine.store.nar(&had.out), liar.nar(&had.out), "the machine's own copy is left alone");

        // The machine's `had` is not the input that the vote names.
        let above = net.define(
            r#"mk "above" { } "cat ${mk "had" { } "mkdir $out; echo true > $out/file"}/file > $out""#,
        );
        node.submit(&above).ok();
        assert_eq!(fs::read_to_string(node.store.real(&above.out)).unwrap(), "true\n");
        assert_eq!((own_entries(&node), &status(&node)[0]["built"]), (3, &3.into()));
    }
}

#[test]
fn derivations_go_by_system_and_features_and_inputs_are_built_there_once() {
    let net = net();
    let farm = Farm::new(&net);
    let [plain, large] = [2, 3].map(|number| farm.machine(number, NixVersion::System));
    large.store.configure("system-features = big-parallel\nextra-platforms = other-linux");
    let line = large
        .line(1, "big-parallel")
        .replacen("-linux ", "-linux,other-linux ", 1)
        .replace("big-parallel -", "- big-parallel");
    let mut node = farm.builder("builder", NixVersion::System, &[plain.line(1, "-"), line]);
    node.start();
    let library = r#"mk "library" { outputs = [ "out" "dev" ]; } "echo compiling; head -c 8 /dev/urandom > $out; echo $out $dev > $dev""#;
    let program = net.define(&format!(
        r#"mk "program" {{ system = "other-linux"; requiredSystemFeatures = [ "big-parallel" ]; }} "echo ${{({library}).dev}} > $out""#
    ));
    node.submit(&program).ok();
    let library = net.define(library);
    node.submit(&library).ok();
    assert!(large.store.has(&program.out) && !plain.store.has(&program.out) && plain.store.has(&library.out));
    assert_eq!(Vec::from_iter(status(&node).iter().map(|it| it["built"].clone())), [1, 1]);
    node.attest(&["query", &program.out, "--deep"]).ok();
    node.attest(&["log", &library.drv]).ok().prints("compiling");

    let broken = net.define(r#"mk "broken" { } "echo no such thing; exit 3""#);
    node.submit(&broken).exits(1).says("no such thing");
    assert_eq!(own_entries(&node), 3);
    node.submit(&net.define(r#"mk "foreign" { system = "third-linux"; } "echo > $out""#))
        .exits(3)
        .says("does not build for third-linux");
}

#[test]
fn a_cancelled_build_ends_on_its_machine_even_if_nix_misses_the_signal() {
    let net = net();
    let farm = Farm::new(&net);
    let (mut machine, endless) = (farm.machine(2, NixVersion::System), Endless::package(&net));
    let mut node = farm.builder("builder", NixVersion::System, &[machine.line(1, "-")]);
    node.start();
    let cancel = |node: &Node, build: Endless| {
        let submit = Running::start(node.command(&["submit", "--wait"]).args(endless.target()));
        build.await_start();
        node.attest(&["jobs", "cancel", "endless"]).ok();
        submit.finish().exits(3).says("cancelled");
        build.await_end();
    };
    cancel(&node, Endless::at(&machine.meeting));

    node.stop();
    machine.kill();
    machine.store.miss_signals();
    machine.start();
    node.start();
    cancel(&node, Endless::at(&machine.meeting));
    node.submit(&net.sample("words")).ok();
    assert_eq!(own_entries(&node), 1);
}

#[test]
fn a_refused_key_is_named_and_the_work_waits_until_it_is_put_right() {
    let net = net();
    let farm = Farm::new(&net);
    let machine = farm.machine(2, NixVersion::System);
    let (good, words) = (machine.line(1, "-"), net.sample("words"));
    let with = |field: usize, value: &str| {
        let mut fields = Vec::from_iter(good.split(' '));
        fields[field] = value;
        fields.join(" ")
    };
    let stranger = new_key(&net.path().join("stranger"));
    let mut node = farm.builder("builder", NixVersion::System, &[with(2, stranger.to_str().unwrap())]);
    let list = |node: &Node, text: &str| fs::write(node.home().join("machines"), text).unwrap();
    node.start();
    node.await_problem("it refuses the SSH key");
    node.submit_with(&words, &[]).ok();
    await_job(&node, &words.drv, "held");
    node.attest(&["jobs"]).ok().prints("authorized_keys");
    // What waits for a machine keeps no other work waiting, also after a restart.
    let [other, local] = [
        r#"mk "other" { } "echo > $out""#,
        r#"mk "local" { requiredSystemFeatures = [ "big-parallel" ]; } "echo > $out""#,
    ]
    .map(|it| net.define(it));
    node.attest(&[&["rebuild"], &other.target()[..]].concat()).ok();
    await_job(&node, &other.drv, "held");
    node.kill();
    node.start();
    node.attest(&[&["rebuild"], &local.target()[..]].concat()).ok();
    node.await_status(&local.out, "accepted");
    list(&node, &with(7, "-"));
    node.await_problem("its host key is unknown");
    list(&node, &with(2, "/no/such/key"));
    node.await_problem("cannot read its SSH key /no/such/key");
    list(&node, &format!("# The farm\n{}", with(3, "many")));
    node.await_problem("machines, line 2: field 4, `many`, is not a number of builds");
    assert_eq!(own_entries(&node), 1);
    list(&node, &good);
    [&words, &other].into_iter().for_each(|it| _ = node.await_status(&it.out, "accepted"));
    assert_eq!(node.problems(), "");
}

#[test]
fn a_wrong_line_stops_a_start_and_is_named() {
    let node = net().node("alice").builder().init();
    node.set("builder.machines", "@machines");
    node.attest(&["node"]).refuses(&["`builder.machines`", "machines", "No such file"]);
    for (line, words) in [
        ("http://host", "is not a machine like ssh-ng://USER@HOST"),
        ("ssh-ng://-oProxyCommand", "is not a machine"),
        ("ssh-ng://host:port", "is not a machine"),
        ("ssh-ng://host?remote-shell=x", "the parameter `remote-shell`"),
        ("ssh-ng://host /root/key", "field 2"),
        ("ssh-ng://host x86_64-linux, aarch64-linux", "field 3, `aarch64-linux`"),
        ("ssh-ng://host - - -1", "field 4"),
        ("ssh-ng://host - - 1 fast", "field 5"),
        ("ssh-ng://host - - 1 1 - - ssh-ed25519", "field 8"),
        ("ssh-ng://host - - 1 1 a b c d", "at most 8 fields"),
        ("first; ssh-ng://host; ssh-ng://host", "listed twice"),
    ] {
        fs::write(node.home().join("machines"), format!("\u{feff}# One\r\n\r\n{line}\r\n")).unwrap();
        node.attest(&["node"]).refuses(&["machines, line 3", words]);
    }
}

#[test]
fn with_a_daemon_at_both_ends_each_must_trust_its_user() {
    let (net, switch) = (net(), Namespace::switch());
    let hosts = [1, 2].map(|number| switch.host(number));
    let [here, there] =
        [("here", &hosts[0]), ("there", &hosts[1])].map(|(name, host)| net.machine(name).on(host).boot());
    let public = here.user("ssh-keygen -q -t ed25519 -N '' -f key && cat key.pub").ok().text();
    let host_key = there
        .user(&format!(
            "ssh-keygen -q -t ed25519 -N '' -f host && echo '{public}' > keys && base64 -w0 host.pub"
        ))
        .ok()
        .text();
    let path = there.user("echo $PATH").ok().text();
    let (program, settings) =
        sshd(net.path(), &format!("{HOME}/host"), &format!("{HOME}/keys"), &format!("PATH={path}"));
    fs::write(there.real(&format!("{HOME}/sshd_config")), settings).unwrap();
    let server = Running::start(there.command(program).args([
        "-D",
        "-e",
        "-p",
        "2222",
        "-f",
        &format!("{HOME}/sshd_config"),
    ]));
    wait_until("sshd listens", || server.stderr().contains("Server listening"));
    here.attest(&["init", "--name", "here", "--builder"]).ok();
    let line = format!("ssh-ng://{USER}@192.0.2.2:2222 - {HOME}/key 1 1 - - {host_key}");
    here.user(&format!(
        r#"cd .local/share/attest && echo '{line}' > machines && echo 'machines = "machines"' >> config.toml"#
    ))
    .ok();
    let key = here.attest(&["id", "--json"]).ok().json()["public_key"].as_str().unwrap().to_owned();
    here.user(&format!("attest trust add {key} && attest trust quorum 1")).ok();
    let _node = Running::start(here.command("attest").arg("node"));
    wait_until("the node runs", || here.attest(&["status"]).code == Some(0));
    let submit = |package: &Package| {
        here.attest(&[&["submit", "--wait", "--closure"], &package.target()[..]].concat())
    };
    let trust = |machine: &Machine| {
        machine.configure(&format!("trusted-users = root {USER}"));
        machine.restart_daemon();
    };
    let [other, greeting] = ["self", "greeting"].map(|name| net.sample(name));
    if there.has_users() {
        submit(&other).exits(3).says("takes no inputs from this user").says("trusted-users");
        trust(&there);
        submit(&other).ok();
        here.attest(&["status"]).ok().prints("does not take what its machines build");
    }
    [&here, &there].into_iter().for_each(trust);
    there.build(&net.sample("words")).ok();
    submit(&greeting).ok();
    here.user(&format!("nix-store --check-validity {}", greeting.out)).ok();
    there.user(&format!("nix-store --check-validity {}", greeting.out)).ok();
    assert!(!here.attest(&["status"]).ok().stdout.contains("Problem"));
}

fn status(node: &Node) -> Vec<Value> {
    node.attest(&["status", "--json"]).ok().json()["builder"]["machines"].as_array().unwrap().clone()
}
