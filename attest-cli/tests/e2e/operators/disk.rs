//! What keeps a machine usable while it rebuilds: a disk budget, quiet hours and `cores`.

use std::{fs, path::Path, process::Command, thread, time::Duration};

use attest_testnet::{Namespace, NixVersion, Node, run, system::System, wait_until};
use serde_json::Value;

use super::watch::complete;
use crate::{
    fixtures::{
        flakes::{Flake, system},
        nodes::{jobs, own_entries, solo},
    },
    install_program, net,
};

#[test]
fn the_budget_holds_over_revisions_that_together_pass_it() {
    let net = net();
    let node = solo(&net, NixVersion::System);
    let parts = r#"all = builtins.foldl' (below: n: mk "part${n}" "" "echo ${self.rev} ${below} > $out; $builder head -c 2000000 /dev/zero >> $out")
        "" [ "1" "2" "3" "4" ];"#;
    let mut flake = Flake::new(&net, "flake", parts);
    // Only the need for room makes the node publish.
    let published = net.path().join("published");
    node.set("publish.every", "1h");
    node.attest(&["publish", published.to_str().unwrap(), "--nars", "--watch"]).ok();
    let precious = net.sample("words");
    node.store.instantiate(&precious);
    node.store.nix_store(&["--realise", &precious.drv, "--indirect", "--add-root", "result"]).ok();
    // A revision has 8 MB of outputs, and with its source 12 MB.
    let reports = within(&node, 34_000_000, &mut flake, "all", 5, |flake| {
        fs::write(format!("{}/news", flake.folder), &flake.rev).unwrap()
    });
    assert!(reports.iter().all(|it| it["counts"]["uncompared"] == 4), "{reports:?}");
    assert_eq!(
        node.attest(&["publish", published.to_str().unwrap(), "--nars", "--json"]).ok().json()["missing_nars"],
        0
    );
    assert_eq!(
        published
            .read_dir()
            .unwrap()
            .filter(|it| it.as_ref().unwrap().path().extension().is_some_and(|it| it == "narinfo"))
            .count(),
        20
    );
    assert!(node.store.has(&precious.out), "what the user has rooted stays");

    node.set("builder.disk", "1 MB");
    node.attest(&[&["rebuild"], &net.sample("self").target()[..]].concat()).ok();
    node.await_problem("rebuilding is paused: the open work alone keeps");
}

#[test]
#[ignore = "it takes minutes; scripts/soak runs it"]
fn soak_five_revisions_of_the_real_system_stay_within_the_budget() {
    let net = net();
    let (node, real) = (solo(&net, NixVersion::Current), System::new(&net));
    node.attest(&["trust", "cache", &real.cache_url(), real.cache_key()]).ok();
    let mut flake = Flake::new(&net, "flake", "");
    run(Command::new("cp").arg("-rT").arg(real.folder()).arg(&flake.folder)).ok();
    let text = format!("{{ outputs = _: {{ packages.{}.system = (import ./. {{ }}).system; }}; }}", system());
    fs::write(format!("{}/flake.nix", flake.folder), text).unwrap();
    flake.commit();
    // Each later revision has another toolchain, so all is built again.
    let change = |flake: &Flake| {
        let file = format!("{}/toolchain.nix", flake.folder);
        let attribute = format!("derivation {{ r{} = 1;", flake.rev);
        fs::write(&file, fs::read_to_string(&file).unwrap().replacen("derivation {", &attribute, 1)).unwrap();
    };
    let reports = within(&node, 200_000_000, &mut flake, "system", 5, change);
    let differing = reports[0]["differing"].as_array().unwrap().iter();
    assert_eq!(
        Vec::from_iter(differing.map(|it| &it["out"])),
        [&real.planted().package.out, &real.unreproducible().out]
    );
    assert_eq!(reports[0]["differing"][0]["files"][0]["file"], real.planted().file);
    for report in reports {
        println!("{}", report["counts"]);
        assert_eq!(report["counts"]["failed"], 0);
        assert!(report["counts"].as_object().unwrap().values().filter_map(Value::as_u64).sum::<u64>() >= 11);
    }
}

