//! Whatever happens to one file of a stopped home, the node serves nothing that it did not serve before.
//! It has the same verdicts or says what is wrong, and a peer heals it.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use attest_protocol::{
    encode,
    log::{Fork, Log},
    record::{Entry, Retraction, Revocation},
    wire::{News, log_topic},
};
use attest_testnet::{Claim, MemoryLog, MockPeer, Node, run, wait_for, wait_until};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::Value;

use crate::{easy_user, lone_builder, net};

/// For each kind of harm: a turn for each of a home's fifty files, and some more for its journal.
const TRIALS: usize = 64;

#[test]
fn a_damaged_byte_in_any_file_is_noticed() {
    harm_each_file_in_turn(Harm::Flip, TRIALS);
}

#[test]
fn a_damaged_header_in_any_file_is_noticed() {
    harm_each_file_in_turn(Harm::FlipHeader, TRIALS);
}

#[test]
fn any_file_that_is_cut_short_is_noticed() {
    harm_each_file_in_turn(Harm::Cut, TRIALS);
}

#[test]
fn any_file_that_is_removed_or_has_a_sector_of_zeros_is_noticed() {
    harm_each_file_in_turn(Harm::RemoveThenZero, TRIALS);
}

#[test]
#[ignore = "it takes minutes; scripts/soak runs it"]
fn soak_five_hundred_harms_are_noticed() {
    for harm in [Harm::Flip, Harm::FlipHeader, Harm::Cut, Harm::RemoveThenZero] {
        harm_each_file_in_turn(harm, 500 / 4);
    }
}

