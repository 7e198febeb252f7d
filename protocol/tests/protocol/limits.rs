//! Each shared limit: what is at it works, and what is past it is refused.

use std::{cell::Cell, process::Command, sync::Arc};

use attest_protocol::{
    KeyError, KeyId, ReadError, SecretKey, Signed, decode, encode,
    limits::*,
    log::{Checkpoint, Extension, Hash, Log, Page},
    nix::{Digest, PathInfo, StorePath},
    record::{
        Attestation, Contents, Entry, Evaluation, Failure, Mapping, Outcome, Output, Package, Retraction,
    },
    request::{Card, Job, Request, Stage, Update},
    sync::Tip,
    trust::{DeepMemo, Evidence, Policy, Proof, Standing, Status, Vote, Weakness},
    wire::{Ask, News, PATHS_PER_REPLY, Reply},
};
use serde_bytes::{ByteBuf, Bytes};

use crate::{
    fixtures::*,
    flake,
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
fn caches() {
    bounds(CACHES, "at most 256 caches", |count| Policy::parse(&cache("public", "").repeat(count)));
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
    let hashes = vec![Hash([0; 32]); 64];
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
    let info = |count| Contents { references: mappings(0..count), ..contents(mapping("p", 0)) }.info();
    bounds(REFERENCES, words, |count| decode::<PathInfo>(&encode(&info(count))));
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
fn lists_of_paths_in_messages_are_bounded() {
    let (words, info) = ("over its limit", contents(mapping("p", 0)).info());
    bounds(PATHS_PER_REPLY, words, |count| {
        decode::<Reply>(&encode(&Reply::Paths(vec![info.clone(); count])))
    });
    let ask = |count| Ask::Derivations(vec![path("p.drv"); count]);
    bounds(REQUEST_DERIVATIONS, words, |count| decode::<Ask>(&encode(&ask(count))));
}

#[test]
fn a_card_is_bounded_in_addresses_and_in_bytes() {
    let card = |addresses| {
        let card = Card { key: key("a").public(), peer: vec![], addresses, builder: false, time: 0 };
        encode(&Signed::new(&key("a"), card))
    };
    bounds(Card::ADDRESSES, "over its limit", |count| {
        decode::<Signed<Card>>(&card(vec![String::new(); count]))
    });
    let framing = decode::<ByteBuf>(&card(vec!["x".repeat(300)])).unwrap().len() - 300;
    bounds(CARD_BYTES - framing, "over its limit", |bytes| {
        decode::<Signed<Card>>(&card(vec!["x".repeat(bytes)]))
    });
}

#[test]
fn the_largest_tips_and_update_fit_in_their_replies() {
    let tip = Tip { signer: KeyId([0; 32]), size: u64::MAX, root: Some(Hash([0; 32])), convicted: false };
    assert!(encode(&tip).len() <= TIP_BYTES);
    let text = "\u{10ffff}".repeat(SHORT_REPLY_BYTES);
    let stage = Stage::Failed { reason: text.clone(), log_tail: text }.printable();
    let update = Update { request: Hash([0; 32]), drv: path(&"x".repeat(211)), stage };
    assert!(encode(&Reply::Update(update)).len() <= SHORT_REPLY_BYTES);
}

#[test]
fn an_evaluation_is_bounded_in_its_names_and_texts() {
    let with = |change: &dyn Fn(&mut Evaluation)| {
        let mut evaluation = flake::evaluation("a", flake::package("p"));
        change(&mut evaluation);
        Entry::Evaluation(evaluation).to_bytes()
    };
    let of_package = |change: &dyn Fn(&mut Package)| {
        with(&|it| {
            if let Outcome::Package(package) = &mut it.outcome {
                change(package);
            }
        })
    };
    let (text, names) = (|bytes| "x".repeat(bytes), |count| (0..count).map(|n| format!("{n:06}")));
    bounds(ATTRIBUTE_DEPTH, "over its limit", |count| with(&|it| it.attribute.0 = names(count).collect()));
    bounds(ATTRIBUTES, "over its limit", |count| {
        with(&|it| it.outcome = Outcome::Other(names(count).collect()))
    });
    bounds(FLAKE_TEXT_BYTES, "too long", |bytes| with(&|it| it.attribute.0 = vec![text(bytes)]));
    bounds(FLAKE_TEXT_BYTES, "too long", |bytes| with(&|it| it.flake.dir = text(bytes)));
    bounds(FLAKE_TEXT_BYTES, "too long", |bytes| with(&|it| it.flake.origin = text(bytes)));
    bounds(FLAKE_TEXT_BYTES, "too long", |bytes| of_package(&|it| it.name = text(bytes)));
    bounds(FLAKE_TEXT_BYTES, "too long", |bytes| of_package(&|it| it.description = Some(text(bytes))));
    bounds(NAME_BYTES, "too long", |bytes| with(&|it| it.nix = text(bytes)));
    bounds(NAME_BYTES, "too long", |bytes| of_package(&|it| it.output = Some(text(bytes))));
    bounds(OUTPUTS, "too many", |count| of_package(&|it| it.install = Some(names(count).collect())));
    bounds(OUTPUTS, "too many", |count| {
        of_package(&|it| it.outputs = names(count).map(|it| (it, None)).collect())
    });
}

#[test]
fn a_requests_flakes_are_bounded_in_number_and_in_length() {
    let request = |count, bytes: usize| {
        let url = format!("git+https://h/?rev={}&a=", "1".repeat(40));
        let job = Job { url: format!("{url:x<bytes$}"), question: flake::question("a"), closure: false };
        Request {
            flakes: vec![job.clone(); count],
            ..Request::new(vec![job.ticket().unwrap()], vec![], 9, 0)
        }
    };
    bounds(QUESTIONS, "over its limit", |count| decode::<Request>(&encode(&request(count, 0))));
    bounds(FLAKE_TEXT_BYTES, "too long", |bytes| request(1, bytes).check(0));
}

#[test]
fn a_request_is_bounded_in_size_and_in_time() {
    let request = |count, expires| Request::new(vec![path("p.drv"); count], vec![], expires, 0);
    bounds(REQUEST_DERIVATIONS, "over its limit", |count| decode::<Request>(&encode(&request(count, 0))));
    bounds(REQUEST_SECONDS as usize, "over 30 days", |seconds| request(1, 5 + seconds as u64).check(5));
    refused(request(1, 5).check(5), "expired");
}

#[test]
fn cancellations_and_lines_of_a_running_log_are_bounded() {
    use attest_protocol::{
        limits::{CANCELLATIONS, LOG_LINES},
        log::Hash,
    };
    bounds(CANCELLATIONS, "over its limit", |count| {
        decode::<Ask>(&encode(&Ask::Cancel(vec![Hash([0; 32]); count])))
    });
    let lines = |count| Reply::Lines { start: 0, lines: vec![String::new(); count], ended: false };
    bounds(LOG_LINES, "over its limit", |count| decode::<Reply>(&encode(&lines(count))));
}

#[test]
fn followed_logs_are_bounded_in_a_policy_and_in_a_message() {
    let tip = Tip { signer: KeyId([0; 32]), size: 0, root: None, convicted: false };
    bounds(SIGNERS, "over its limit", |count| decode::<Ask>(&encode(&Ask::Tips(vec![tip.clone(); count]))));
    bounds(SIGNERS, "over its limit", |count| {
        decode::<Reply>(&encode(&Reply::Tips(vec![tip.clone(); count])))
    });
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

#[test]
fn a_proof_is_bounded_in_targets_forks_and_questions() {
    let proof = |targets, forks, questions| {
        let proof = Proof::new(vec![path("p"); targets], vec![], vec![fork("a"); forks]);
        proof.with_questions(vec![flake::question("a"); questions]).to_bytes()
    };
    bounds(DEEP_PATHS, "over its limit", |count| proof(count, 0, 0));
    bounds(QUESTIONS, "over its limit", |count| proof(1, 0, count));
    refused(proof(1, SIGNERS + 1, 0), "over its limit");
}

/// Evidence that `a` built any path at all from nothing. It counts how often it is asked.
struct Everything(KeyId, Cell<usize>);

impl Evidence for Everything {
    fn votes(&self, out: Digest) -> Result<Vec<Vote>, ReadError> {
        self.1.set(self.1.get() + 1);
        let built = attestation(Mapping::new(StorePath::new(out, "p").unwrap(), out), vec![]);
        Ok(Vote::new(self.0, 0, Arc::new(built), out).into_iter().collect())
    }

    fn retraction(&self, _: KeyId, _: u64) -> Result<Option<u64>, ReadError> {
        Ok(None)
    }

    fn standing(&self, _: KeyId) -> Result<Standing, ReadError> {
        Ok(Standing::default())
    }
}

#[test]
fn no_proof_is_made_for_too_many_paths() {
    let (trust, paths) = (trust(&policy("", "a"), &World::default().ledger), mappings(0..DEEP_PATHS + 1));
    let evidence = Everything(key("a").id(), Cell::new(0));
    let needed = |count| trust.needed_entries(paths[..count].iter().map(Mapping::path), true, &evidence);
    bounds(DEEP_PATHS, "over the limit", needed);
}

#[test]
fn deep_verdicts_are_remembered_up_to_the_limit_on_paths() {
    let (trust, paths) =
        (trust(&policy("quorum = 1", "a"), &World::default().ledger), mappings(0..DEEP_PATHS + 1));
    let (evidence, mut memo) = (Everything(key("a").id(), Cell::new(0)), DeepMemo::default());
    let mut is_remembered = |at: usize| {
        let before = evidence.1.get();
        assert!(trust.is_deep(paths[at].path(), &evidence, &mut memo).unwrap());
        evidence.1.get() == before
    };
    assert!(!(0..DEEP_PATHS).any(&mut is_remembered));
    assert_eq!([0, DEEP_PATHS, 0].map(is_remembered), [true, false, false]);
}
