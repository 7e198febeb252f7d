//! Times `attest query` and `attest search` against Nix, on a generated flake.
//!
//! Two builders evaluate all of the flake and build its slow package. They are stopped before
//! anything is timed. Each figure is the median of whole processes, from start to exit.

use std::{
    env, fs,
    path::Path,
    process::{Command, ExitCode, Stdio},
    time::{Duration, Instant},
};

use attest_testnet::{Must, Net, NixVersion, Store, run, wait_until};

const USAGE: &str = "usage: bench_flakes ATTEST_BINARY [PACKAGES, default 10000]";
const RUNS: usize = 9;
/// One package in a hundred has this word in its description.
const WORD: &str = "spreadsheet";

fn main() -> ExitCode {
    let args: Vec<String> = env::args().skip(1).collect();
    let size = args.get(1).map_or(Ok(10_000), |size| size.parse::<usize>());
    let (Some(attest), Ok(size @ 1..), None) =
        (args.first().filter(|path| Path::new(path).is_file()), size, args.get(2))
    else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };
    let net = Net::new(attest);
    let versions = [NixVersion::Reference, NixVersion::Current];
    let stores = versions.map(|version| net.store_with(&format!("{version:?}"), version));
    let flake = generate(&net.path().join("flake"), size, steps_in_a_second(&stores));
    let slow = format!("{flake}#slow");

    let (user, mut builders) = net.cluster::<2>();
    for builder in &builders {
        builder.attest(&["allow", user.key(), "--local-flakes"]).ok();
    }
    user.attest(&["submit", &slow, "--wait"]).ok();
    let start = Instant::now();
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
    println!("{size} packages were evaluated by two builders and accepted in {:.1?}", start.elapsed());
    builders.iter_mut().for_each(|builder| builder.stop());

    let answer = user.attest(&["query", &slow, "--json"]).ok().json()["results"][0].take();
    let hits = user.attest(&["search", &flake, WORD, "--json"]).ok().json()["results"].take();
    let hits = hits.as_array().must("find the hits");
    assert!(answer["evaluation"]["local"] == false && hits.iter().all(|hit| hit["evaluation"] == "accepted"));
    let query = median(&mut user.command(&["query", &slow]));
    let search = median(&mut user.command(&["search", &flake, WORD]));
    println!("medians of {RUNS} runs; the search has {} hits", hits.len());
    println!("attest query {query:>24.1?}\nattest search {search:>23.1?}");
    for store in &stores {
        let drv = format!("{slow}.drvPath");
        let (eval, find) = (["eval", "--raw", "--no-eval-cache", &drv], ["search", "--json", &flake, WORD]);
        // These fetch the flake and warm the cache, and show that both sides give the same answers.
        assert_eq!(answer["drv"], store.nix(&eval).ok().text());
        assert_eq!(store.nix(&find).ok().json().as_object().map(serde_json::Map::len), Some(hits.len()));
        println!("{}", store.nix(&["--version"]).ok().text());
        for (what, args, ours, name) in
            [("uncached nix eval", eval, query, "query"), ("warm nix search", find, search, "search")]
        {
            let theirs = median(&mut nix(store, &args));
            println!(
                "  {what:20} {theirs:>14.1?}   {name} is {:.1} times as fast",
                theirs.div_duration_f64(ours)
            );
        }
    }
    ExitCode::SUCCESS
}

fn nix(store: &Store, args: &[&str]) -> Command {
    let mut command = store.command("nix");
    command.args(["--extra-experimental-features", "nix-command flakes", "--store", &store.uri()]).args(args);
    command
}

/// It waits for the process itself, since polling would blur a few milliseconds.
fn median(command: &mut Command) -> Duration {
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    let mut times = [(); RUNS].map(|()| {
        let start = Instant::now();
        assert!(command.status().must("run a command").success(), "{command:?} failed");
        start.elapsed()
    });
    times.sort();
    times[RUNS / 2]
}

/// Work for Nix that takes time in proportion to `steps`, and little memory.
fn work(steps: u64) -> String {
    let sum = |count, term| format!("builtins.foldl' (a: b: a + {term}) 0 (builtins.genList (n: n) {count})");
    sum(steps, format!("({})", sum(1000, "b".to_owned())))
}

/// How much [`work`] takes the faster Nix a second.
fn steps_in_a_second(stores: &[Store]) -> u64 {
    let time = |store, steps| median(&mut nix(store, &["eval", "--expr", &work(steps)]));
    let each = stores.iter().map(|store| time(store, 2000).saturating_sub(time(store, 0)) / 2000);
    (1.0 / each.min().unwrap_or_default().as_secs_f64().max(1e-6)) as u64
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
        run(Command::new("git")
            .current_dir(folder)
            .env("GIT_CONFIG_GLOBAL", "/dev/null")
            .args(args.split(' ')))
        .ok()
        .text()
    };
    git("init --initial-branch main");
    git("add --all");
    git("-c user.name=bench -c user.email=bench@example.org commit --message packages");
    format!("git+file://{}?rev={}", folder.display(), git("rev-parse HEAD"))
}
