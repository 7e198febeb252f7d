//! One-time codes, by which a builder allows a joiner.

use std::fs;

use attest_protocol::wire::{Ask, Reply};
use attest_testnet::{MockPeer, Node, Terminal, wait_until};
use serde_json::json;

use crate::{fixtures::nodes::await_peer, net};

fn code(builder: &Node, flags: &[&str]) -> String {
    let printed = builder.attest(&[&["invite", "--pair"], flags].concat()).ok().text();
    printed.strip_prefix("attest join ").unwrap().to_owned()
}

fn allowed(builder: &Node) -> Vec<String> {
    let listed = builder.attest(&["allow", "list", "--json"]).ok().json();
    listed["allowed"].as_array().unwrap().iter().map(|it| it["key"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_code_allows_one_key_and_only_after_its_user_has_agreed() {
    let net = net();
    let mut builder = net.node("alice").builder().init();
    let [mut user, mut late] = ["user", "late"].map(|name| net.node(name).init());
    [&mut builder, &mut user, &mut late].into_iter().for_each(Node::start);
    let (withdrawn, _) =
        (code(&builder, &[]), builder.attest(&["invite", "--withdraw"]).ok().says("1 pairing code").clone());
    let code = code(&builder, &[]);
    let guesser = MockPeer::start("guesser");
    guesser.connect(&builder);
    assert!(matches!(guesser.ask(&builder, &Ask::Pair([0; 16]))[..], [Reply::Refused(_)]));
    user.attest(&["join", &code]).exits(1).prints(builder.key()).says("--yes");
    builder.attest(&["join", &code, "--yes"]).refuses(&["own pairing code"]);
    assert_eq!(allowed(&builder), [""; 0]);

    // As a mail would break it, and pasted on a terminal, which then has to ask too.
    let broken = Vec::from_iter(code.as_bytes().chunks(60).map(String::from_utf8_lossy)).join("\n");
    let mut terminal = Terminal::start(&user.command(&["join", "-"]), 100);
    terminal.await_screen("the request to paste", |screen| screen.contains("Paste"));
    terminal.type_in(&format!("Hello, run attest join {broken}\nand tell me.\n\x04"));
    terminal.await_screen("the question", |screen| screen.ends_with("[y/N]"));
    terminal.type_in("y\n");
    let (exit, screen) = terminal.finish();
    assert!(exit == Some(0) && screen.contains("alice now takes builds from this node"), "{screen}");
    user.quorum(1);
    user.submit(&net.sample("words")).ok();

    for used in [&code, &withdrawn] {
        late.attest(&["join", used, "--yes"]).exits(1).says(&format!("attest allow {}", late.key()));
    }
    user.attest(&["join", &code]).ok().says("now takes builds");
    assert_eq!(allowed(&builder), [user.key()]);
    late.await_problem("alice did not take its pairing code");
}

#[test]
fn a_code_waits_for_both_nodes_and_is_shown_to_nobody_else() {
    let net = net();
    let (mut builder, mut user) = (net.node("alice").builder().init(), net.node("user").init());
    user.attest(&["join", &code(&builder, &[]), "--yes"]).ok().says("attest node");
    // A builder that cannot read its codes tells a stranger nothing of that, and is asked again.
    let file = builder.home().join("keys/pairing.toml");
    let codes = fs::read(&file).unwrap();
    fs::write(&file, "broken").unwrap();
    user.start();
    let impostor = MockPeer::start("not-alice");
    impostor.pose_as_builder();
    impostor.connect(&user);
    await_peer(&user, "not-alice");
    builder.start();
    wait_until("the user has tried", || builder.log().contains("cannot take a pairing code"));
    impostor.connect(&builder);
    let answer = impostor.ask(&builder, &Ask::Pair([0; 16]));
    assert!(matches!(&answer[..], [Reply::Refused(reason)] if !reason.contains("toml")), "{answer:?}");
    fs::write(&file, codes).unwrap();
    wait_until("the user is allowed", || allowed(&builder) == [user.key()]);
    assert!(!impostor.asks().iter().any(|ask| matches!(ask, Ask::Pair(_))));
    assert_eq!(builder.attest(&["allow", "list", "--json"]).json()["unused_codes"], 0);
}

#[test]
fn commands_add_peers_and_allowed_keys_where_nix_generates_the_config() {
    let net = net();
    let (machine, other) = (net.machine("nixos").boot(), net.node("other").builder().init());
    machine
        .user(
            "attest init --name nixos --builder --http 127.0.0.1:0 --listen /ip4/127.0.0.1/tcp/0
             attest peer add 127.0.0.9; cd .local/share/attest; ln -sf $(nix-store --add config.toml) config.toml",
        )
        .ok();
    let host = code(&other, &["--host", "127.0.0.8:1"]);
    machine.user(&format!("attest join --yes {host}; attest allow {}", other.key())).ok();
    let peers = || machine.attest(&["peer", "list"]).ok().text();
    assert!(peers().starts_with("/ip4/127.0.0.9/tcp/7341\n/ip4/127.0.0.8/tcp/1/p2p/"), "{}", peers());
    machine.attest(&["allow", "list"]).ok().prints(other.key());
    machine.user("attest peer add 127.0.0.9").ok();
    machine.attest(&["peer", "remove", "127.0.0.9"]).refuses(&["services.attest.settings"]);
    machine.user("attest peer remove 127.0.0.8; attest disallow other").ok();
    assert_eq!(peers(), "/ip4/127.0.0.9/tcp/7341");
    assert_eq!(machine.attest(&["allow", "list", "--json"]).json()["allowed"], json!([]));
    assert!(fs::exists(machine.real("/home/alice/.local/share/attest/added.toml")).unwrap());
}

#[test]
fn a_code_that_expires_unused_is_a_problem_and_no_success() {
    let net = net();
    let (builder, mut user) = (net.node("alice").builder().init(), net.node("user").init());
    user.attest(&["join", &code(&builder, &[]), "--yes"]).ok();
    let file = user.home().join("keys/pairing.toml");
    let mut codes: toml_edit::DocumentMut = fs::read_to_string(&file).unwrap().parse().unwrap();
    let expires = &mut codes["held"][0]["expires"];
    *expires = toml_edit::value(expires.as_integer().unwrap() - 25 * 3600);
    fs::write(file, codes.to_string()).unwrap();
    user.start();
    user.await_problem("expired before the two nodes met");
}

#[test]
fn a_key_that_both_files_list_is_taken_out_of_both() {
    let net = net();
    let (builder, key) = (net.node("alice").builder().init(), attest_testnet::MemoryLog::named("bob").key());
    builder.allow(&key);
    assert!(!builder.home().join("added.toml").exists());
    fs::write(builder.home().join("added.toml"), format!("[[allow]]\nkey = \"{key}\"\n")).unwrap();
    builder.attest(&["disallow", "bob"]).ok();
    assert_eq!(allowed(&builder), [""; 0]);
}
