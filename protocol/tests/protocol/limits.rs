//! Each shared limit: what is at it works, and what is past it is refused.

use std::process::Command;

use attest_protocol::{
    KeyError, KeyId, SecretKey, decode, encode,
    limits::*,
    log::{Checkpoint, Extension, Log, Page},
    nix::{Digest, StorePath},
    record::{Attestation, Entry, Failure, Mapping, Output, Retraction},
    request::Request,
    sync::Tip,
    trust::{DeepMemo, Policy, Proof, Status, Weakness},
    wire::{Ask, News, Reply},
};
use serde_bytes::{ByteBuf, Bytes};

use crate::{
    fixtures::*,
    log::RawPage,
    nar::{Tree, rewrite},
};

/// Asserts that `attempt` works with `limit` and is refused, with these words, with one more.
#[track_caller]
fn bounds<T, E: std::fmt::Display>(limit: usize, words: &str, attempt: impl Fn(usize) -> Result<T, E>) {
    assert_eq!(attempt(limit).err().map(|error| error.to_string()), None);
    refused(attempt(limit + 1), words);
}

/// Distinct paths in sorted order, cheaply.
fn mappings(numbers: std::ops::Range<usize>) -> Vec<Mapping> {
    let numbered = |n: usize| {
        let mut digest = Digest([0; 20]);
        digest.0[..8].copy_from_slice(&(n as u64).to_le_bytes());
        Mapping::new(StorePath::new(digest, "p").unwrap(), Digest([1; 20]))
    };
    numbers.map(numbered).collect()
}

fn changed(change: impl FnOnce(&mut Attestation)) -> Result<Vec<u8>, attest_protocol::DecodeError> {
    let mut built = attestation(mapping("p", 0), vec![]);
    change(&mut built);
    Entry::Attestation(built).to_bytes()
}

