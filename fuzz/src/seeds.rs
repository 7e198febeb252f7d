//! Valid inputs for each target. Mutation alone would never make a signature or a store hash.

use std::io::Write;

use attest_node::fuzz::{CACHE, CALLS, HOME, MACHINE, NIX, PUBLISHED, RUNS, WEB};
use attest_protocol::{
    Signed, encode,
    flake::{Attribute, Reference},
    log::{Fork, Hash, Log, Timestamp},
    nix::{
        ContentAddress, Digest, NarHash, NarInfo,
        nar::{Event, Writer},
    },
    record::{
        Attestation, Build, Contents, Entry, Evaluation, Failure, Floating, Mapping, Outcome, Output,
        Package, Retraction, Revocation, Source, Succession,
    },
    request::{Card, Request, Stage, Update},
    sync::Tip,
    trust::Proof,
    wire::{Ask, Detailed, DetailedTip, News, Notice, PackedAsk, Reply, Vouched, Wish},
};

use crate::{KEYS, SEPARATOR, log, path, policy_text};

/// Each target's name, with its seeds.
pub fn all() -> impl Iterator<Item = (&'static str, Vec<Vec<u8>>)> {
    let of_node = [NIX, HOME, WEB, CACHE, CALLS, MACHINE, PUBLISHED, RUNS].map(|target| (target.name, (target.seeds)()));
    [("entries", entries()), ("messages", messages()), ("nar", nar()), ("text", text())]
        .into_iter()
        .chain(of_node)
}

fn mapping(n: u8) -> Mapping {
    Mapping::new(path(n, "p"), Digest([n; 20]))
}

fn contents(path: Mapping, references: Vec<Mapping>) -> Contents {
    let nar_hash = NarHash([1; 32]);
    Contents { path, nar_hash, nar_size: 8, references, cas_nar_hash: nar_hash, blanked_hash: Hash([2; 32]) }
}

fn entries() -> Vec<Vec<u8>> {
    let build = Build { drv: path(9, "p.drv"), system: "x".into(), nix: "2".into(), time: 1 };
    let ca = ContentAddress::of_source(NarHash([1; 32]));
    let source = ca.path("src", &[]).unwrap();
    let source = Mapping::new(source.clone(), source.digest());
    let attestation = |n, inputs| {
        let contents_of_out = contents(mapping(n), vec![source.clone()]);
        Entry::Attestation(Attestation {
            build: build.clone(),
            outputs: vec![Output { name: "out".into(), contents: contents_of_out, ca: Some(ca.clone()) }],
            inputs,
            leaves: vec![source.clone()],
            sources: vec![Source { contents: contents(source.clone(), vec![]), ca: ca.clone() }],
            floating: (n == 2).then(|| Floating {
                hash: NarHash([3; 32]),
                resolved: path(8, "p.drv"),
                resolved_hash: NarHash([4; 32]),
            }),
        })
    };
    let successor = Some(Signed::new(&KEYS[1], Succession { from: KEYS[0].id(), to: KEYS[1].public() }));
    let (leaf, user) = (attestation(1, vec![]), attestation(2, vec![mapping(1)]));
    let flake = Reference::new(&format!(
        "git+https://h/r?rev={}&narHash={}&revCount=1&lastModified=1",
        "a".repeat(40),
        NarHash([1; 32])
    ))
    .pin()
    .unwrap()
    .unwrap();
    let evaluation = |outcome| {
        Entry::Evaluation(Evaluation {
            flake: flake.clone(),
            attribute: Attribute(vec!["p".into()]),
            outcome,
            nix: "2".into(),
            time: 1,
        })
    };
    let others = [
        Entry::Failure(Failure { build: build.clone(), reason: "r".into(), log_tail: "t".into() }),
        Entry::Retraction(Retraction { position: 0, reason: "r".into() }),
        Entry::Revocation(Revocation { keep: 9, reason: "r".into(), successor }),
        evaluation(Outcome::Other(vec!["a".into(), "b".into()])),
        evaluation(Outcome::Package(Box::new(Package {
            drv: path(9, "p.drv"),
            outputs: [("out".into(), Some(path(1, "p")))].into(),
            name: "p".into(),
            description: Some("d".into()),
            output: None,
            specified: Some(true),
            install: Some(vec!["out".into()]),
            priority: Some(1),
        }))),
    ];
    let with = |other| [&leaf, &user, other].map(|entry| entry.to_bytes().unwrap()).join(&[SEPARATOR; 4][..]);
    others.iter().map(with).collect()
}

