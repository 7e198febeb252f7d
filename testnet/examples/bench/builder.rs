//! What attesting adds to building, and whether a request costs more than its size.

use std::{
    thread,
    time::{Duration, Instant},
};

use attest_testnet::{Must, Net, NixVersion, Node, system::Recipes, wait_until};

use crate::{
    Bench,
    measure::{beside, seconds, times},
};

/// A desktop has a tenth as many paths.
const DERIVATIONS: usize = 25_000;
/// The most that a path of a real system has.
const REFERENCES: usize = 3691;

/// Each round has derivations of its own, so that both sides build all of them.
pub(crate) fn chain(bench: &Bench) {
    let (net, length) = (bench.net(), bench.size(40, 2));
    let (node, plain) = (lone_builder(&net, "builder"), net.store_with("plain", NixVersion::Current));
    let chain = |round: &mut usize| {
        *round += 1;
        net.define(&format!(
            r#"builtins.foldl' (below: n: derivation {{
                name = "link-{round}-${{toString n}}"; system = builtins.currentSystem;
                builder = "${{./busybox}}/busybox"; args = [ "sh" "-c" "echo ${{below}} > $out" ];
            }}) "" (builtins.genList (n: n) {length})"#
        ))
    };
    let mut rounds = (0, 0);
    let ours = || {
        let top = chain(&mut rounds.0);
        node.store.instantiate(&top);
        seconds(&mut node.command(&["submit", &top.drv, "--closure", "--wait"]))
    };
    let theirs = || {
        let top = chain(&mut rounds.1);
        plain.instantiate(&top);
        seconds(plain.command("nix-store").args(["--store", &plain.uri(), "--realise", &top.drv]))
    };
    let work = format!("Attesting a chain of {length} trivial derivations");
    times(&work, beside(bench, 7, ours, theirs), "`nix-store --realise`", "");
}

/// Each side evaluates, downloads and builds in a new store, one derivation at a time and with one core. They run at
/// once, since a machine's speed wanders by more than the difference between them.
pub(crate) fn system(bench: &Bench) {
    let net = bench.net();
    let recipes = Recipes::lay_out(&net, "system");
    let top = recipes.package(if bench.tiny { "zlib-source" } else { "system" });
    let (node, plain) = (lone_builder(&net, "builder"), net.store_with("plain", NixVersion::Current));
    for store in [&node.store, &plain] {
        store.configure("cores = 1\nmax-jobs = 1");
        recipes.add_dead_source(store);
    }
    let (mut ours, mut theirs) =
        (node.command(&["submit", "--closure", "--wait"]), plain.command("nix-build"));
    theirs.args(["--store", &plain.uri(), "--no-out-link", &top.file, "-A", &top.attribute]);
    let taken = thread::scope(|scope| {
        let theirs = scope.spawn(|| seconds(&mut theirs));
        (seconds(ours.args(top.target())), theirs.join().ok().must("run nix-build"))
    });
    times("Attesting the real system", taken, "`nix-build`", "");
}

/// Each step beside the same with a tenth of the work. A ratio of ten is linear.
pub(crate) fn requests(bench: &Bench) {
    let net = bench.net();
    let count = bench.size(DERIVATIONS, 20);
    let (large, small) = (steps(bench, &net, count), steps(bench, &net, count / 10));
    for ((step, large), (_, small)) in large.into_iter().zip(small) {
        times(&format!("{step}, {count} derivations"), (large, small), "a tenth as many", "");
    }
}

/// The same for one path with many references, which two builders attest.
pub(crate) fn references(bench: &Bench) {
    let (net, count) = (bench.net(), bench.size(REFERENCES, 10));
    let mut user = net.node("user").nix(NixVersion::Current).init();
    let _builders = ["alice", "bob"].map(|name| {
        let mut builder = net.node(name).builder().nix(NixVersion::Current).init();
        user.employ(&builder);
        builder.start();
        builder
    });
    user.start();
    let steps = |count: usize| {
        let package = |name: &str| {
            let package = net.define(&format!(
                r#"let source = n: builtins.toFile "source-${{toString n}}" "{count}";
                    list = builtins.toFile "list" (toString (builtins.genList source {count}));
                in mk "{name}" {{ }} "cp ${{list}} $out""#
            ));
            user.store.instantiate(&package);
            package
        };
        let (submitted, built) = (package("submitted"), package("built"));
        let attest = |args: &[&str]| seconds(&mut user.command(args));
        [attest(&["submit", "--wait", &submitted.drv]), attest(&["build", &built.drv])]
    };
    let (small, large) = (steps(count / 10), steps(count));
    for (step, taken) in ["submit --wait", "build"].into_iter().zip(large.into_iter().zip(small)) {
        times(&format!("`attest {step}`, a path with {count} references"), taken, "a tenth as many", "");
    }
}

/// The seconds of each thing that a user does with a large request, and then with a large backlog.
fn steps(bench: &Bench, net: &Net, count: usize) -> Vec<(String, f64)> {
    let node = lone_builder(net, &format!("of{count}"));
    let top = net.define(&format!(
        r#"mk "all" {{ parts = builtins.genList (n: mk "part-${{toString n}}" {{ }} "echo > $out") {}; }} """#,
        count - 1
    ));
    node.store.instantiate(&top);
    let parts = node.store.nix_store(&["--query", "--references", &top.drv]).ok().text();
    let parts = Vec::from_iter(parts.lines().filter(|path| path.ends_with(".drv")));
    let step = |name: &str, args: &[&str], more: &[&str]| {
        (format!("`attest {name}`"), seconds(node.command(args).args(more)))
    };
    let entries =
        || node.attest(&["status", "--json"]).ok().json()["own_entries"].as_u64().must("count entries");
    let mut steps = vec![step("submit", &["submit"], &parts)];
    wait_until("the first is attested", || entries() > 0);
    let (start, first, builds) = (Instant::now(), entries(), bench.size(100, 0) as u64);
    wait_until("more are attested", || {
        thread::sleep(Duration::from_millis(50));
        entries() >= first + builds
    });
    steps.push((format!("{builds} builds of that request"), start.elapsed().as_secs_f64()));
    steps.extend([
        step("requests", &["requests"], &[]),
        step("jobs", &["jobs"], &[]),
        step("requests cancel", &["requests", "cancel", "--all"], &[]),
        step("rebuild", &["rebuild", "--closure", &top.drv], &[]),
        ("`attest jobs` of that backlog".into(), seconds(&mut node.command(&["jobs"]))),
        step("jobs cancel", &["jobs", "cancel", "--all"], &[]),
    ]);
    steps
}

/// It trusts itself alone.
fn lone_builder(net: &Net, name: &str) -> Node {
    let mut node = net.node(name).builder().nix(NixVersion::Current).init();
    node.trust(node.key());
    node.quorum(1);
    node.start();
    node
}