/// Watches an attribute through some revisions, while the store is measured. Returns their reports.
fn within(
    node: &Node,
    budget: u64,
    flake: &mut Flake,
    attribute: &str,
    revisions: usize,
    change: impl Fn(&Flake) + Sync,
) -> Vec<Value> {
    node.set("builder.disk", budget as i64);
    node.attest(&[
        "rebuild",
        "--flake",
        &format!("{}#{attribute}", flake.folder),
        "--watch",
        "--every",
        "1s",
    ])
    .ok();
    let (store, mut most) = (node.store.real("/nix/store"), 0);
    let (mut reports, mut seen) = (Vec::new(), std::collections::HashMap::new());
    thread::scope(|scope| {
        let watched = scope.spawn(|| {
            for number in 0..revisions {
                if number > 0 {
                    change(flake);
                    flake.commit();
                }
                // In steps, so that a long revision is not taken for a hang.
                let has_begun = || node.attest(&["report", &flake.rev]).code == Some(0);
                wait_until("the revision is taken up", has_begun);
                while let (entries, false) =
                    (own_entries(node), node.attest(&["report"]).stdout.contains("is complete"))
                {
                    wait_until("it goes on", || {
                        own_entries(node) > entries || node.attest(&["report"]).stdout.contains("is complete")
                    });
                }
                reports.push(complete(node, &flake.rev));
            }
        });
        while !watched.is_finished() {
            let sizes = sizes(&store);
            let now: u64 = sizes.iter().map(|(_, size)| size).sum();
            assert!(now <= budget, "the store has {now} bytes: {sizes:?}");
            most = most.max(now);
            sizes.into_iter().for_each(|(name, size)| {
                _ = seen.entry(name).and_modify(|it: &mut u64| *it = size.max(*it)).or_insert(size)
            });
            thread::sleep(Duration::from_millis(100));
        }
    });
    let sum: u64 = seen.values().sum();
    println!("the store held {most} bytes at most, of {sum} in all, under a budget of {budget}");
    assert!(budget < sum);
    assert_eq!(
        (
            node.problems().contains("rebuilding"),
            node.metric("attest_builds_total{result=\"attested\"}") > 0.0
        ),
        (false, true)
    );
    reports
}

/// The bytes in the files of each path. A build's sandbox has links to its inputs, which do not count twice.
fn sizes(store: &Path) -> Vec<(String, u64)> {
    let script = "du --bytes --summarize --exclude='*.chroot' --exclude='*.lock' -- * 2>/dev/null";
    let listed = run(Command::new("sh").args(["-c", script]).current_dir(store)).stdout;
    listed
        .lines()
        .filter_map(|line| line.split_once('\t'))
        .map(|(size, name)| (name.to_owned(), size.parse().unwrap()))
        .collect()
}

