//! Three builders and a user, from a build request to a running program.

use attest_testnet::{Must, Net, Node, Package, Store};

use crate::screen::{self, prompt, step};

/// With `keep`, the nodes run until it returns.
pub(crate) fn show_story(attest: &str, keep: Option<impl FnOnce()>) {
    let net = Net::new(attest);
    step(6, "Three builders and a user, each with its own keys and Nix store");
    let (user, builders) = net.cluster::<3>();
    for node in builders.iter().chain([&user]) {
        println!("{:<6} {}", node.name(), node.key());
    }
    println!("\nThe user trusts the three builders, and installs what any two agree on.");

    step(7, "The user asks for a build: a C program that embeds Lua, and all that it needs");
    let hello = net.sample("hello");
    submit(&user, &hello, &["--closure"], 0);

    step(8, "Each builder has signed what it got");
    user.await_votes(&hello.out, 3);
    show(&user, &["query", &hello.out], 0);

    step(9, "Stock Nix installs it into an empty store, from the user's node, and may build nothing");
    let laptop = net.store("laptop");
    install(&laptop, &user, &hello, true);
    prompt(&format!("{}/bin/hello", hello.out));
    print!("{}", laptop.execute(&hello.out, "hello").ok().prints("Hello from Lua").stdout);

    step(10, "This package writes random bytes into its output, so no two builders agree");
    let unreproducible = net.sample("unreproducible");
    submit(&user, &unreproducible, &[], 4);

    step(11, "The node will not sign for it, so Nix does not get it");
    install(&laptop, &user, &unreproducible, false);

    if let Some(wait) = keep {
        step(12, "The nodes are still running. In another terminal, try:");
        let attest = std::fs::canonicalize(attest).must("find the binary");
        println!("export ATTEST_HOME={}", user.home().display());
        println!("export NIX_CONF_DIR={}/etc", user.store.folder().display());
        println!("alias attest={}", attest.display());
        println!("attest status");
        println!("attest diff {}", unreproducible.out);
        println!("attest submit --wait -f {} broken", hello.file);
        println!("\nThe user's node is at {}. Ctrl-C stops all four and removes their files.", user.url());
        wait();
    }
}

fn submit(user: &Node, package: &Package, flags: &[&str], code: i32) {
    let target = ["submit", "-f", "../samples", &package.attribute, "--wait"];
    show(user, &[&target, flags].concat(), code);
}

fn show(user: &Node, args: &[&str], code: i32) {
    screen::attest(user.command(&[]), args, code);
}

fn install(laptop: &Store, user: &Node, package: &Package, succeeds: bool) {
    prompt(&format!("nix-store --realise {} --max-jobs 0 --substituters {}", package.out, user.url()));
    screen::installation(&laptop.install(user, &package.out), succeeds);
}
