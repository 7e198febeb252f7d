//! `docs/protocol.md` says what the code does.

use std::collections::BTreeMap;

use attest_protocol::{
    SecretKey, Signed, decode, encode, limits,
    log::{Extension, Fork, Log, Timestamp},
    nix::{
        Digest, StorePath,
        cas::{self, Subject},
    },
    record::{Attestation, Build, Entry, Output, Retraction, Revocation, Succession},
    trust::{MemoryLog, Policy, Proof},
    wire::{Ask, Reply},
};
use serde_bytes::ByteBuf;

use crate::{
    fixtures::{World, build, policy},
    flake::{evaluation, package},
    nar::Tree,
};

const PAGE: &str =
    concat!(include_str!("../../../docs/protocol.md"), include_str!("../../../docs/vectors.md"));

/// The fenced blocks whose opening line starts with `kind`, by the rest of that line.
fn blocks(kind: &str) -> BTreeMap<&'static str, &'static str> {
    let fenced = PAGE.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(kind)?.split_once('\n')).collect()
}

fn key(name: &str, seed: u8) -> SecretKey {
    SecretKey::from_seed(name, [seed; 32]).unwrap()
}

fn vectors() -> BTreeMap<&'static str, String> {
    let (signer, next) = (key("ci", 1), key("alice-1", 2));
    let [out, drv] = ["self", "self.drv"].map(|name| StorePath::new(Digest([0; 20]), name).unwrap());
    let nar = Tree::File(false, format!("{out}\n").into()).nar();
    let subject = Subject { path: &out, references: &[], self_reference: true };
    let contents = cas::describe(subject, &|sink| sink.write_all(&nar)).unwrap();
    let cas = contents.path.cas();

    let outputs = vec![Output { name: "out".into(), contents, ca: None }];
    let build = Build { drv, ..build() };
    let successor = Some(Signed::new(&next, Succession { from: signer.id(), to: next.public() }));
    let entries = [
        Entry::Attestation(Attestation {
            build,
            outputs,
            inputs: vec![],
            leaves: vec![],
            sources: vec![],
            floating: None,
        }),
        Entry::Retraction(Retraction { position: 0, reason: "oops".into() }),
        Entry::Revocation(Revocation { keep: 3, reason: String::new(), successor }),
    ];
    let entries = entries.map(|entry| entry.to_bytes().unwrap());
    let [log, other] = [&entries[..], &entries[1..2]].map(|entries| {
        let mut log = MemoryLog::default();
        log.extend(&Extension::sign(&signer, None, entries.to_vec()).unwrap());
        log
    });
    let (checkpoint, page) = (log.head().unwrap().checkpoint(), log.page(1, 1).unwrap().unwrap());
    let fork =
        Fork::try_from((log.head_at(1).unwrap().unwrap(), other.head_at(1).unwrap().unwrap())).unwrap();
    let [attestation, retraction, revocation] = entries;
    let evaluation = Entry::Evaluation(evaluation("packages.x86_64-linux.p", package("p")));
    let binary = [
        ("evaluation", evaluation.to_bytes().unwrap()),
        ("nar", nar),
        ("attestation", attestation),
        ("retraction", retraction),
        ("revocation", revocation),
        ("root", checkpoint.root().0.into()),
        ("checkpoint", decode::<ByteBuf>(&encode(checkpoint)).unwrap().into_vec()),
        ("timestamp", encode(&Timestamp::sign(&signer, log.head().unwrap(), 1_700_000_000))),
        ("ask", encode(&Ask::Page { signer: signer.id(), start: 1 })),
        ("reply", encode(&Reply::Page(page.clone()))),
        ("fork", encode(&fork)),
        ("proof", Proof::new(vec![out], vec![page], vec![]).to_bytes().unwrap()),
    ];
    binary
        .into_iter()
        .map(|(name, bytes)| (name, hex::encode(bytes)))
        .chain([("cas", cas.to_string())])
        .collect()
}

#[test]
fn the_test_vectors_are_what_the_code_makes() {
    let written = blocks("vector ").into_iter().map(|(name, text)| (name, text.split_whitespace().collect()));
    assert_eq!(vectors(), written.collect());
}

#[test]
fn the_cas_vector_is_what_nix_2_8_gives() {
    assert_eq!(vectors()["cas"], "/nix/store/6hq42kcs3m6a9cv31m6mkfz0iql1r9zm-self");
}

#[test]
fn the_example_policy_means_what_it_says() {
    let text = blocks("toml")[""];
    let policy = Policy::parse(text).unwrap();
    assert_eq!(policy.rule_for("hello-2.12").to_string(), "2 of (ci, community: 1 of (alice, bob))");
    assert_eq!(policy.rule_for("firefox-140").to_string(), "1 of (ci)");
    for key in [key("ci", 1), key("alice-1", 2), key("bob", 3)] {
        assert!(text.contains(&key.public().to_string()), "{}", key.public());
    }
}

#[test]
fn the_example_verdicts_are_right() {
    for line in blocks("verdicts")[""].lines() {
        let (votes, status) = line.rsplit_once(' ').unwrap();
        let mut world = World::default();
        for (signer, result) in votes.split_whitespace().map(|vote| vote.split_once(':').unwrap()) {
            world.vote(signer, "p", result.parse().unwrap());
        }
        assert_eq!(world.status(&policy("", "a b c d"), "p").to_string(), status, "{line}");
    }
}

#[test]
fn every_limit_is_listed_with_its_value() {
    macro_rules! values {
        ($($name:ident)*) => { BTreeMap::from([$((stringify!($name), limits::$name.to_string())),*]) };
    }
    let actual = values!(
        ENTRY_BYTES PAGE_ENTRIES PAGE_BYTES MESSAGE_BYTES GOSSIP_BYTES LOG_ENTRIES REFERENCES OUTPUTS
        NAME_BYTES LOG_TAIL_BYTES VOTES_PER_SIGNER SIGNERS ROTATIONS REQUEST_DERIVATIONS REQUEST_SECONDS
        NAR_DEPTH DEEP_PATHS DEEP_INPUTS PROOF_BYTES PROOF_PAGES ATTRIBUTE_DEPTH ATTRIBUTES FLAKE_TEXT_BYTES
        CANCELLATIONS LOG_LINES SHORT_REPLY_BYTES TIP_BYTES CARD_BYTES
        QUESTIONS CACHES
    );
    let table = PAGE.split("\n## ").find(|section| section.starts_with("Limits")).unwrap();
    let rows = table.lines().filter_map(|line| line.strip_prefix("| `")?.split_once("` | "));
    let listed = rows.map(|(name, rest)| (name, rest.split(' ').next().unwrap().replace(',', "")));
    assert_eq!(actual, listed.collect());
    assert_eq!(actual.len(), include_str!("../../src/limits.rs").matches("pub const").count());
}
