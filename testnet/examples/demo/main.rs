//! Two stories on loopback: a lone user who checks a system, and then a network of builders.
//! `scripts/demo` builds and starts this.

mod alone;
mod network;
mod screen;

use std::{env, panic, process::ExitCode};

use attest_testnet::Must;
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

    alone::show_story(attest);
    let wait = || {
        runtime.block_on(async {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        });
    };
    network::show_story(attest, keep.then_some(wait));
    println!("\n{}", screen::styled("1;32", "The demo passed. Its nodes are stopped and its files removed."));
}