#[test]
fn a_revocation_that_the_journal_lost_is_missed_until_a_peer_returns_it() {
    let (mut user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    let (peer, mut log) =
        (MockPeer::vouching("signer", &user, &[&claim]), MemoryLog::claiming("signer", &[&claim]));
    user.stop();
    let journal =
        files(user.home()).into_iter().find(|file| file.extension().is_some_and(|it| it == "jnl")).unwrap();
    user.start();
    let before = fs::read(&journal).unwrap();
    log.append(&Entry::Revocation(Revocation { keep: 0, reason: String::new(), successor: None }));
    peer.connect(&user);
    peer.deliver(&user, &log);
    user.stop();
    fs::write(&journal, before).unwrap();

    for _ in 0..2 {
        user.attest(&["db", "verify"]).exits(3).says("from entry 1 of 2");
    }
    user.start();
    assert!(user.narinfo(&claim.out).is_none() && user.problems().contains("the database lost part of it"));
    user.attest(&["db", "verify", "--timeout", "1s"]).exits(3);
    peer.connect(&user);
    peer.deliver(&user, &log);
    user.attest(&["query", &claim.out]).exits(3).prints("key revoked");
    user.attest(&["db", "verify"]).ok().prints("match their checkpoints");
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Harm {
    Flip,
    FlipHeader,
    Cut,
    /// A file can be removed in only one way, so on its later turns it gets zeros.
    RemoveThenZero,
}

impl Harm {
    fn done_to(self, mut bytes: Vec<u8>, random: &mut StdRng) -> Vec<u8> {
        let at =
            random.random_range(0..if self == Self::FlipHeader { bytes.len().min(64) } else { bytes.len() });
        match self {
            Self::Flip | Self::FlipHeader => bytes[at] = !bytes[at],
            Self::Cut => bytes.truncate(at),
            Self::RemoveThenZero => bytes.iter_mut().skip(at).take(512).for_each(|byte| *byte = 0),
        }
        bytes
    }
}

fn harm_each_file_in_turn(harm: Harm, trials: usize) {
    let (mut scene, mut random) = (Scene::new(), StdRng::seed_from_u64(harm as u64));
    let (home, sound) = (scene.node.home().to_owned(), scene.node.store.folder().join("sound"));
    fs::rename(&home, &sound).unwrap();
    let all = files(&sound);
    assert!(all.len() <= trials, "some of the {} files would have no turn", all.len());
    // The journal holds most of what there is to lose, so it has the turns that are left over too.
    let journal = all.iter().find(|file| file.extension().is_some_and(|it| it == "jnl")).unwrap();
    let turns = all.iter().chain(all.iter().flat_map(|file| [journal, file]).cycle());
    let mut changed = 0;
    for (turn, original) in turns.take(trials).enumerate() {
        run(Command::new("cp").arg("-a").args([&sound, &home])).ok();
        let (file, bytes) = (home.join(original.strip_prefix(&sound).unwrap()), fs::read(original).unwrap());
        // Settings that are still valid are an edit, which nothing can tell from damage.
        let is_edit = |new: &Vec<u8>| {
            file.extension().is_some_and(|it| it == "toml")
                && str::from_utf8(new).is_ok_and(|text| text.parse::<toml_edit::DocumentMut>().is_ok())
        };
        if bytes.is_empty() || (harm == Harm::RemoveThenZero && turn < all.len()) {
            fs::remove_file(&file).unwrap();
        } else {
            let mut tries = std::iter::repeat_with(|| harm.done_to(bytes.clone(), &mut random));
            fs::write(&file, tries.find(|new| !is_edit(new)).unwrap()).unwrap();
        }
        changed += usize::from(scene.survives(&file, &format!("{harm:?}, turn {turn}, {}", file.display())));
        fs::remove_dir_all(&home).unwrap();
    }
    assert!(changed > 0, "no harm changed a verdict");
}

/// A stopped node with every kind of verdict, and a peer that has all its logs.
struct Scene {
    node: Node,
    peer: MockPeer,
    outs: Vec<String>,
    verdicts: Vec<Verdict>,
}

/// The status of an output, unless it cannot be read, and whether it is served.
type Verdict = (Option<String>, bool);

impl Scene {
    fn new() -> Self {
        let net = net();
        let (mut node, peer, words) =
            (lone_builder(&net, "node"), MockPeer::start("peer"), net.sample("words"));
        node.quorum(1);
        node.submit(&words).ok();
        node.quorum(2);
        let claims = ["accepted", "pending", "disputed", "retracted", "revoked", "forked", "behind"]
            .map(|name| Claim::new(name, b""));
        let [accepted, _, disputed, retracted, revoked, forked, behind] = claims.each_ref();
        let (rival, padding) = (Claim::new("disputed", b"other"), Claim::new("padding", b""));
        let mut logs = [
            ("all", [&Vec::from_iter(&claims)[..], &[&padding; 16]].concat()),
            ("retracts", vec![retracted, accepted, disputed]),
            ("revokes", vec![revoked]),
            ("forks", vec![forked]),
            ("withholds", vec![behind]),
            ("rival", vec![&rival]),
            ("late-rival", vec![&padding]),
        ]
        .map(|(name, claims)| MemoryLog::claiming(name, &claims));
        logs.iter().for_each(|log| node.trust(&log.key()));
        let deliver = |node: &Node, logs: &[MemoryLog]| {
            peer.connect(node);
            logs.iter().for_each(|log| peer.deliver(node, log));
        };
        logs[1].append(&Entry::Retraction(Retraction { position: 0, reason: String::new() }));
        deliver(&node, &logs);
        node.stop();
        flush(&node.home().join("data/db"));

        // These are only in the journal.
        node.start();
        logs[2].append(&Entry::Revocation(Revocation { keep: 0, reason: String::new(), successor: None }));
        logs[6].append(&rival.entry());
        deliver(&node, &logs);
        let heads =
            [&logs[3], &MemoryLog::claiming("forks", &[&padding])].map(|log| log.head().unwrap().clone());
        let longer = MemoryLog::claiming("withholds", &[behind, &padding]).head().unwrap().clone();
        peer.gossip(
            &log_topic(logs[3].tip().signer),
            &encode(&News::Fork(Fork::try_from(<(_, _)>::from(heads)).unwrap())),
        );
        peer.gossip(&log_topic(logs[4].tip().signer), &encode(&News::Page(longer.into())));
        let mut own = MemoryLog::of(node.secret_key());
        own.extend(peer.page_at(&node, node.key_id(), 0).unwrap().entries().map(|(_, entry)| entry.to_vec()));
        peer.hold(&own);

        let outs = claims.iter().map(|claim| claim.out.clone()).chain([words.out]).collect();
        let statuses =
            ["accepted", "pending", "disputed", "pending", "pending", "pending", "pending", "pending"];
        let verdicts = statuses.map(|status| (Some(status.to_owned()), status == "accepted")).into();
        let mut scene = Self { node, peer, outs, verdicts };
        wait_until("the scene is set", || scene.read().as_ref() == Some(&scene.verdicts));
        scene.node.stop();
        scene
    }

    /// Returns whether a verdict changed before the peer came.
    fn survives(&mut self, file: &Path, trial: &str) -> bool {
        self.node.launch();
        wait_until(&format!("the node is up or has ended ({trial})"), || {
            !self.node.is_running() || self.node.is_healthy()
        });
        if !self.node.is_running() {
            let name = file.file_name().unwrap().to_str().unwrap();
            assert!(name.ends_with(".toml") || name.ends_with(".key"), "{trial}: {}", self.node.finish());
            self.node.finish().refuses(&[name]);
            return false;
        }
        let logged = self.node.log().len();
        let same = || {
            self.read()
                .inspect(|now| {
                    let is_safe = now.iter().zip(&self.verdicts).all(|(now, before)| !now.1 || before.1);
                    assert!(is_safe, "{trial}: {now:?}");
                })
                .map(|now| now == self.verdicts)
        };
        let has_changed = !wait_for("the node answers", same);
        if has_changed {
            let status = self.node.attest(&["status"]);
            let told = [status.stdout, status.stderr, self.node.log()[logged..].to_owned()].concat();
            assert!(told.contains("database lost") || told.contains("damaged"), "{trial}: {told}");
            wait_until(&format!("the peer has healed it ({trial})"), || {
                if !self.peer.is_connected(&self.node) {
                    self.peer.try_connect(&self.node);
                }
                same() == Some(true)
            });
        }
        self.node.kill();
        has_changed
    }

    /// `None` while the node restarts for a repair.
    fn read(&self) -> Option<Vec<Verdict>> {
        let verdict = |out: &String| {
            let name = &out["/nix/store/".len()..];
            let shown: Option<Value> =
                serde_json::from_slice(&self.node.try_get(&format!("api/v1/outputs/{name}"))?.body).ok();
            let served = self.node.try_get(&format!("{}.narinfo", &name[..32]))?.status == 200;
            Some((shown.and_then(|it| Some(it["status"].as_str()?.to_owned())), served))
        };
        self.outs.iter().map(verdict).collect()
    }
}

/// Moves all rows into tables, which a node does only once it has tens of megabytes.
fn flush(folder: &Path) {
    let database = fjall::Database::builder(folder).open().unwrap();
    for name in database.list_keyspace_names() {
        database.keyspace(&name, Default::default).unwrap().rotate_memtable_and_wait().unwrap();
    }
}

/// The plain files under a folder, in order.
fn files(folder: &Path) -> Vec<PathBuf> {
    let listed = run(Command::new("find").arg(folder).args(["-type", "f"])).ok().text();
    let mut files = Vec::from_iter(listed.lines().map(PathBuf::from));
    files.sort();
    files
}
