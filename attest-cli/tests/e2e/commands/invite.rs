//! From an empty home to an install, with an invite.

use std::{fs, path::PathBuf, process::Command};

use attest_testnet::{Namespace, Net, Node, Running, run, wait_until};

use crate::{fixtures::nodes::checkout, net};

#[test]
fn the_manual_takes_a_user_from_an_empty_home_to_an_install_in_at_most_four_commands() {
    let manual = fs::read_to_string(checkout("docs/operating.md")).unwrap();
    let block = manual.split("## Invites").nth(1).and_then(|rest| rest.split("```").nth(1)).unwrap();
    let lines = block.lines().filter(|line| line.starts_with("attest "));
    let commands: Vec<Vec<&str>> = lines
        .map(|line| line.split(['#', '&']).next().unwrap().split_whitespace().skip(1).collect())
        .collect();
    assert!((1..=4).contains(&commands.len()), "{commands:?}");

    // The manual's commands listen on every interface, so they get a network of their own.
    let (net, switch) = (net(), Namespace::switch());
    let hosts = [1, 2, 3].map(|number| switch.host(number));
    let mut alice = net.node("alice").builder().inside(&hosts[0]).init();
    let mut bob = net.node("bob").builder().inside(&hosts[1]).init();
    alice.trust(alice.key());
    alice.employ(&bob);
    [&mut alice, &mut bob].into_iter().for_each(Node::start);
    let words = net.sample("words");
    alice.submit(&words).ok();

    let laptop = net.store("laptop");
    let machine = laptop.command("true");
    let environment =
        machine.get_envs().map(|(name, value)| format!("'{}={}'", name.display(), value.unwrap().display()));
    let on_laptop = format!(
        "cd '{}'; unshare --map-user=1000 --map-group=1000 env -i {}",
        laptop.folder().display(),
        environment.collect::<Vec<_>>().join(" ")
    );
    let attest = format!("{on_laptop} {}", env!("CARGO_BIN_EXE_attest"));
    let mut node = None;
    for words in commands {
        let line = format!("{attest} {}", words.join(" "));
        match words[..] {
            ["init", ..] => laptop.configure(&hosts[2].shell(&line).ok().stdout),
            ["join", file, ..] => {
                fs::write(laptop.folder().join(file), &alice.attest(&["invite"]).ok().stdout).unwrap();
                let yes = if words.contains(&"--yes") { "" } else { "--yes" };
                hosts[2].shell(&format!("{line} {yes}")).ok().prints(alice.key()).prints(bob.key());
            }
            ["node", ..] => node = Some(Background::start(&hosts[2], &line, laptop.folder().join("pid"))),
            _ => drop(hosts[2].shell(&line).ok()),
        }
    }
    wait_until("the user has the verdict", || {
        hosts[2].shell(&format!("{attest} query {}", words.out)).code == Some(0)
    });
    let install =
        format!("{on_laptop} nix-store --store {} --realise {} --max-jobs 0", laptop.uri(), words.out);
    hosts[2].shell(&install).ok();
    assert_eq!(laptop.nar(&words.out), alice.store.nar(&words.out));
    hosts[2].shell(&format!("{attest} doctor")).ok();
    drop(node);
}

#[test]
fn join_shows_whom_one_would_trust_and_changes_nothing_without_a_yes() {
    let net = net();
    let (user, invite, [alice, bob]) = invited(&net);
    let before = fs::read(user.home().join("policy.toml")).unwrap();
    let asked = user.attest(&["join", &invite]);
    asked
        .exits(1)
        .prints(alice.key())
        .prints(bob.key())
        .prints(alice.address())
        .prints("2 of (alice, bob)")
        .says("--yes");

    // `script` gives it a terminal.
    let answer = |answer: &str| {
        let join = format!("{} --home {} join {invite}", env!("CARGO_BIN_EXE_attest"), user.home().display());
        run(Command::new("sh").args(["-c", &format!("echo {answer} | script -qec '{join}' /dev/null")]))
    };
    answer("n").exits(1).says("Join? [y/N]").says("nothing was changed");
    assert_eq!(fs::read(user.home().join("policy.toml")).unwrap(), before);
    answer("y").ok();
    user.attest(&["trust", "show"]).ok().prints("2 of (alice, bob)");
    user.attest(&["join", &invite]).ok().says("already has all");
}

#[test]
fn an_invite_neither_lowers_a_quorum_nor_quietly_takes_a_trusted_operators_vote() {
    let net = net();
    let (user, invite, [alice, _]) = invited(&net);
    let friend = net.node("friend").init();
    user.attest(&["trust", "add", friend.key(), "--operator", "bob"]).ok();
    user.attest(&["trust", "add", alice.key(), "--operator", "work"]).ok();
    fs::write(&invite, &alice.attest(&["invite", "--quorum", "1"]).ok().stdout).unwrap();

    user.attest(&["join", &invite, "--yes"]).ok().prints("NEW key").prints("lower quorum of 1 is not taken");
    user.attest(&["trust", "show"]).ok().prints("2 of (bob, work)");
}

#[test]
fn a_bad_invite_is_refused_whole_with_its_cause() {
    let net = net();
    let (user, invite, _) = invited(&net);
    let good = fs::read_to_string(&invite).unwrap();
    for (from, to, cause) in [
        ("quorum", "quorom", "did you mean `quorum`"),
        ("version = 1", "version = 2", "upgrade attest"),
        ("/tcp/", "/sctp/", "multiaddr"),
        ("operator = \"bob\"", "operator = \"b\\u001b[2Job\"", "plain text"),
    ] {
        fs::write(&invite, good.replace(from, to)).unwrap();
        user.attest(&["join", &invite, "--yes"]).refuses(&[cause]);
    }
    user.attest(&["trust", "show"]).ok().prints("none");
    user.attest(&["invite"]).refuses(&["trusts nobody"]);
}

/// A new home, and the path of an invite from two builders. Nothing runs.
pub(super) fn invited(net: &Net) -> (Node, String, [Node; 2]) {
    let [alice, bob] = ["alice", "bob"].map(|name| net.node(name).builder().init());
    alice.trust(bob.key());
    let invite = net.path().join("invite.toml");
    fs::write(&invite, &alice.attest(&["invite"]).ok().stdout).unwrap();
    (net.node("user").init(), invite.display().to_string(), [alice, bob])
}

/// A command that a namespace's shell left running, and that ends when this is dropped.
struct Background(PathBuf);

impl Background {
    fn start(host: &Namespace, line: &str, pid_file: PathBuf) -> Self {
        host.shell(&format!("{line} & echo $! > '{}'", pid_file.display())).ok();
        Self(pid_file)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let kill = format!("kill -KILL $(cat '{}')", self.0.display());
        drop(Running::start(Command::new("sh").args(["-c", &kill])).finish());
    }
}
