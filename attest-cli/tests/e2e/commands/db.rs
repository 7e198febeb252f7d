//! `attest db verify` finds damage, and the node fetches what it lost.

use std::{
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use attest_protocol::record::{Entry, Retraction};
use attest_testnet::{Claim, MemoryLog, MockPeer, Node, Ran, wait_for, wait_until};
use rand::{RngCore, SeedableRng, rngs::StdRng};

use crate::{easy_user, net};

const MARK: &[u8] = b"the entry that will be damaged";

#[test]
fn a_running_node_repairs_a_damaged_log_from_a_peer() {
    let user = easy_user(&net(), "user");
    let (peer, log, last) = fill(&user, &[]);
    damage_and_repair(&user, "100s").ok().prints("Repaired");
    wait_until("the peer is connected", || peer.is_connected(&user));
    assert_eq!(peer.tip_at(&user, log.tip().signer), Some(log.tip()));
    assert_eq!(user.status(&last.out), "accepted");
    user.attest(&["db", "verify"]).ok().prints("match their checkpoints");
}

#[test]
fn a_retraction_from_beyond_the_damage_stays_in_force() {
    let (mut user, claims) =
        (easy_user(&net(), "user"), ["kept", "retracted"].map(|name| Claim::new(name, b"")));
    // Tree hashes are stored for runs of 16 entries, so a whole run must come before the damage.
    let (peer, mut log, _) = fill(&user, &[&[&claims[0], &claims[1]][..], &[&claims[0]; 14]].concat());
    log.append(&Entry::Retraction(Retraction { position: 1, reason: String::new() }));
    peer.deliver(&user, &log);
    drop(peer);
    damage_and_repair(&user, "1s").exits(3).says("from entry 16");
    wait_until("the repair has ended", || {
        user.attest(&["status"]).stdout.contains("the database lost part of it")
    });

    user.kill();
    user.start();
    assert_eq!(claims.map(|claim| user.status(&claim.out)), ["pending", "unknown"]);
}

#[test]
fn a_database_that_does_not_open_is_kept_and_fetched_again_with_or_without_the_command() {
    let (mut user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    let peer = MockPeer::vouching("signer", &user, &[&claim]);
    user.peer(&peer.address());
    for by_command in [true, false] {
        user.stop();
        files(&user.home().join("data/db"))
            .iter()
            .for_each(|file| fs::write(file, "not a database").unwrap());
        if by_command {
            user.attest(&["db", "verify"]).exits(3).prints("start the node");
        }
        user.start();
        user.await_status(&claim.out, "accepted");
    }
    let names = fs::read_dir(user.home().join("data")).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().starts_with("db.damaged-")).count(), 2);
}

/// Gives the node a log that is large enough to leave its journal for its tables.
fn fill(user: &Node, first: &[&Claim]) -> (MockPeer, MemoryLog, Claim) {
    let (peer, mut log) = (MockPeer::vouching("signer", user, &[]), MemoryLog::claiming("signer", first));
    let (mut filler, last) = (vec![0; 1 << 20], Claim::new("last", b""));
    StdRng::seed_from_u64(1).fill_bytes(&mut filler);
    log.extend([vec![filler.clone(); 3], vec![[MARK, &filler].concat()], vec![filler; 18]].concat());
    log.append(&last.entry());
    user.peer(&peer.address());
    wait_until("the peer is connected", || peer.is_connected(user));
    peer.deliver(user, &log);
    (peer, log, last)
}

fn damage_and_repair(user: &Node, timeout: &str) -> Ran {
    let (table, at) = wait_for("the entry is in a table", || marked_table(user));
    fs::File::options().write(true).open(table).unwrap().write_all_at(b"!", at as u64).unwrap();

    // The node reads from memory until it has finished writing the table.
    let verify = || {
        Some(user.attest(&["db", "verify", "--timeout", timeout]))
            .filter(|ran| ran.stderr.contains("damaged"))
    };
    wait_for("the damage is found", verify)
}

fn marked_table(user: &Node) -> Option<(PathBuf, usize)> {
    files(&user.home().join("data/db/keyspaces")).into_iter().find_map(|path| {
        let at = fs::read(&path).ok()?.windows(MARK.len()).position(|window| window == MARK)?;
        Some((path, at))
    })
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}
