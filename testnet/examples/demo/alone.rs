//! One user, who knows nobody that runs attest, finds a planted path and keeps it from Nix.

use attest_testnet::{Net, NixVersion};

use crate::screen::{self, prompt, step};

const SYSTEM: &str = "/run/current-system";

pub(crate) fn show_story(attest: &str) {
    let net = Net::new(attest);
    step(1, "A laptop has installed a small system from a signed cache, in which one path is planted");
    let system = net.define(r#"mk "small-system" { } "echo ${hello} ${script} ${unreproducible} > $out""#);
    let (hello, planted, cache) = (net.sample("hello"), net.sample("script"), net.cache("cache-1", &[]));
    cache.plant(&planted, "bin/script", "echo and this was planted\n");
    cache.publish(&system);
    let laptop = net.machine("laptop").nix(NixVersion::System).sudo().boot();
    laptop.configure(&cache.settings());
    laptop.user(&format!("nix-instantiate {} -A {}", system.file, system.attribute)).ok();
    screen::installation(&laptop.install(&system.out), true);
    laptop.root(&format!("ln -s {} {SYSTEM}", system.out)).ok();
    println!("\nThe laptop has its own /etc, /nix and Nix daemon, so nothing changes on this machine.");
    let show = |args: &[&str], code| screen::attest(laptop.command("attest"), args, code);

    step(2, "With no set-up at all, its user rebuilds the system and compares");
    show(&["check", SYSTEM], 4);

    step(3, "One command puts a node between Nix and the cache");
    show(&["setup", "--yes", "--http-port=0", "--peer-port=0"], 0);
    laptop.restart_daemon();
    println!("\nThe demo has restarted the laptop's daemon.");

    step(4, "The node signs what the check saw");
    show(&["check", SYSTEM, "--attest"], 4);
    show(&["query", &hello.out, &planted.out], 4);

    step(5, "With the store emptied, Nix installs the rest again, and does not get the planted path");
    laptop.root(&format!("rm {SYSTEM}; nix-store --gc")).ok();
    for (package, succeeds) in [(hello, true), (planted, false)] {
        prompt(&format!("nix-store --realise {} --max-jobs 0", package.out));
        screen::installation(&laptop.install(&package.out), succeeds);
    }
}
