//! `kill -9` at random moments loses nothing that was announced, and forks no log.

use std::{ops::Range, thread, time::Duration};

use attest_protocol::{
    decode,
    log::{Checkpoint, Log},
    sync::Tip,
    wire::{Ask, News, Reply, log_topic},
};
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, Node, Running, wait_for, wait_until};
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{easy_user, net};

/// Every start replays the database's journal, so one home for all rounds would take minutes.
const HOMES: u64 = 20;
const ROUNDS: usize = 10;
/// Entries that the node is given to sign, and to fetch, in each round.
const BATCH: usize = 16;

#[test]
fn two_hundred_kills_during_signing_and_catch_up_lose_no_announced_entry_and_fork_no_log() {
    kill_in_homes(0..HOMES);
}

#[test]
#[ignore = "takes minutes; scripts/soak runs it"]
fn two_thousand_kills_lose_no_announced_entry_and_fork_no_log() {
    kill_in_homes(HOMES..11 * HOMES);
}

fn kill_in_homes(seeds: Range<u64>) {
    let cut_short: Vec<_> = seeds.map(|seed| kill_again_and_again(StdRng::seed_from_u64(seed))).collect();
    let midway = [0, 1].map(|work| cut_short.iter().map(|rounds| rounds[work]).sum::<usize>());
    println!(
        "{} kills: {} cut signing short, and {} catching up",
        cut_short.len() * ROUNDS,
        midway[0],
        midway[1]
    );
    assert!(midway.iter().all(|rounds| *rounds > 0), "no kill came in the midst of work: {midway:?}");
}

/// Returns how many kills cut signing short, and how many cut catching up short.
fn kill_again_and_again(mut random: StdRng) -> [usize; 2] {
    let mut node = easy_user(&net(), "node");
    let claims: Vec<_> = (0..ROUNDS * BATCH).map(|index| Claim::new(&format!("p{index}"), b"")).collect();
    let bytes = |claims: &[Claim]| Vec::from_iter(claims.iter().map(|it| it.entry().to_bytes().unwrap()));
    // Retracting signs as fast as the disk allows, so kills land in signing and not in Nix. For
    // that the node first needs attestations of its own.
    let (mut own, mut other) = (MemoryLog::of(node.secret_key()), MemoryLog::named("other"));
    own.extend(bytes(&claims));
    let (peer, signers) = (MockPeer::vouching("other", &node, &[]), [node.key_id(), other.tip().signer]);
    peer.deliver(&node, &own);
    // Entries of its own from a peer make it wait as after a restore.
    node.attest(&["db", "resume"]).ok();
    peer.subscribe(&log_topic(node.key_id()));
    let tips = |node: &Node| signers.map(|signer| peer.tip_at(node, signer).unwrap());

    let (mut told, mut cut_short) = (vec![tips(&node)], [0, 0]);
    for batch in claims.chunks(BATCH) {
        let before = told.last().unwrap().clone();
        other.extend(bytes(batch));
        let _signing = Running::start(node.command(&["retract"]).args(batch.iter().map(|claim| &claim.out)));
        serve_one_entry_at_a_time(&peer, &other);
        peer.hold(&other);
        let last = wait_for("signing and catching up have begun", || {
            Some(tips(&node)).filter(|now| now[0].size > before[0].size && now[1].size > before[1].size)
        });
        thread::sleep(Duration::from_micros(random.random_range(0..5000)));
        node.kill();

        wait_until("the peer has heard all that it will", || !peer.is_connected(&node));
        let gossiped = peer.gossip_heard().last().map_or(0, |news| checkpoint(news).size());
        let fetched = fetch_starts(&peer).max().unwrap_or(0);
        // The peer has nothing to give until the node has shown what it kept.
        peer.on_ask(|ask| matches!(ask, Ask::Page { .. }).then(|| Answer::Bytes(Vec::new())));
        node.start();
        peer.connect(&node);
        let after = tips(&node);
        assert!(after[0].size >= last[0].size.max(gossiped), "it lost its own entries: {after:?}");
        assert!(after[1].size >= last[1].size.max(fetched), "it lost fetched entries: {after:?}");
        cut_short[0] += usize::from(after[0].size < before[0].size + BATCH as u64);
        cut_short[1] += usize::from(after[1].size < other.tip().size);
        told.extend([last, after]);
        peer.hold(&MemoryLog::named("other"));
    }

    let page = peer.page_at(&node, node.key_id(), own.tip().size).unwrap();
    own.extend(page.entries().map(|(_, entry)| entry.to_vec()));
    let root = |log: &MemoryLog, size| log.head_at(size).unwrap().unwrap().root();
    let fits = |log, tip: &Tip| !tip.convicted && (tip.size == 0 || root(log, tip.size) == tip.root);
    assert!(told.iter().all(|[first, second]| fits(&own, first) && fits(&other, second)));
    let gossiped: Vec<_> = peer.gossip_heard().iter().map(|news| checkpoint(news)).collect();
    assert!(!gossiped.is_empty() && gossiped.iter().all(|it| root(&own, it.size()) == Some(it.root())));
    node.attest(&["db", "verify"]).ok().prints("match their checkpoints");
    assert!(!node.log().contains("database is damaged"), "a kill was taken for damage");
    cut_short
}

/// Small pages make catching up a run of many writes.
fn serve_one_entry_at_a_time(peer: &MockPeer, log: &MemoryLog) {
    let log = log.clone();
    peer.on_ask(move |ask| match ask {
        Ask::Page { start, .. } => Some(Answer::replies(&[Reply::Page(log.page(*start, 1).unwrap()?)])),
        _ => None,
    });
}

fn checkpoint(news: &[u8]) -> Checkpoint {
    let Ok(News::Page(page)) = decode(news) else { panic!("the node gossiped something other than a page") };
    page.verify().unwrap().checkpoint().clone()
}

/// Asking from a position says that all before it is held.
fn fetch_starts(peer: &MockPeer) -> impl Iterator<Item = u64> {
    let signer = MemoryLog::named("other").tip().signer;
    peer.asks().into_iter().filter_map(move |ask| match ask {
        Ask::Page { signer: asked, start } if asked == signer => Some(start),
        _ => None,
    })
}
