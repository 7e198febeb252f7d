//! The tests' own machine is what it claims to be.

use crate::net;

#[test]
fn a_machines_user_builds_in_the_sandbox_through_a_daemon_that_does_not_trust_them() {
    let net = net();
    let hello = net.sample("hello");
    for machine in [net.machine("plain").boot(), net.machine("full").systemd().sudo().boot()] {
        machine
            .user("nix --version; id -un; nix store info")
            .ok()
            .prints("2.34")
            .prints("alice")
            .says("Trusted: 0");
        machine.build(&hello).ok();
        machine.user(&format!("{}/bin/hello", hello.out)).ok();
        machine.configure("max-jobs = 0");
        machine.user("nix config show max-jobs").ok().prints("0");
        machine.attest(&["init", "--name", "alice"]).ok();
        if machine.has_users() {
            machine.user("touch /nix/store/mine").fails();
        }
        if machine.has_systemd() {
            machine.user("sudo systemctl is-active nix-daemon").ok();
        }
    }
}