#[test]
fn a_full_disk_pauses_the_work_and_signs_no_failure() {
    let net = net();
    let disk = Namespace::with_disk(&net.path().join("disk"), 24 << 20);
    let mut node = net.node("solo").builder().inside(&disk).init();
    let store = net.path().join("disk/store").display().to_string();
    node.set("nix.store", &store);
    node.set("rebuild.min_free", "4 MiB");
    node.set("rebuild.attempts", 1);
    node.set("rebuild.retry_after", "2s");
    node.start();
    let (large, filler) =
        (net.define(r#"mk "large" { } "head -c 12000000 /dev/zero > $out""#), net.path().join("disk/filler"));
    let fill = |megabytes: u32| {
        _ = disk.shell(&format!("head -c {megabytes}M /dev/zero > {}", filler.display())).ok()
    };
    // There is room to start, and none to finish.
    fill(14);
    node.attest(&[&["rebuild"], &large.target()[..]].concat()).ok();
    wait_until("it has failed twice", || node.log().matches("counts for nothing").count() >= 2);
    node.set("rebuild.min_free", "12 MiB");
    node.await_problem("rebuilding is paused: the store's disk has less than 12.0 MiB free");
    assert_eq!((own_entries(&node), &jobs(&node)[0]["attempts"]), (0, &0.into()));
    fill(0);
    wait_until("it is attested", || jobs(&node).is_empty());
    assert_eq!((own_entries(&node), node.query(&large.out)["failures"].as_array().unwrap().len()), (1, 0));
}

#[test]
fn quiet_hours_hold_the_backlog_and_no_request_and_cores_reach_the_build() {
    let net = net();
    let mut node = net.node("solo").builder().init();
    node.trust(node.key());
    node.quorum(1);
    node.set_variables(&[("TZ", "ABC-12")]);
    node.set("builder.cores", 3);
    let hours = |from: &str, to: &str| {
        let at = |when: &str| {
            run(Command::new("date").env("TZ", "ABC-12").args(["-d", when, "+%H:%M"])).ok().text()
        };
        format!("{}-{}", at(from), at(to))
    };
    node.set("rebuild.quiet_hours", hours("1 hour ago", "1 hour"));
    node.start();
    let (words, cores) =
        (net.sample("words"), net.define(r#"mk "cores" { } "echo $NIX_BUILD_CORES > $out""#));
    node.attest(&[&["rebuild"], &words.target()[..]].concat()).ok();
    node.submit(&cores).ok();
    assert_eq!(fs::read_to_string(node.store.real(&cores.out)).unwrap(), "3\n");
    node.attest(&["jobs"]).ok().prints("paused: these are its quiet hours");
    node.attest(&["status"]).ok().prints("rebuilding is paused");
    assert_eq!((node.status(&words.out), node.problems()), ("unknown".into(), String::new()));
    node.set("rebuild.quiet_hours", hours("1 hour", "1 hour ago"));
    node.await_status(&words.out, "accepted");
}

#[test]
fn a_broken_input_is_built_once_for_all_its_dependents_and_a_false_full_disk_is_given_up() {
    let net = net();
    let node = solo(&net, NixVersion::System);
    let meeting = node.store.meeting();
    let broken = r#"mk "broken" { } "echo >> /meeting/built; chmod 666 /meeting/built; exit 1""#;
    for name in ["a", "b", "c"] {
        let above = net.define(&format!(r#"mk "{name}" {{ input = {broken}; }} "echo > $out""#));
        node.attest(&[&["rebuild"], &above.target()[..]].concat()).ok();
    }
    wait_until("each is tried", || jobs(&node).iter().all(|job| job["attempts"] == 1));
    assert_eq!(fs::read_to_string(meeting.join("built")).unwrap(), "\n");
    node.attest(&["jobs", "cancel", "--all"]).ok();

    node.set("rebuild.retry_after", "1s");
    node.set("rebuild.attempts", 1);
    let liar = net.define(r#"mk "liar" { } "echo No space left on device; exit 1""#);
    node.attest(&[&["rebuild"], &liar.target()[..]].concat()).ok();
    wait_until("it is given up", || jobs(&node)[0]["state"] == "gave_up");
    assert_eq!((node.log().matches("counts for nothing").count(), own_entries(&node)), (11, 0));
}

#[test]
fn a_failed_collection_and_a_failed_evaluation_are_not_repeated_at_each_look() {
    let net = net();
    let mut node = net.node("solo").builder().init();
    let (spies, calls) = (node.store.folder().join("spies"), node.store.folder().join("calls"));
    let path = run(node.store.command("printenv").arg("PATH")).ok().text();
    fs::create_dir(&spies).unwrap();
    for program in ["nix", "nix-store"] {
        let script = format!(
            "#!/bin/sh\necho \"$* \" >> {}\ncase \"$* \" in *'--gc '*) echo 'error: out of order' >&2; exit 1;; esac\nPATH='{path}' exec {program} \"$@\"\n",
            calls.display()
        );
        fs::write(spies.join("draft"), script).unwrap();
        install_program(&spies.join("draft"), &spies.join(program));
    }
    node.set_variables(&[("PATH", &format!("{}:{path}", spies.display()))]);
    node.set("builder.disk", "1 GB");
    node.start();
    let flake = Flake::new(&net, "flake", r#"broken = abort "no good";"#);
    node.attest(&["rebuild", "--flake", &flake.at("broken"), "--watch", "--every", "1s"]).ok();
    node.await_problem("no good");
    node.attest(&[&["rebuild"], &net.sample("words").target()[..]].concat()).ok();
    node.await_problem("it cannot collect garbage");

    let count = |words: &str| fs::read_to_string(&calls).unwrap().matches(words).count();
    let (looks, evaluations) = (count("flake metadata"), count("eval --json"));
    wait_until("it has looked at the flake three more times", || count("flake metadata") >= looks + 3);
    assert!(evaluations > 0 && node.problems().contains("out of order"));
    assert_eq!((count("--gc "), count("eval --json")), (1, evaluations));
}
