//! `attest cas` against Nix 2.8's `nix store make-content-addressed`.

use std::{collections::BTreeSet, fs, io::Write};

use attest_protocol::nix::nar::{Event, Writer};
use attest_testnet::{Net, NixVersion, Store, made_up_path, run};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::net;

#[test]
fn cas_equals_what_nix_computes_for_the_samples() {
    let net = net();
    let store = net.store_with("store", NixVersion::Reference);
    let samples = ["hello", "lua", "lua.dev", "greeting", "words", "self", "script", "unreproducible"];
    let packages = samples.map(|name| net.sample(name));
    packages.iter().for_each(|package| store.build(package));
    assert_same_as_nix(&net, &store, &packages.map(|package| package.out));
}

#[test]
fn cas_equals_what_nix_computes_for_random_trees() {
    let net = net();
    let store = net.store_with("store", NixVersion::Reference);
    let mut paths: Vec<String> = Vec::new();
    for seed in 0..40 {
        let mut random = StdRng::seed_from_u64(seed);
        let path = made_up_path(&format!("tree-{seed}")).to_string();
        let count = random.random_range(0..4);
        let mut references: Vec<&str> =
            paths.choose_multiple(&mut random, count).map(String::as_str).collect();
        // A tree may also mention paths that are not registered as its references, itself included.
        let mut mentions = [&references[..], &[&path]].concat();
        mentions.extend(paths.choose(&mut random).map(String::as_str));
        references.extend(random.random_bool(0.7).then_some(path.as_str()));

        let mut tree = Tree { random, mentions, writer: Writer::new(Vec::new()).unwrap() };
        tree.node(0);
        store.import(&path, &tree.writer.finish().unwrap(), &references);
        paths.push(path);
    }
    assert_same_as_nix(&net, &store, &paths);
}

#[test]
fn cas_takes_under_64_mb_for_a_1_gb_output() {
    let net = net();
    let store = net.store("store");
    let large = net.define(r#"mk "large" { } "truncate -s 1G $out""#);
    store.build(&large);

    let mut command = store.command("time");
    command.args(["--format=%M", "--output=peak", env!("CARGO_BIN_EXE_attest")]);
    let cas = run(command.args(["cas", "--nix-store", &store.uri(), &large.out])).ok().text();

    let kilobytes: u64 = fs::read_to_string(store.folder().join("peak")).unwrap().trim().parse().unwrap();
    assert!(kilobytes * 1024 < 64_000_000, "it took {kilobytes} KiB");
    // Without references, `$cas` is the path of a source with the same NAR.
    let hash = store.nix_store(&["--query", "--hash", &large.out]).ok().text();
    let hash = hash.trim_start_matches("sha256:");
    assert_eq!(
        cas,
        store.nix_store(&["--print-fixed-path", "--recursive", "sha256", hash, "large"]).ok().text()
    );
}

#[test]
fn cas_needs_no_home_and_writes_nothing_to_the_store() {
    let net = net();
    let (store, greeting) = (net.store("store"), net.sample("greeting"));
    store.build(&greeting);
    let listing = || -> BTreeSet<_> {
        fs::read_dir(store.real("/nix/store")).unwrap().map(|entry| entry.unwrap().file_name()).collect()
    };
    let before = listing();

    let cas = net.attest(&["cas", "--nix-store", &store.uri(), &greeting.out]).ok().text();
    assert!(cas.ends_with("-greeting-1.0") && !store.has(&cas));
    assert_eq!(listing(), before);
}

fn assert_same_as_nix(net: &Net, store: &Store, paths: &[String]) {
    let ours = paths.iter().map(|path| net.attest(&["cas", "--nix-store", &store.uri(), path]).ok().text());
    let ours: Vec<_> = ours.collect();
    let mut args = vec!["store", "make-content-addressed", "--json"];
    args.extend(paths.iter().map(String::as_str));
    let rewrites = store.nix(&args).ok().json()["rewrites"].take();
    for (path, cas) in paths.iter().zip(ours) {
        assert_eq!(rewrites[path], cas, "for {path}");
    }
}

/// Writes a random tree that mentions store paths in files, link targets and names.
struct Tree<'a> {
    random: StdRng,
    mentions: Vec<&'a str>,
    writer: Writer<Vec<u8>>,
}

impl Tree<'_> {
    fn node(&mut self, depth: u32) {
        match self.random.random_range(0..10) + 3 * depth {
            0..7 => self.directory(depth),
            roll if roll % 4 == 0 => {
                let target = [self.mention(), self.name()].join(&b'/');
                self.event(Event::Symlink(target));
            }
            _ => self.file(),
        }
    }

    fn directory(&mut self, depth: u32) {
        self.event(Event::Directory);
        // Nix does not sort again after rewriting, so a name with a hash in it must stand alone.
        let names: BTreeSet<_> = match self.random.random_range(0..8) {
            7 => [self.mention().into_iter().filter(|byte| *byte != b'/').chain(*b"-x").collect()].into(),
            count => (0..count).map(|_| self.name()).collect(),
        };
        for name in names {
            self.event(Event::Entry(name));
            self.node(depth + 1);
        }
        self.event(Event::End);
    }

    fn file(&mut self) {
        let mut bytes = Vec::new();
        for _ in 0..self.random.random_range(0..6) {
            let gap = self.random.random_range(0..40);
            bytes.extend((0..gap).map(|_| self.random.random::<u8>()));
            bytes.extend(self.mention());
        }
        // Mentions back to back for this long lie across the edge of any read buffer.
        if self.random.random_bool(0.04) {
            while bytes.len() < 300_000 {
                bytes.extend(self.mention());
            }
        }
        let executable = self.random.random();
        self.event(Event::File { executable, size: bytes.len() as u64 });
        self.writer.write_all(&bytes).unwrap();
    }

    /// A whole path, its bare hash part, or a path that is cut short.
    fn mention(&mut self) -> Vec<u8> {
        let path = self.mentions.choose(&mut self.random).unwrap();
        match self.random.random_range(0..6) {
            0 => &path[11..43],
            1 => &path[..self.random.random_range(30..path.len())],
            _ => path,
        }
        .into()
    }

    /// Any bytes that a file may be named, which is seldom UTF-8.
    fn name(&mut self) -> Vec<u8> {
        let length = self.random.random_range(1..24);
        let name: Vec<u8> = (0..length).map(|_| self.random.random_range(1..=255)).collect();
        if name.contains(&b'/') || name == b"." || name == b".." { self.name() } else { name }
    }

    fn event(&mut self, event: Event) {
        self.writer.event(&event).unwrap();
    }
}