#[test]
fn all_of_these_hold_in_half_a_gigabyte() {
    let run = Command::new("sh")
        .args(["-c", r#"ulimit -d 524288 && exec "$0" limits:: --skip half_a_gigabyte --test-threads 1"#])
        .arg(std::env::current_exe().unwrap())
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&run.stdout);
    assert!(run.status.success() && report.contains("entry_bytes"), "{report}");
}

#[test]
fn entry_bytes_are_bounded_in_a_log_and_in_the_parser() {
    bounds(ENTRY_BYTES, "over the limit", |bytes| Extension::sign(&key("a"), None, vec![vec![0; bytes]]));
    let entry = |bytes| Entry::Retraction(Retraction { position: 0, reason: "x".repeat(bytes) }).to_bytes();
    let framing = entry(1 << 16).unwrap().len() - (1 << 16);
    bounds(ENTRY_BYTES - framing, "over the limit", entry);
}

#[test]
fn page_entries_are_bounded_when_signing_serving_and_reading() {
    bounds(PAGE_ENTRIES, "too many", |count| Extension::sign(&key("a"), None, vec![vec![]; count]));
    let mut log = log_of("a", &vec![vec![]; PAGE_ENTRIES]);
    log.extend(&Extension::sign(&key("a"), log.head(), vec![vec![]]).unwrap());
    let raw = RawPage::of(&log.page(0, usize::MAX).unwrap().unwrap());
    assert_eq!(raw.entries.len(), PAGE_ENTRIES);
    let with = |count| RawPage { entries: vec![ByteBuf::new(); count], ..raw.clone() };
    bounds(PAGE_ENTRIES, "over its limit", |count| decode::<Page>(&encode(&with(count))));
}

#[test]
fn a_served_page_stops_at_its_bytes() {
    let page = log_of("a", &vec![vec![0; PAGE_BYTES / 4]; 5]).page(0, 5).unwrap().unwrap();
    assert_eq!(page.verify().unwrap().range(), 0..4);
}

#[test]
fn the_largest_page_fits_in_a_message_and_the_largest_fork_in_gossip() {
    let mut raw = RawPage::of(&log_of("a", &[vec![]]).page(0, 0).unwrap().unwrap());
    let hashes = vec![attest_protocol::log::Hash([0; 32]); 64];
    (raw.start, raw.left, raw.right) = (LOG_ENTRIES, hashes.clone(), hashes);
    let head: Page = decode(&encode(&raw)).unwrap();
    assert!(2 * encode(&News::Page(head)).len() < GOSSIP_BYTES);
    raw.entries = vec![ByteBuf::from(vec![0; PAGE_BYTES / PAGE_ENTRIES]); PAGE_ENTRIES];
    assert!(encode(&Reply::Page(decode(&encode(&raw)).unwrap())).len() <= MESSAGE_BYTES);
}

#[test]
fn a_checkpoint_covers_at_least_one_entry_and_at_most_a_whole_log() {
    let sized = |size: usize| {
        let bytes = [&[1; 33][..], &(size as u64).to_be_bytes(), &[0; 96]].concat();
        decode::<Checkpoint>(&encode(&Bytes::new(&bytes)))
    };
    bounds(LOG_ENTRIES as usize, "checkpoint", sized);
    refused(sized(0), "checkpoint");
}

#[test]
fn references_inputs_and_leaves_are_bounded() {
    let words = "over its limit";
    bounds(REFERENCES, words, |count| changed(|it| it.outputs[0].contents.references = mappings(0..count)));
    bounds(REFERENCES, words, |count| changed(|it| it.inputs = mappings(0..count)));
    bounds(REFERENCES, words, |count| changed(|it| it.leaves = mappings(0..count)));
}

#[test]
fn outputs_are_bounded() {
    let output = |out: Mapping| Output { name: out.path().base_name(), contents: contents(out), ca: None };
    let outputs = |count| mappings(0..count).into_iter().map(output).collect();
    bounds(OUTPUTS, "over its limit", |count| changed(|it| it.outputs = outputs(count)));
}

#[test]
fn a_list_that_only_claims_to_be_huge_allocates_nothing() {
    refused(decode::<Ask>(b"\xa1\x64tips\x9b\x00\x00\xff\xff\xff\xff\xff\xff"), "CBOR");
}

#[test]
fn a_request_is_bounded_in_size_and_in_time() {
    let request = |count, expires| Request::new(vec![path("p.drv"); count], vec![], expires, 0);
    bounds(REQUEST_DERIVATIONS, "over its limit", |count| decode::<Request>(&encode(&request(count, 0))));
    bounds(REQUEST_SECONDS as usize, "over 30 days", |seconds| request(1, 5 + seconds as u64).check(5));
    refused(request(1, 5).check(5), "expired");
}

#[test]
fn followed_logs_are_bounded_in_a_policy_and_in_a_message() {
    let tip = Tip { signer: KeyId([0; 32]), size: 0, root: None, convicted: false };
    bounds(SIGNERS, "over its limit", |count| decode::<Ask>(&encode(&Ask::Tips(vec![tip.clone(); count]))));
    let listed = format!("'{}',", key("a").public());
    // The node's own log takes one place.
    bounds(SIGNERS - 1, "fewer than", |count| Policy::parse(&format!("follow = [{}]", listed.repeat(count))));
}

#[test]
fn only_a_signers_first_votes_on_an_output_count() {
    let (policy, mut world) = (policy("", "a b"), World::default());
    world.vote("b", "p", 0).vote("b", "q", 0);
    world.vote(&"a ".repeat(VOTES_PER_SIGNER - 1), "p", 1).vote("a", "p", 0);
    world.vote(&"a ".repeat(VOTES_PER_SIGNER), "q", 1).vote("a", "q", 0);
    assert_eq!(
        (world.status(&policy, "p"), world.status(&policy, "q")),
        (Status::Accepted, Status::Disputed)
    );
}

#[test]
fn nar_depth_is_bounded() {
    let nest = |inner, _| Tree::Directory([(b"d".into(), inner)].into());
    bounds(NAR_DEPTH, "directory levels", |depth| {
        rewrite(&(0..depth).fold(Tree::Link(b"x".into()), nest).nar())
    });
}

#[test]
fn a_failures_text_is_bounded() {
    let failure = |reason, log_tail| Entry::Failure(Failure { build: build(), reason, log_tail }).to_bytes();
    bounds(LOG_TAIL_BYTES, "too long", |bytes| failure(String::new(), "x".repeat(bytes)));
    bounds(LOG_TAIL_BYTES, "too long", |bytes| failure("x".repeat(bytes), String::new()));
}

#[test]
fn names_are_bounded() {
    let name = |bytes| "x".repeat(bytes);
    bounds(NAME_BYTES, &KeyError::Name.to_string(), |bytes| SecretKey::from_seed(&name(bytes), [0; 32]));
    bounds(NAME_BYTES, "a name is", |bytes| {
        Policy::parse(&signer("a", &format!("operator = '{}'", name(bytes))))
    });
    bounds(NAME_BYTES, "too long", |bytes| changed(|it| it.build.system = name(bytes)));
    bounds(NAME_BYTES, "too long", |bytes| changed(|it| it.build.nix = name(bytes)));
    bounds(NAME_BYTES, "too long", |bytes| changed(|it| it.outputs[0].name = name(bytes)));
}

#[test]
fn groups_nest_sixteen_deep() {
    let group = |n| format!("[[group]]\nname = 'g{}'\nquorum = 1\nmembers = ['g{n}']\n", n + 1);
    bounds(16, "nest at most", |depth| {
        Policy::parse(&policy(&(0..depth).map(group).collect::<String>(), "g0"))
    });
}

#[test]
fn trust_passes_through_a_bounded_number_of_rotations() {
    let (mut world, name) = (World::default(), |n| format!("k{n}"));
    for n in 0..=ROTATIONS {
        world.state(&name(n), rotation(&name(n), &name(n + 1)));
    }
    let trust = trust(&policy("", "k0"), &world.ledger);
    bounds(ROTATIONS, "not followed", |n| trust.signer(key(&name(n)).id()).ok_or("not followed"));
}

/// `a`, `b`, and a liar with enough keys to name too many paths.
fn with_liar() -> String {
    let key = |first| signer(&format!("liar{first}"), "operator = 'liar'");
    policy(&(0..DEEP_PATHS).step_by(REFERENCES).map(key).collect::<String>(), "a b")
}

fn weakness(world: &World) -> Weakness {
    trust(&with_liar(), &world.ledger).deep(&path("app"), &world.ledger).unwrap().weakest.unwrap().reason
}

#[test]
fn too_many_paths_refuse_a_deep_verdict_unless_a_quorum_agrees_on_fewer() {
    let mut world = World::default();
    for first in (0..DEEP_PATHS).step_by(REFERENCES) {
        world.state(
            &format!("liar{first}"),
            Entry::Attestation(attestation(mapping("app", 0), mappings(first..first + REFERENCES))),
        );
    }
    assert_eq!(weakness(world.vote("a", "app", 0)), Weakness::TooLarge);
    assert_eq!(weakness(world.vote("b", "app", 0)), Weakness::Margin(0));
    let (trust, app) = (trust(&with_liar(), &world.ledger), path("app"));
    assert!(trust.is_deep(&app, &world.ledger, &mut DeepMemo::default()).unwrap());
}

/// One attestation with many outputs gives each of them all its inputs.
#[test]
fn too_many_inputs_refuse_a_deep_verdict() {
    let outs = mappings(REFERENCES..REFERENCES + DEEP_INPUTS / REFERENCES);
    let output =
        |out: &Mapping| Output { name: out.path().base_name(), contents: contents(out.clone()), ca: None };
    let mut wide = attestation(mapping("unused", 0), mappings(0..REFERENCES));
    wide.outputs = outs.iter().map(output).collect();
    let mut world = World::default();
    world
        .state("a", Entry::Attestation(wide))
        .state("a", Entry::Attestation(attestation(mapping("app", 0), outs)));
    let verdict = trust(&policy("quorum = 1", "a"), &world.ledger).deep(&path("app"), &world.ledger).unwrap();
    assert_eq!(verdict.weakest.unwrap().reason, Weakness::TooLarge);
}

#[test]
fn a_proof_is_bounded_in_bytes_and_in_pages() {
    refused(Proof::parse(&vec![0; PROOF_BYTES + 1]), "over the limit");
    let page = encode(&log_of("a", &[vec![]]).page(0, 1).unwrap().unwrap());
    let count = u32::try_from(PROOF_PAGES + 1).unwrap().to_be_bytes();
    let head = b"attest proof\0\x01\xa3\x65forks\x80\x65pages\x9a";
    refused(Proof::parse(&[&head[..], &count, &page.repeat(PROOF_PAGES + 1)].concat()), "over its limit");
}
