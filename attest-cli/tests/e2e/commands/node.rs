//! What systemd, NixOS and packagers rely on.

use std::{
    fs,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    process::Command,
    time::Duration,
};

use attest_testnet::{Claim, MockPeer, Running, run, wait_until};
use serde_json::Value;

use crate::{
    easy_user,
    fixtures::nodes::{checkout, own_entries},
    net, signal,
};

#[test]
fn a_node_tells_systemd_when_it_is_ready_reloads_and_stops_and_logs_json() {
    let net = net();
    let (user, address) = (net.node("user").init(), net.path().join("notify"));
    let systemd = UnixDatagram::bind(&address).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let hear = |word: &str| {
        let mut bytes = [0; 2048];
        let length = systemd.recv(&mut bytes).unwrap();
        let heard = String::from_utf8_lossy(&bytes[..length]).into_owned();
        assert!(heard.contains(word), "{heard}");
    };
    let node = Running::start(user.command(&["node", "--log-format", "json"]).env("NOTIFY_SOCKET", &address));
    hear("READY=1");
    assert!(user.is_healthy());

    user.replace_policy("quorom = 1\n");
    signal("HUP", node.pid());
    hear("RELOADING=1");
    hear("did you mean `quorum`");
    signal("TERM", node.pid());
    hear("STOPPING=1");
    let ended = node.finish();
    let lines: Vec<Value> =
        ended.ok().stderr.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["level"] == "INFO" && line["problems"] == 1));
}

#[test]
fn a_node_that_must_index_its_logs_is_ready_first_also_on_an_abstract_socket() {
    let mut user = easy_user(&net(), "user");
    let claims: Vec<_> = (0..20_000).map(|index| Claim::new(&format!("tool-{index}"), b"")).collect();
    MockPeer::vouching("signer", &user, &Vec::from_iter(&claims));
    user.stop();
    // As a release with another layout would have left it.
    let database = fjall::Database::builder(user.home().join("data/db")).open().unwrap();
    database.keyspace("meta", Default::default).unwrap().insert("index", [0]).unwrap();
    drop(database);

    let name = user.home().display().to_string();
    let systemd = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let _node = Running::start(user.command(&["node"]).env("NOTIFY_SOCKET", format!("@{name}")));
    let mut heard = std::iter::repeat_with(|| {
        let mut bytes = [0; 2048];
        let length = systemd.recv(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes[..length]).into_owned()
    });
    assert!(heard.next().unwrap().starts_with("READY=1\nSTATUS=indexing the stored logs"));
    assert_eq!(user.http("GET", "nix-cache-info").status, 200);
    user.attest(&["status"]).refuses(&["indexing the stored logs"]);
    heard.find(|message| message == "READY=1\nSTATUS=\n");
    assert!(user.narinfo(&claims[19_999].out).is_some());
}

#[test]
fn a_signing_key_from_a_file_is_used_and_waits_for_its_log_as_after_a_restore() {
    let net = net();
    let (user, [mut old]) = net.cluster();
    user.quorum(1);
    user.submit(&net.sample("words")).ok();
    old.stop();
    let mut new = net.node("new").builder().init();
    new.set("keys.signing", old.home().join("keys/signing.key").to_str().unwrap());
    new.set("limits.restore_wait", "1s");
    new.reload_id();
    assert_eq!(new.key(), old.key());
    new.start();
    new.attest(&["status"]).ok().prints("not signing yet");

    user.employ(&new);
    user.submit(&net.sample("self")).ok();
    let signer = &user.attest(&["status", "--json"]).ok().json()["signers"][0];
    assert!(signer["convicted"] == false && signer["entries"].as_u64() >= Some(2), "{signer}");
    new.attest(&["key", "rotate"]).refuses(&["keys.signing"]);
}

