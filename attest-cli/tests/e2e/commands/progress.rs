//! What a user sees on a terminal while a command works, and what stays there afterwards.

use attest_testnet::{Claim, MockPeer, Node, Package, SlowLink, Terminal};

use crate::{
    fixtures::{chains::pair, gate::Gate, nodes::await_job},
    net,
};

fn submit(user: &Node, package: &Package, flag: &str, columns: u16) -> Terminal {
    Terminal::start(user.command(&["submit", flag]).args(package.target()), columns)
}

#[test]
fn a_wait_shows_the_time_and_a_builders_log_and_leaves_no_stale_line() {
    let net = net();
    let (user, mut builder) = pair(&net);
    let (gate, package) = (Gate::of(&builder), Gate::package(&net, "slow"));
    builder.stop();
    let mut terminal = submit(&user, &package, "-L", 100);
    terminal.await_screen("whom it waits for", |screen| screen.contains("for alice to connect"));
    builder.start();
    let live = terminal.await_screen("the log so far", |it| {
        it.contains("slow> before") && it.ends_with("alice  0/1 building slow")
    });
    assert!(
        live.matches("elapsed").count() == 1 && !live.contains("waiting") && !live.contains("after"),
        "{live}"
    );
    let time = |screen: &str| {
        screen.lines().find(|line| line.ends_with("elapsed"))?.split(' ').nth(1).map(str::to_owned)
    };
    terminal.await_screen("a later time", |screen| time(screen) > time(&live));
    gate.open();
    let (exit, screen) = terminal.finish();
    let lines = Vec::from_iter(screen.lines().skip(1));
    assert_eq!(
        (exit, &lines[..3]),
        (Some(0), &["The log of alice:", "slow> before", "slow> after"][..]),
        "{screen}"
    );
    assert!(lines[3].contains("] alice: ") && lines[4].starts_with("accepted"), "{screen}");
    assert!(!screen.contains("elapsed") && !screen.contains("waiting"), "{screen}");
}

#[test]
fn ctrl_c_clears_the_progress_and_says_how_to_end_the_request() {
    let net = net();
    let (user, builder) = pair(&net);
    let (_gate, package) =
        (Gate::of(&builder), Gate::package(&net, "a-name-that-is-too-long-for-the-terminal"));
    let mut terminal = submit(&user, &package, "--wait", 40);
    terminal.await_screen("the build", |screen| screen.contains("building a-name"));
    terminal.type_in("\x03");
    let (exit, screen) = terminal.finish();
    let id = &user.attest(&["requests"]).ok().stdout[..12].to_owned();
    let expected = format!(
        "Submitted 1 derivation as request {id}.\nStopped waiting. The request goes on: `attest requests` shows it, and `attest requests cancel {id}` ends it."
    );
    assert_eq!((exit, screen), (Some(130), expected));
    await_job(&builder, &package.drv, "building");
}

#[test]
fn a_fetch_shows_bytes_and_the_time_left() {
    use rand::{RngCore, SeedableRng};
    let net = net();
    let (mut user, mut holder) = (net.node("user").init(), net.node("holder").init());
    let mut bytes = vec![0; 3 << 20];
    rand::rngs::StdRng::seed_from_u64(1).fill_bytes(&mut bytes);
    let claim = Claim::new("large", &bytes);
    holder.set("network.share", "accepted");
    holder.store.import(&claim.out, &claim.nar, &[]);
    for node in [&mut user, &mut holder] {
        node.set("network.discovery", false);
        node.quorum(1);
        node.start();
        drop(MockPeer::vouching("alice", node, &[&claim]));
    }
    let link = SlowLink::new(1 << 20);
    user.peer(&link.to(&holder));
    crate::fixtures::nodes::await_peer(&user, "holder");
    let mut terminal = Terminal::start(&user.command(&["fetch", &claim.out]), 100);
    terminal.await_screen("a part of the bytes", |it| {
        it.contains("iB of 3.0 MiB, about ") && it.ends_with(" s left") && !it.contains("3.0 MiB of")
    });
    let (exit, screen) = terminal.finish();
    assert!(exit == Some(0) && screen.starts_with("Fetched 1 path, 3.0 MiB, in "), "{screen}");
    assert_eq!(Vec::from_iter(screen.lines().skip(1)), [&claim.out]);
}
