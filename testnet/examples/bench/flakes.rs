//! Times `attest query` and `attest search` against Nix, on a generated flake.
//!
//! Two builders evaluate all of the flake and build its slow package. They are stopped before
//! anything is timed. Each figure is the median of whole processes, from start to exit.

use std::{env, fs, path::Path, process::Command};

use attest_testnet::{Must, NixVersion, Store, run as finish, wait_until};

use crate::{
    Bench,
    measure::{beside, seconds, times},
};

/// One package in a hundred has this word in its description.
const WORD: &str = "spreadsheet";

pub(crate) fn run(bench: &Bench) {
    let (net, size) = (bench.net(), bench.size(10_000, 3));
    let versions = [NixVersion::Reference, NixVersion::Current];
    let stores = versions.map(|version| net.store_with(&format!("{version:?}"), version));
    let steps = if bench.tiny { 1 } else { steps_in_a_second(bench, &stores) };
    let flake = generate(&net.path().join("flake"), size, steps);
    let slow = format!("{flake}#slow");

    let (user, mut builders) = net.cluster::<2>();
    for builder in &builders {
        builder.attest(&["allow", user.key(), "--local-flakes"]).ok();
    }
    user.attest(&["submit", &slow, "--wait"]).ok();
    user.attest(&["submit", &format!("{flake}#*")]).ok();
    for builder in &builders {
        let entries = || builder.attest(&["status", "--json"]).json()["own_entries"].as_u64();
        wait_until("the packages are evaluated", || entries() > Some(size as u64));
    }
    // A log arrives in order, and this is the last package to be signed.
    wait_until("the evaluations have arrived", || {
        let last = user.attest(&["query", &format!("{flake}#zzz"), "--json"]).json();
        last["results"][0]["evaluation"]["status"] == "accepted"
    });
    builders.iter_mut().for_each(|builder| builder.stop());

    let answer = user.attest(&["query", &slow, "--json"]).ok().json()["results"][0].take();
    let hits = user.attest(&["search", &flake, WORD, "--json"]).ok().json()["results"].take();
    let hits = hits.as_array().must("find the hits");
    assert!(answer["evaluation"]["local"] == false && hits.iter().all(|hit| hit["evaluation"] == "accepted"));
    for store in &stores {
        let drv = format!("{slow}.drvPath");
        let (eval, find) = (["eval", "--raw", "--no-eval-cache", &drv], ["search", "--json", &flake, WORD]);
        // These fetch the flake and warm the cache, and show that both sides give the same answers.
        assert_eq!(answer["drv"], store.nix(&eval).ok().text());
        assert_eq!(store.nix(&find).ok().json().as_object().map(serde_json::Map::len), Some(hits.len()));
        let version = store.nix(&["--version"]).ok().text().replace("nix (Nix) ", "");
        for (work, ours, baseline, theirs) in [
            ("`attest query` of a slow attribute".into(), &["query", &slow][..], "uncached `nix eval`", eval),
            (
                format!("`attest search` in {size} packages"),
                &["search", &flake, WORD],
                "warm `nix search`",
                find,
            ),
        ] {
            let (ours, theirs) = (|| seconds(&mut user.command(ours)), || seconds(&mut nix(store, &theirs)));
            times(&work, beside(bench, 7, ours, theirs), &format!("{baseline}, {version}"), "");
        }
    }
}

fn nix(store: &Store, args: &[&str]) -> Command {
    let mut command = store.command("nix");
    command.args(["--extra-experimental-features", "nix-command flakes", "--store", &store.uri()]).args(args);
    command
}

/// Work for Nix that takes time in proportion to `steps`, and little memory.
fn work(steps: u64) -> String {
    let sum = |count, term| format!("builtins.foldl' (a: b: a + {term}) 0 (builtins.genList (n: n) {count})");
    sum(steps, format!("({})", sum(1000, "b".to_owned())))
}

/// How much [`work`] takes the faster Nix a second.
fn steps_in_a_second(bench: &Bench, stores: &[Store]) -> u64 {
    let time = |store, steps| seconds(&mut nix(store, &["eval", "--expr", &work(steps)]));
    let pairs = stores.iter().map(|store| beside(bench, 3, || time(store, 5000), || time(store, 0)));
    (5000.0 / pairs.map(|(busy, idle)| busy - idle).fold(f64::MAX, f64::min).max(1e-3)) as u64
}

/// Commits a flake, and returns its pinned reference.
fn generate(folder: &Path, size: usize, steps: u64) -> String {
    let (system, work) = (format!("{}-linux", env::consts::ARCH), work(steps));
    let text = format!(
        r#"{{ outputs = _: let
          mk = name: description: text: derivation {{
            inherit name; system = "{system}"; builder = "${{./shell}}/busybox";
            args = [ "sh" "-c" "echo ${{toString text}} > $out" ];
          }} // {{ meta = {{ inherit description; }}; }};
          package = n: let name = "package-${{toString n}}"; kind = if n / 100 * 100 == n then "{WORD}" else "library"; in
            {{ inherit name; value = mk "${{name}}-1.0" "A generated ${{kind}}, number ${{toString n}}" n; }};
        in {{
          packages.{system} = builtins.listToAttrs (builtins.genList package {size}) // {{
            slow = mk "slow-1.0" "Takes a second to evaluate" ({work});
            zzz = mk "zzz-1.0" "The last by name" 0;
          }};
        }}; }}"#
    );
    fs::create_dir_all(folder.join("shell")).must("make the flake's folder");
    fs::copy("/bin/busybox", folder.join("shell/busybox")).must("copy busybox");
    fs::write(folder.join("flake.nix"), text).must("write the flake");
    let git = |args: &str| {
        finish(
            Command::new("git")
                .current_dir(folder)
                .env("GIT_CONFIG_GLOBAL", "/dev/null")
                .args(args.split(' ')),
        )
        .ok()
        .text()
    };
    git("init --initial-branch main");
    git("add --all");
    git("-c user.name=bench -c user.email=bench@example.org commit --message packages");
    format!("git+file://{}?rev={}", folder.display(), git("rev-parse HEAD"))
}