#[test]
fn a_backup_of_the_settings_and_keys_alone_brings_a_signer_back_with_its_log() {
    let net = net();
    let (user, [mut alice]) = net.cluster();
    user.quorum(1);
    user.submit(&net.sample("words")).ok();
    let docs = fs::read_to_string(checkout("docs/operating.md")).unwrap();
    let [backup, restore] =
        ["tar -c", "tar -x"].map(|start| docs.lines().find(|line| line.contains(start)).unwrap());
    let follow = |line| {
        run(Command::new("sh").args(["-ec", line]).current_dir(net.path()).env("ATTEST_HOME", alice.home()))
    };
    alice.set("limits.restore_wait", "1s");
    follow(backup).ok();
    let home = alice.home().to_owned();
    let restore =
        || run(Command::new("sh").args(["-ec", restore]).current_dir(net.path()).env("ATTEST_HOME", &home));
    alice.kill();
    fs::remove_dir_all(&home).unwrap();
    restore().ok();

    alice.start();
    user.submit(&net.sample("self")).ok();
    wait_until("it holds its whole log", || own_entries(&alice) >= 2);
    assert_eq!(user.attest(&["status", "--json"]).ok().json()["signers"][0]["convicted"], false);
}

#[test]
fn systemd_accepts_the_unit_with_and_without_the_builders_drop_in() {
    let net = net();
    let unit = net.path().join("attest.service");
    let text = fs::read_to_string(checkout("packaging/attest.service")).unwrap();
    fs::write(&unit, text.replace("/usr/local/bin/attest", env!("CARGO_BIN_EXE_attest"))).unwrap();
    let verify = || {
        let ran = run(Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(&unit));
        // A setting that it does not know is only a warning.
        assert!(!ran.ok().stderr.contains("attest.service"), "{ran}");
    };
    verify();
    fs::create_dir(unit.with_extension("service.d")).unwrap();
    fs::copy(checkout("packaging/builder.conf"), net.path().join("attest.service.d/builder.conf")).unwrap();
    verify();
}

#[test]
fn the_nixos_module_writes_settings_that_attest_reads_and_is_hardened_as_the_unit_is() {
    let net = net();
    let (user, fixture) = (net.node("user").init(), checkout("attest-cli/tests/e2e/fixtures/module.nix"));
    let mut evaluate = user.store.command("nix-instantiate");
    let made = run(evaluate.args(["--eval", "--strict", "--json", "--arg", "asFiles", "false"]).arg(fixture))
        .ok()
        .json();
    let service = &made["systemd"]["services"]["attest"];
    let config = service["preStart"].as_str().unwrap().split("<<").nth(1).unwrap();
    fs::write(user.home().join("config.toml"), config).unwrap();
    user.attest(&["id"]).ok().prints("/udp/7341/quic-v1");

    assert_eq!(made["nix"]["settings"]["fallback"], true);

    let unit = fs::read_to_string(checkout("packaging/attest.service")).unwrap();
    let hardening = unit.split("StateDirectory=").nth(1).unwrap().split("[Install]").next().unwrap();
    for (name, value) in hardening.lines().filter_map(|line| line.split_once('=')) {
        let set = &service["serviceConfig"][name];
        assert!(*set == value || (*set == true && value == "yes"), "{name} is {set}");
    }
    for file in ["flake.nix", "packaging/package.nix"] {
        run(user.store.command("nix-instantiate").arg("--parse").arg(checkout(file))).ok();
    }
}

#[test]
fn completions_and_man_pages_come_from_the_command_line_itself() {
    let net = net();
    let (script, pages) = (net.path().join("attest.bash"), net.path().join("man1"));
    fs::write(&script, &net.attest(&["completions", "bash"]).ok().stdout).unwrap();
    let complete =
        r#". "$0"; COMP_WORDS=(attest doc); COMP_CWORD=1; _attest attest doc attest; echo "$COMPREPLY""#;
    assert_eq!(run(Command::new("bash").args(["-c", complete]).arg(&script)).ok().text(), "doctor");

    net.attest(&["man", pages.to_str().unwrap()]).ok();
    assert!(fs::read_to_string(pages.join("attest-jobs-cancel.1")).unwrap().contains(r"\-\-all"));
}
