//! The packaged service, and what the machine's users may do with it.

use std::fs;

use attest_testnet::{Net, Ran, machine::Machine, wait_until};

use crate::{
    fixtures::{flakes::Flake, nodes::checkout},
    net,
};

/// Runs a script as bob, who is in no group and so cannot even reach Nix's daemon.
fn bob(machine: &Machine, script: &str) -> Ran {
    machine.root(&format!(
        "cd /tmp; HOME=/home/bob setpriv --reuid 1001 --regid 1001 --init-groups sh -ec '{script}'"
    ))
}

/// Follows the manual on a machine without a name, whose daemon has yet to be started by its socket.
fn with_the_service(net: &Net) -> Option<Machine> {
    let machine = net.machine("laptop").systemd().own_network().boot();
    if !machine.has_systemd() {
        return None;
    }
    fs::create_dir(machine.real("/tmp/packaging")).unwrap();
    for file in ["attest.service", "attest.sysusers", "builder.conf"] {
        fs::copy(checkout("packaging").join(file), machine.real("/tmp/packaging").join(file)).unwrap();
    }
    machine.root("echo bob:x:1001:1001::/home/bob:/bin/sh >> /etc/passwd; install -d -o bob /home/bob").ok();
    machine.root("echo > /proc/sys/kernel/hostname; systemctl stop nix-daemon.service").ok();
    let manual = fs::read_to_string(checkout("docs/service.md")).unwrap();
    let steps = manual.split("```sh\n").skip(1).take(2).map(|block| block.split("```").next().unwrap());
    let steps = steps.flat_map(str::lines).filter(|line| !line.contains("target/release"));
    machine.root(&format!("cd /tmp\n{}", Vec::from_iter(steps).join("\n"))).ok();
    Some(machine)
}

#[test]
fn the_packaged_unit_serves_the_machines_users_each_as_far_as_they_may() {
    let net = net();
    let Some(machine) = with_the_service(&net) else {
        return eprintln!("note: only root can run systemd with several users");
    };
    let id = bob(&machine, "attest id --json").ok().json();
    assert_eq!(id["name"], "my-machine");
    machine.root(&format!("attest trust add {}; attest trust quorum 1", id["public_key"])).ok();

    // A member's project is closed to the service's user.
    let flake = Flake::new(&net, "repo", "");
    machine
        .root(&format!("cp -r {} /home/alice/project; chown -R alice /home/alice/project", flake.folder))
        .ok();
    machine.user("cd project; attest submit .#hello --wait --timeout 100s").ok().says("not attested");
    let out = machine.user("attest query ./project#hello --json").ok().json()["results"][0]["out"].take();
    let out = out.as_str().unwrap();
    machine
        .user(&format!("attest fetch ./project#hello; attest search ./project world; attest audit {out}"))
        .ok()
        .prints("Greets");
    machine.user("attest doctor").ok().prints("Nix has installed a test path");

    // A rebuild in the service's private store, whose result only the node has, installs through the daemon.
    let differing = net.sample("unreproducible");
    machine.build(&differing).ok();
    machine.attest(&["submit", "--wait", &differing.drv]).ok();
    machine.root(&format!("attest gc --older-than 0s; nix-store --delete {}", differing.out)).ok();
    machine.install(&differing.out).ok().says("from 'http://127.0.0.1:7340'");

    bob(&machine, &format!("attest query {out}; attest audit {out}; attest status; attest trust show"))
        .ok()
        .prints("accepted");
    bob(&machine, &format!("attest submit {}", differing.drv)).refuses(&["group `attest`"]);
    bob(&machine, "attest doctor").exits(1).prints("nix-users");
    for command in [
        "trust quorum 2",
        "key rotate",
        "mirror add http://127.0.0.1:9",
        "db verify",
        &format!("retract {out}"),
        "node --home /var/lib/attest",
    ] {
        machine.user(&format!("attest {command}")).refuses(&["owner", "sudo"]);
    }
    machine.user("cat /var/lib/attest/keys/signing.key").fails();

    let words = net.sample("words").target().join(" ");
    let as_root = format!(
        "attest submit --wait {words}; attest fetch {words}; attest build {words}; attest check --attest --include-private {words}
        attest mirror add http://me:secret@127.0.0.1:9; attest allow {key}; attest key rotate; attest hook --install
        attest cache set-budget nar 1GiB; systemctl stop attest; DRV_PATH={drv} attest hook; attest db verify; attest gc",
        key = id["public_key"],
        drv = differing.drv
    );
    machine.root(&as_root).ok();
    machine.root("attest node --home /var/lib/attest & until attest status; do kill -0 $!; sleep 0.1; done; kill $!; wait $!").ok();
    assert_eq!(machine.root("find /var/lib/attest /var/cache/attest ! -user attest").ok().text(), "");
    bob(&machine, "attest status").refuses(&["systemctl start attest"]);
    machine.root("systemctl start attest").ok();
    wait_until("it answers again", || bob(&machine, &format!("attest query {out}")).code == Some(0));
}