fn messages() -> Vec<Vec<u8>> {
    let page = |size, start, count| log(&KEYS[0], 0, size).page(start, count).unwrap().unwrap();
    let head = |first| log(&KEYS[1], first, 3).head().unwrap().clone();
    let fork = Fork::try_from((head(0), head(1))).unwrap();
    let (key, drv) = (KEYS[0].public(), path(9, "p.drv"));
    let card = Card { key, peer: vec![1], addresses: vec!["/ip4".into()], builder: true, time: 1 };
    let request = Request::new(vec![drv.clone()], vec![1], 2, 3);
    let tip = Tip { signer: KEYS[0].id(), size: 1, root: Some(Hash([1; 32])), convicted: false };
    let stage = Stage::Failed { reason: "r".into(), log_tail: "\x1b[1mt".into() };
    let head = log(&KEYS[0], 0, 7).head().unwrap().clone();
    let vouched = Vouched {
        checkpoint: Some(head.checkpoint().clone()),
        timestamp: Some(Timestamp::sign(&KEYS[0], &head, 1)),
    };
    let asking = DetailedTip::asking(tip.clone(), 1, 0);
    vec![
        encode(&PackedAsk::Page { signer: KEYS[0].id(), start: 1, bytes: 9, zstd: true }),
        encode(&Reply::Packed(vec![1, 2, 3])),
        encode(&Wish::Follow(vec![KEYS[0].id()])),
        encode(&Wish::Push { signer: KEYS[0].id(), size: 1 }),
        encode(&Wish::Alert { signer: KEYS[0].id(), size: 1 }),
        encode(&Wish::Rest(KEYS[0].id())),
        encode(&Notice::Tips(vec![asking.clone().with_timestamp(vouched.timestamp.clone())])),
        encode(&Notice::Page(page(22, 21, 1))),
        encode(&Notice::Gone(KEYS[0].id())),
        encode(&Detailed::Tips(vec![asking.answer(tip.clone(), vouched, 1), asking])),
        encode(&Detailed::Page { signer: KEYS[0].id(), start: 1, bytes: Some(9) }),
        encode(&card),
        encode(&request),
        encode(&Ask::Tips(vec![tip])),
        encode(&Ask::Cancel(vec![Hash([3; 32])])),
        encode(&Ask::Lines { request: Hash([3; 32]), start: 1 }),
        encode(&Ask::Pair([4; 16])),
        encode(&Reply::Lines { start: 1, lines: vec!["a> b".into()], ended: false }),
        encode(&Ask::Page { signer: KEYS[0].id(), start: 1 }),
        encode(&Ask::Nar { path: drv.clone(), nar_hash: NarHash([1; 32]) }),
        encode(&Ask::FixedOutput { request: Hash([3; 32]), drv: drv.clone(), path: drv.clone() }),
        encode(&Ask::Offer(Signed::new(&KEYS[0], request))),
        encode(&Reply::Page(page(50, 17, 9))),
        encode(&Reply::Page(page(7, 0, 7))),
        encode(&Reply::Page(page(40, 40, 0))),
        encode(&Reply::Update(Update { request: Hash([1; 32]), drv: drv.clone(), stage })),
        encode(&Reply::Paths(vec![contents(mapping(1), vec![mapping(2)]).info()])),
        encode(&News::Fork(fork.clone())),
        encode(&News::Call(Signed::new(&KEYS[0], card))),
        Proof::new(vec![drv], vec![page(9, 2, 1), page(5, 1, 3)], vec![fork]).to_bytes().unwrap(),
    ]
}

fn nar() -> Vec<Vec<u8>> {
    let body = format!("{} {} {}", path(1, "own"), path(2, "dep"), path(2, "dep").digest());
    let file = |executable| Event::File { executable, size: body.len() as u64 };
    let entry = |name: &str| Event::Entry(name.into());
    let (link, open, end) = (Event::Symlink(b"a".to_vec()), Event::Directory, Event::End);
    let tree =
        vec![open.clone(), entry("a"), file(true), entry("b"), open, entry("c"), link, end.clone(), end];
    let write = |events: Vec<Event>| {
        let mut writer = Writer::new(Vec::new()).unwrap();
        for event in events {
            writer.event(&event).unwrap();
            if matches!(event, Event::File { .. }) {
                writer.write_all(body.as_bytes()).unwrap();
            }
        }
        writer.finish().unwrap()
    };
    vec![write(tree), write(vec![file(false)])]
}

fn text() -> Vec<Vec<u8>> {
    let (out, drv, hash) = (path(1, "p"), path(2, "q.drv"), NarHash([1; 32]));
    let mut info = contents(mapping(1), vec![mapping(2)]).info();
    info.ca = Some(ContentAddress::of_source(hash));
    let derive = |output: &str, env: &str| {
        format!(r#"Derive([("out",{output})],[("{drv}",["out"])],["{out}"],"x","b",["a"],[({env})])"#)
    };
    let texts = [
        policy_text(),
        KEYS[0].public().to_string(),
        KEYS[0].reveal(),
        out.to_string(),
        format!("github:o/r/{}?dir=a%2Fb&submodules=1#a.\"b.c\".*", "a".repeat(40)),
        format!("tarball+https://h/t.tar?narHash={hash}&lastModified=1#.p^out"),
        hash.to_string(),
        ContentAddress::of_source(hash).to_string(),
        derive(&format!(r#""{out}","","""#), r#""__noChroot","1""#),
        derive(&format!(r#""{out}","sha1","{}""#, "ab".repeat(20)), r#""a","\n""#),
        derive(
            r#""","r:sha256","""#,
            r#""__json","{\"requiredSystemFeatures\":[\"kvm\"],\"a\":{\"b\":1e3}}""#,
        ),
    ];
    let mut seeds: Vec<Vec<u8>> = texts.into_iter().map(String::into_bytes).collect();
    seeds.push(policy_text().encode_utf16().flat_map(u16::to_le_bytes).collect());
    seeds.push(NarInfo::signed(&info, Some(&drv), "nar/x.nar", &KEYS[0]).unwrap().to_bytes());
    seeds
}
