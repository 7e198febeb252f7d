//! On NixOS, `setup` prints the module's lines, and the module does the rest in one deploy.

use std::{fs, net::TcpListener};

use attest_testnet::{Ran, Running, machine::Machine, run, wait_until};
use serde_json::Value;

use crate::{fixtures::nodes::checkout, net};

const HOME: &str = "/var/lib/attest";

#[test]
fn the_lines_that_setup_prints_make_the_node_nixs_only_substituter_in_one_deploy() {
    let net = net();
    let words = net.sample("words");
    let cache = net.cache("public-1", &[&words]);
    let key = cache.key();
    let machine = net.machine("laptop").boot();
    machine
        .configure(&format!("substituters = {} file:///tmp/mine\ntrusted-public-keys = {key}", cache.url()));
    machine.root(&format!("touch /etc/NIXOS; mkdir -p {HOME}")).ok();
    if machine.has_users() {
        machine.root(&format!("chown alice {HOME}")).ok();
    }
    let lines = machine.attest(&["setup", "--yes"]).ok().says("nothing was changed").prints(key).text();
    machine.user("test ! -e .local/share/attest").ok();

    let [http, peers] =
        [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap()).map(|it| it.local_addr().unwrap());
    let own = format!("settings.http.listen = \"{http}\"; port = {};", peers.port());
    let made = evaluate(&machine, &lines, &own);
    assert_eq!(made["environment"]["sessionVariables"]["ATTEST_HOME"], HOME);
    assert_eq!(made["systemd"]["services"]["attest"]["serviceConfig"]["User"], "alice");
    assert_eq!(made["systemd"]["services"]["attest-key"]["before"][0], "nix-daemon.service");
    activate(&machine, &made);
    let attest = |args: &str| machine.user(&format!("attest --home {HOME} {args}"));
    let id = attest("id --json").ok().json();
    assert_eq!(id["name"], "nixos");
    assert!(
        id["addresses"]
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it.as_str().unwrap().starts_with("/ip4/127.0.0.1/"))
    );

    let nix = &made["nix"];
    let forced = &nix["settings"]["substituters"]["forced"];
    assert_eq!(*forced, serde_json::json!([format!("http://{http}"), "file:///tmp/mine"]));
    assert_eq!(nix["settings"]["fallback"], true);
    machine.configure(&format!("substituters = http://{http}\n{}", text(&nix["extraOptions"])));
    let _node = Running::start(machine.command("attest").args(["--home", HOME, "node"]));
    wait_until("the node runs", || attest("status").code == Some(0));
    machine.install(&words.out).ok().says(&format!("from 'http://{http}'"));

    // A later deploy replaces the caches, and keeps what the user has chosen.
    machine.user(&format!("sed -i 's/\"serve\"/\"refuse\"/' {HOME}/policy.toml")).ok();
    activate(&machine, &evaluate(&machine, &lines, &format!("{own} caches = [ ];")));
    let trust = attest("trust show --json").ok().json();
    assert!(trust["caches"] == serde_json::json!([]) && trust["serves_unconfirmed"] == false, "{trust}");
    activate(&machine, &evaluate(&machine, &lines, &format!("{own} policy.quorum = 3;")));
    let trust = attest("trust show --json").ok().json();
    assert!(trust["signers"][0]["key"] == id["public_key"] && trust["caches"][0]["key"] == key, "{trust}");
    assert!(text(&trust["rules"][0]["rule"]).starts_with('3'), "{trust}");

    machine.user(&format!("echo 'sandbox = false' >> {HOME}/cache-key.pub")).ok();
    give_key(&machine, &made).exits(1).says("not one public key");
    machine.root("! grep sandbox /run/attest-nix.conf").ok();
}

/// What the module makes of the printed lines with some more, on a host without a name.
fn evaluate(machine: &Machine, lines: &str, more: &str) -> Value {
    for (from, to) in
        [("packaging/module.nix", "module.nix"), ("attest-cli/tests/e2e/fixtures/module.nix", "nixos.nix")]
    {
        fs::copy(checkout(from), machine.real("/tmp").join(to)).unwrap();
    }
    let chosen = format!("let attest = null; in {{ {lines} }}.services.attest // {{ {more} }}");
    let expression =
        format!("import /tmp/nixos.nix {{ path = /tmp/module.nix; hostName = \"\"; chosen = {chosen}; }}");
    let flags = ["--eval", "--strict", "--json", "--read-write-mode", "--expr", &expression];
    run(machine.command("nix-instantiate").args(flags)).ok().json()
}

/// Runs the module's scripts in systemd's order.
fn activate(machine: &Machine, made: &Value) {
    let services = &made["systemd"]["services"];
    let as_user = |script| run(machine.command("bash").args(["-ec", text(script)]));
    as_user(&services["attest-key"]["script"]).ok();
    give_key(machine, made).ok();
    as_user(&services["attest"]["preStart"]).ok();
}

fn give_key(machine: &Machine, made: &Value) -> Ran {
    let script = text(&made["systemd"]["services"]["attest-key"]["serviceConfig"]["ExecStartPost"]);
    run(machine.root_command("bash").arg(script.strip_prefix('+').unwrap()))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}
