//! An unprivileged node beside a real `nix-daemon` that does not trust it.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt},
    process::Command,
};

use attest_testnet::{Net, NixVersion, Node, Running, run, wait_until};

use super::shared_store::{overtake, package_with_a_source};
use crate::{net, votes};

/// `nobody`, when the tests run as root. Any other user is unprivileged as it is.
const NOBODY: &str = "65534";

#[test]
fn an_unprivileged_builder_attests_through_a_daemon_also_a_rebuild_that_differs() {
    let net = net();
    let (user, [other]) = net.cluster();
    let carol = net.node("carol").builder().init();
    user.employ(&carol);
    let [words, differing] = ["words", "unreproducible"].map(|name| net.sample(name));
    let split = net
        .define(r#"mk "split" { outputs = [ "out" "dev" ]; } "echo > $out; head -c 9 /dev/urandom > $dev""#);
    [&differing, &split].into_iter().for_each(|package| carol.store.build(package));
    carol.trust(other.key());
    carol.quorum(1);
    carol.peer(other.address());
    let _processes = start_behind_daemon(&net, &carol);

    user.submit(&words).ok();
    user.submit(&differing).exits(4);
    let stored = net.attest(&["cas", "--nix-store", &carol.store.uri(), &differing.out]).ok().text();
    let result = user.await_votes(&differing.out, 2);
    assert!(votes(&result, "operator") == ["alice", "carol"] && !votes(&result, "cas").contains(&stored));
    user.submit(&split).exits(4);
    user.await_status(&split.out, "accepted");
    carol.attest(&["doctor"]).prints("this node's builds run in it");

    // The daemon takes no key from a user whom it does not trust.
    let own = net.sample("self");
    other.submit_with(&own, &[]).ok();
    carol.await_status(&own.out, "accepted");
    run(&mut unprivileged(&net, &carol, &["fetch", &own.out])).refuses(&["trusted-users", carol.cache_key()]);

    drop(other);
    net.store("laptop").install(&user, &words.out).ok();
}

#[test]
fn a_fetch_through_a_daemon_goes_on_when_another_process_adds_a_part_of_the_closure() {
    let net = net();
    let (user, [builder]) = net.cluster();
    user.quorum(1);
    let carol = net.node("carol").nix(NixVersion::Reference).init();
    carol.store.configure(&format!("trusted-public-keys = {}", carol.cache_key()));
    carol.trust(builder.key());
    carol.quorum(1);
    carol.peer(builder.address());
    let _processes = start_behind_daemon(&net, &carol);
    let (package, source) = package_with_a_source(&net, &user.store);
    user.submit(&package).ok();
    carol.await_status(&package.out, "accepted");

    overtake(&mut unprivileged(&net, &carol, &["fetch", &package.out]), &source, &user.store, &carol.store)
        .ok();
    assert_eq!(carol.store.nar(&package.out), builder.store.nar(&package.out));
}

/// The daemon and the node. Only the daemon may write the store.
fn start_behind_daemon(net: &Net, node: &Node) -> [Running; 2] {
    let (folder, socket) = (node.store.folder(), net.path().join("daemon.sock"));
    node.store.configure("trusted-users =\nsandbox = true");
    let as_root = net.path().metadata().unwrap().uid() == 0;
    let mut daemon = if as_root { daemon_with_a_build_user(node) } else { node.store.command("nix-daemon") };
    daemon.env("NIX_STATE_DIR", folder.join("state"));
    let daemon =
        Running::start(daemon.env("NIX_REMOTE", node.store.uri()).env("NIX_DAEMON_SOCKET_PATH", &socket));
    wait_until("the daemon listens", || socket.exists());
    node.set("nix.store", format!("unix://{}?root={}", socket.display(), node.store.uri()));

    if as_root {
        // Root's build folder may be closed to others.
        crate::install_program(env!("CARGO_BIN_EXE_attest").as_ref(), &net.path().join("attest"));
        fs::set_permissions(net.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let own = folder.join("nobody");
        fs::create_dir(&own).unwrap();
        run(Command::new("chown").args(["-R", &format!("{NOBODY}:{NOBODY}")]).arg(node.home()).arg(&own))
            .ok();
    }
    let mut process = Running::start(&mut unprivileged(net, node, &["node"]));
    wait_until("the node is healthy", || {
        assert!(!process.has_ended(), "{}", process.stderr());
        node.is_healthy()
    });
    assert_ne!(fs::metadata(format!("/proc/{}", process.pid())).unwrap().uid(), 0);
    [process, daemon]
}

fn unprivileged(net: &Net, node: &Node, args: &[&str]) -> Command {
    if net.path().metadata().unwrap().uid() != 0 {
        return node.command(args);
    }
    let (mut command, own) = (node.store.command("setpriv"), node.store.folder().join("nobody"));
    command.args(["--reuid", NOBODY, "--regid", NOBODY, "--clear-groups"]).arg(net.path().join("attest"));
    command.arg("--home").arg(node.home()).args(args);
    command.envs(["HOME", "XDG_CACHE_HOME", "TMPDIR", "NIX_REMOTE"].map(|name| (name, &own)));
    command
}

/// The build user exists only in the daemon's own namespaces, which also hold all that Nix kills in
/// that user's name.
fn daemon_with_a_build_user(node: &Node) -> Command {
    let etc = node.store.folder().join("etc");
    let users = "root:x:0:0::/:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\nnixbld1:x:30001:30000::/:/bin/sh\n";
    fs::write(etc.join("passwd"), users).unwrap();
    fs::write(etc.join("group"), "root:x:0:\nnixbld:x:30000:nixbld1\n").unwrap();
    let script = "mount --bind etc/passwd /etc/passwd; mount --bind etc/group /etc/group
                  exec nix-daemon --option build-users-group nixbld";
    let mut command = node.store.command("unshare");
    command.args(["--mount-proc", "--pid", "--kill-child", "sh", "-ec", script]);
    command
}
