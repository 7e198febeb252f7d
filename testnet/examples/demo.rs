//! Three builders and a user on loopback, from a build request to a running program.
//! `scripts/demo` builds and starts this.

use std::{
    env,
    io::{self, IsTerminal},
    panic,
    process::ExitCode,
};

use attest_testnet::{Must, Net, Node, Package, Store};
use tokio::signal::unix::{SignalKind, signal};

const USAGE: &str = "usage: scripts/demo [--keep] [--attest BINARY]

  --keep    leave the nodes running until Ctrl-C
  --attest  run this binary, not the one built from the checkout";

fn main() -> ExitCode {
    let (mut keep, mut attest) = (false, None);
    let mut args = env::args().skip(1);
    while let Some(arg) = args.next() {
        match arg.as_str() {
            "--keep" => keep = true,
            "--attest" => attest = args.next(),
            "--help" | "-h" => {
                println!("{USAGE}");
                return ExitCode::SUCCESS;
            }
            _ => return usage_error(),
        }
    }
    let Some(attest) = attest else { return usage_error() };
    panic::set_hook(Box::new(|info| {
        eprintln!(
            "\nThe demo failed: {}",
            info.payload().downcast_ref::<String>().unwrap_or(&info.to_string())
        );
    }));
    panic::catch_unwind(|| demo(&attest, keep)).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn usage_error() -> ExitCode {
    eprintln!("{USAGE}");
    ExitCode::from(2)
}

fn demo(attest: &str, keep: bool) {
    // Signals are caught from the start, so that the folder is removed however the demo ends.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().must("start a runtime");
    let [mut interrupt, mut terminate] = [SignalKind::interrupt(), SignalKind::terminate()]
        .map(|kind| runtime.block_on(async { signal(kind) }).must("catch a signal"));

    let net = Net::new(attest);
    step(1, "Three builders and a user, each with its own keys and Nix store");
    let (user, builders) = net.cluster::<3>();
    for node in builders.iter().chain([&user]) {
        println!("{:<6} {}", node.name(), node.key());
    }
    println!("\nThe user trusts the three builders, and installs what any two agree on.");

    step(2, "The user asks for a build: a C program that embeds Lua, and all that it needs");
    let hello = net.sample("hello");
    submit(&user, &hello, &["--closure"], 0);

    step(3, "Each builder has signed what it got");
    user.await_votes(&hello.out, 3);
    show(&user, &["query", &hello.out], 0);

    step(4, "Stock Nix installs it into an empty store, from the user's node, and may build nothing");
    let laptop = net.store("laptop");
    install(&laptop, &user, &hello, true);
    prompt(&format!("{}/bin/hello", hello.out));
    print!("{}", laptop.execute(&hello.out, "hello").ok().prints("Hello from Lua").stdout);

    step(5, "This package writes random bytes into its output, so no two builders agree");
    let unreproducible = net.sample("unreproducible");
    submit(&user, &unreproducible, &[], 4);

    step(6, "The node will not sign for it, so Nix does not get it");
    install(&laptop, &user, &unreproducible, false);

    if keep {
        step(7, "The nodes are still running. In another terminal, try:");
        let attest = std::fs::canonicalize(attest).must("find the binary");
        println!("export ATTEST_HOME={}", user.home().display());
        println!("export NIX_CONF_DIR={}/etc", user.store.folder().display());
        println!("alias attest={}", attest.display());
        println!("attest status");
        println!("attest diff {}", unreproducible.out);
        println!("attest submit --wait -f {} broken", hello.file);
        println!("\nThe user's node is at {}. Ctrl-C stops all four and removes their files.", user.url());
        runtime.block_on(async {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        });
    }
    drop((user, builders, laptop, net));
    println!("\n{}", styled("1;32", "The demo passed. Its nodes are stopped and its files removed."));
}

fn submit(user: &Node, package: &Package, flags: &[&str], code: i32) {
    let target = ["submit", "-f", "../samples", &package.attribute, "--wait"];
    show(user, &[&target, flags].concat(), code);
}

/// Runs `attest` on the terminal, so that its progress is seen live.
fn show(user: &Node, args: &[&str], code: i32) {
    prompt(&format!("attest {}", args.join(" ")));
    let terminal = ["TERM", "NO_COLOR", "LANG"].map(|name| Some((name, env::var_os(name)?)));
    let status = user.command(args).envs(terminal.into_iter().flatten()).status().must("run attest");
    assert!(status.code() == Some(code), "expected exit code {code} from attest, and got {status}");
}

fn install(laptop: &Store, user: &Node, package: &Package, succeeds: bool) {
    prompt(&format!("nix-store --realise {} --max-jobs 0 --substituters {}", package.out, user.url()));
    let ran = laptop.install(user, &package.out);
    if succeeds {
        ran.ok()
    } else {
        ran.fails()
    };
    ran.stderr.lines().filter(|line| !line.contains("--add-root")).for_each(|line| println!("{line}"));
}

fn step(number: u32, title: &str) {
    println!("\n{}", styled("1;36", &format!("{number}. {title}")));
}

fn prompt(command: &str) {
    println!("{}", styled("1", &format!("$ {command}")));
}

fn styled(style: &str, text: &str) -> String {
    let plain = !io::stdout().is_terminal() || env::var_os("NO_COLOR").is_some();
    if plain { text.to_owned() } else { format!("\x1b[{style}m{text}\x1b[0m") }
}
