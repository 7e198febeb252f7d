//! The README and the guide, command by command, on machines of a private network.

use std::{collections::HashMap, fs};

use attest_testnet::{Namespace, Net, Running, Terminal, machine::Machine, wait_until};

use crate::{
    fixtures::{flakes::Flake, nodes::checkout},
    net,
};

const NAMES: [&str; 4] = ["laptop", "desktop", "server", "friend"];

/// Machines with Nix and attest, a public cache, and a laptop that has installed a system from that.
struct World {
    machines: HashMap<&'static str, Machine>,
    /// The last pairing code of each, by what the manual calls it.
    codes: HashMap<String, String>,
    _cache: Running,
    _network: Vec<Namespace>,
}

impl World {
    fn new(net: &Net, names: &[&'static str]) -> Self {
        let system = net.define(r#"mk "small-system" { } "echo ${words} > $out""#);
        let (cache, nixpkgs, switch) =
            (net.cache("cache-1", &[&system]), Flake::new(net, "nixpkgs", ""), Namespace::switch());
        let (mut network, file) = (vec![switch.host(100)], cache.narinfo_file(&system.out));
        let server = Running::start(
            network[0]
                .command()
                .args(["busybox", "httpd", "-f", "-p", "192.0.2.100:8080", "-h"])
                .arg(file.parent().unwrap()),
        );
        let mut machines = HashMap::new();
        for (number, name) in (1..).zip(names) {
            network.push(switch.host(number));
            let machine = net.machine(name).sudo().on(&network[usize::from(number)]).boot();
            machine.configure(&cache.settings().replace(cache.url(), "http://192.0.2.100:8080"));
            machine
                .user(&format!(
                    "cp -r {} nixpkgs; nix registry add nixpkgs git+file://$PWD/nixpkgs",
                    nixpkgs.folder
                ))
                .ok();
            machines.insert(*name, machine);
        }
        let laptop = &machines["laptop"];
        laptop.user(&format!("nix-instantiate {} -A {}", system.file, system.attribute)).ok();
        laptop.install(&system.out).ok();
        laptop.root(&format!("ln -s {} /run/current-system", system.out)).ok();
        network.push(switch);
        Self { machines, codes: HashMap::new(), _cache: server, _network: network }
    }

    /// Runs a command on a terminal, says yes to it, and returns the screen.
    fn follow(&mut self, name: &str, written: &str) -> String {
        let line = self.codes.iter().fold(written.to_owned(), |line, (word, code)| line.replace(word, code));
        let machine = &self.machines[name];
        let (mut terminal, mut answered) =
            (Terminal::start(machine.command("sh").args(["-c", &line]), 120), 0);
        wait_until(&format!("`{written}` ends"), || {
            let screen = terminal.screen();
            let asked = screen.matches("[y/N]").count() + screen.matches("[caches]").count();
            if std::mem::replace(&mut answered, asked) < asked {
                terminal.type_in(if screen.ends_with("[y/N]") { "y\n" } else { "\n" });
            }
            terminal.has_ended()
        });
        let (exit, screen) = terminal.finish();
        println!("{name}$ {written}\n{screen}");
        // A dry run leaves every path undecided, and one vote is no quorum for the friend.
        let is_undecided =
            written.ends_with("--dry-run") || (name == "friend" && written.starts_with("attest query"));
        assert_eq!(exit, Some(if is_undecided { 3 } else { 0 }), "{name}$ {written}");
        if screen.contains("Restart the Nix daemon") {
            machine.restart_daemon();
        }
        if let Some(code) = screen.lines().find_map(|line| line.strip_prefix("attest join ")) {
            self.codes.insert(format!("{}-CODE", name.to_uppercase()), code.to_owned());
        }
        if let Some((_, file)) = written.split_once(" > ") {
            let [from, to] =
                [name, "friend"].map(|it| self.machines[it].real(&format!("/home/alice/{file}")));
            fs::copy(from, to).unwrap();
        }
        screen
    }
}

/// Each command of a page that has a machine's prompt, with that machine.
fn commands(page: &str) -> Vec<(&'static str, String)> {
    let text = fs::read_to_string(checkout(page)).unwrap();
    let prompted =
        text.lines().filter_map(|line| line.split_once("$ ").filter(|(name, _)| !name.contains(' ')));
    prompted.map(|(name, line)| (*NAMES.iter().find(|it| **it == name).unwrap(), line.to_owned())).collect()
}

#[test]
fn the_readme_checks_a_system_and_pairs_three_machines_in_six_commands_and_two_pastes() {
    let (net, commands) = (net(), commands("README.md"));
    let joined = commands.iter().position(|(_, line)| line.starts_with("attest join")).unwrap();
    assert_eq!((commands[0].1.as_str(), commands[1..=joined].len()), ("attest check /run/current-system", 6));
    assert_eq!(commands.iter().map(|(_, line)| line.matches("-CODE").count()).sum::<usize>(), 2);
    let mut world = World::new(&net, &NAMES[..3]);
    let screens = Vec::from_iter(commands.iter().map(|(name, line)| world.follow(name, line)));
    assert!(screens[0].contains("2  reproduced"));
    let last = screens.last().unwrap();
    assert!(
        last.contains("quorum met: 3 of (caches, desktop, laptop, server)")
            && last.contains("has the accepted bytes")
    );
}

#[test]
fn the_guide_leads_from_one_system_to_building_for_a_friend() {
    let net = net();
    let (mut world, mut shown) = (World::new(&net, &NAMES), String::new());
    for (name, line) in commands("docs/guide.md") {
        // Votes take a moment to reach a node that has just joined.
        if name == "friend" && line.starts_with("attest query") {
            wait_until("the friend has the vote", || {
                world.machines[name].user(&line).stdout.contains("✓ server")
            });
        }
        shown += &world.follow(name, &line);
    }
    for words in [
        "Signed 2 new builds",
        "quorum met: 2 of",
        "quorum met: 3 of",
        "server now takes builds",
        "friend may no longer",
    ] {
        assert!(shown.contains(words), "{words}");
    }
}
