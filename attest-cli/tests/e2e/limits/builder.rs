//! What an allowed key can make a builder fetch and remember.

use attest_protocol::{
    Signed, Statement, decode, encode, limits,
    nix::{
        ContentAddress, NarHash, PathInfo, StorePath,
        nar::{Event, Writer},
    },
    request::{Request, Stage},
    wire::{Ask, Reply},
};
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, Node, file_nar, made_up_path};
use serde::{Deserialize, Serialize};

use super::capped;
use crate::net;

#[test]
fn a_closure_over_the_configured_size_is_refused_before_it_is_fetched() {
    let net = net();
    let (builder, user) =
        (capped(&net, |node| node.set("limits.closure_size", "100 kB")), crate::easy_user(&net, "user"));
    user.employ(&builder);
    user.submit(&net.sample("words")).exits(3).says("limits.closure_size");
    assert!(builder.metric("attest_received_bytes_total") < 100_000.0);
}

#[test]
fn a_closure_of_too_many_paths_or_references_is_refused() {
    let (builder, requester) = builder_and_requester(|_| {});
    let path = made_up_path("a.drv");
    for (paths, references, replies) in [(1024, 0, 98), (4, limits::REFERENCES, 16)] {
        let references = vec![path.clone(); references];
        let info =
            PathInfo { path: path.clone(), nar_hash: NarHash([0; 32]), nar_size: 1, references, ca: None };
        let listing = Answer::replies(&vec![Reply::Paths(vec![info; paths]); replies]);
        requester.on_ask(move |ask| matches!(ask, Ask::Closure(_)).then(|| listing.clone()));
        let request = requester.request(&[&path.to_string()], |request| request.nonce = paths as u64);
        assert_refused(&requester.submit(&builder, request), "100000 paths or 1000000 references");
    }
}

#[test]
fn a_source_that_nests_too_deep_is_refused() {
    let (builder, requester) = builder_and_requester(|_| {});
    let mut writer = Writer::new(Vec::new()).unwrap();
    let down = [Event::Directory, Event::Entry(b"d".to_vec())];
    let events = down.iter().cycle().take(2 * 10_000 + 1).chain(std::iter::repeat_n(&Event::End, 10_001));
    events.for_each(|event| writer.event(event).unwrap());
    let nar = writer.finish().unwrap();

    let (path, stage) = offer(&builder, &requester, ContentAddress::of_source(hash(&nar)), nar);
    assert_refused(&stage, &limits::NAR_DEPTH.to_string());
    assert!(!builder.store.has(&path.to_string()));
}

#[test]
fn a_derivation_file_over_32_mib_is_refused() {
    let (builder, requester) = builder_and_requester(|_| {});
    // A fixed output, because its path does not depend on the rest.
    let (hash, padding) = ("0".repeat(64), "x".repeat(32 << 20));
    let out = format!("fixed:sha256:{hash}").parse::<ContentAddress>().unwrap().path("odd", &[]).unwrap();
    let environment = format!(r#"[("out","{out}"),("padding","{padding}")]"#);
    let text = format!(r#"Derive([("out","{out}","sha256","{hash}")],[],[],"none","none",[],{environment})"#);
    let [ca, _] = ContentAddress::of_file(text.as_bytes()).unwrap();
    assert_refused(&offer(&builder, &requester, ca, file_nar(text.as_bytes())).1, "limit");
}

#[test]
fn a_derivation_that_does_not_fit_its_content_address_is_refused() {
    let (builder, requester) = builder_and_requester(|_| {});
    let [ca, _] = ContentAddress::of_file(&b"what the request names"[..]).unwrap();
    let (path, stage) = offer(&builder, &requester, ca, file_nar(b"what is sent"));
    assert_refused(&stage, "content address");
    assert!(!builder.store.has(&path.to_string()));
}

#[test]
fn a_request_that_does_not_fit_in_the_queue_is_refused() {
    let (builder, requester) = builder_and_requester(|node| node.set("builder.queue", 3));
    requester.on_ask(|ask| matches!(ask, Ask::Closure(_)).then(|| Answer::Stall(Vec::new())));
    let offer = |names: &[&str]| {
        let derivations = names.iter().map(|name| made_up_path(name)).collect();
        requester
            .ask(&builder, &Ask::Offer(requester.request(&[], |request| request.derivations = derivations)))
    };
    assert!(matches!(offer(&["a.drv", "b.drv"])[..], [Reply::Done]));
    assert!(matches!(&offer(&["c.drv", "d.drv"])[..], [Reply::Refused(reason)] if reason.contains("queue")));
    assert!(matches!(offer(&["c.drv"])[..], [Reply::Done]));
}

#[test]
fn a_builder_holds_at_most_64_mib_of_requests() {
    #[derive(Serialize, Deserialize)]
    struct Padded {
        derivations: Vec<StorePath>,
        peer: serde_bytes::ByteBuf,
        expires: u64,
        nonce: u64,
        padding: String,
    }
    impl Statement for Padded {
        const DOMAIN: &'static str = Request::DOMAIN;
    }
    let (builder, requester) = builder_and_requester(|_| {});
    requester.on_ask(|ask| matches!(ask, Ask::Closure(_)).then(|| Answer::Stall(Vec::new())));
    let plain = requester.request(&[&made_up_path("a.drv").to_string()], |_| {});
    let offer = |nonce| {
        let (derivations, peer) = (plain.derivations.clone(), plain.peer.clone().into());
        let padded =
            Padded { derivations, peer, expires: plain.expires, nonce, padding: "x".repeat(4 << 20) };
        let signed = Signed::new(MemoryLog::named("requester").secret_key(), padded);
        requester.ask(&builder, &Ask::Offer(decode(&encode(&signed)).unwrap()))
    };
    assert!((0..15).all(|nonce| matches!(offer(nonce)[..], [Reply::Done])));
    assert!(matches!(&offer(15)[..], [Reply::Refused(reason)] if reason.contains("64 MiB")));
}

#[test]
fn a_builder_holds_at_most_1024_open_requests_and_a_finished_one_gives_way() {
    let (builder, requester) = builder_and_requester(|_| {});
    let drv = made_up_path("a.drv").to_string();
    let request = |nonce| requester.request(&[&drv], |it| it.nonce = nonce);
    assert_refused(&requester.submit(&builder, request(0)), "does not have that");
    requester.on_ask(|ask| matches!(ask, Ask::Closure(_)).then(|| Answer::Stall(Vec::new())));
    let offer = |nonce| requester.ask(&builder, &Ask::Offer(request(nonce)));
    assert!((1..=1024).all(|nonce| matches!(offer(nonce)[..], [Reply::Done])));
    assert!(matches!(offer(1025)[..], [Reply::Refused(_)]));
}

#[test]
fn a_backlog_holds_no_more_than_the_queue_may() {
    let net = net();
    let builder = capped(&net, |node| node.set("builder.queue", 1));
    builder
        .attest(&[&["rebuild", "--closure"], &net.sample("greeting").target()[..]].concat())
        .refuses(&["builder.queue"]);
}

#[test]
fn only_the_last_8_mib_of_a_build_log_are_kept() {
    let net = net();
    let (builder, user) = (capped(&net, |_| {}), crate::easy_user(&net, "user"));
    user.employ(&builder);
    let chatty = net.define(
        r#"mk "chatty" { } "echo first words; head -c 24000000 /dev/zero | base64 -w 30000; echo last words; false""#,
    );

    assert!(user.submit(&chatty).exits(1).says("last words").stderr.len() < 4 * limits::LOG_TAIL_BYTES);
    let log = user.attest(&["log", &chatty.drv]).ok().prints("last words").stdout.clone();
    assert!((4 << 20..=8 << 20).contains(&log.len()) && !log.contains("first words"));
}

#[test]
fn the_oldest_build_logs_give_way_at_the_budget() {
    let net = net();
    let (builder, user) =
        (capped(&net, |node| node.set("builder.keep", "1 MB")), crate::easy_user(&net, "user"));
    user.employ(&builder);
    let script = "head -c 300000 /dev/zero | base64 -w 3000; touch $out";
    let packages = ["a", "b", "c"].map(|name| net.define(&format!(r#"mk "{name}" {{ }} "{script}""#)));
    for package in &packages {
        user.submit(package).ok();
    }

    assert_eq!(packages.map(|package| user.attest(&["log", &package.drv]).code), [1, 0, 0].map(Some));
}

#[test]
fn a_build_that_runs_too_long_is_stopped_and_the_next_one_runs() {
    let net = net();
    let (builder, user) =
        (capped(&net, |node| node.set("builder.timeout", "2s")), crate::easy_user(&net, "user"));
    user.employ(&builder);
    let endless = net.define(r#"mk "endless" { } "sleep 200; touch $out""#);
    user.submit(&endless).exits(1).says("timed out");

    builder.set("builder.timeout", "1h");
    builder.attest(&["status"]).ok();
    user.submit(&net.sample("words")).ok();
}

fn builder_and_requester(prepare: impl FnOnce(&Node)) -> (Node, MockPeer) {
    let (builder, requester) = (capped(&net(), prepare), MockPeer::start("requester"));
    builder.allow(&requester.key());
    requester.connect(&builder);
    (builder, requester)
}

/// Requests a derivation whose whole closure is one path with this address and this NAR.
fn offer(builder: &Node, requester: &MockPeer, ca: ContentAddress, nar: Vec<u8>) -> (StorePath, Stage) {
    let path = ca.path("odd.drv", &[]).unwrap();
    let (nar_hash, nar_size) = (hash(&nar), nar.len() as u64);
    let info = PathInfo { path: path.clone(), nar_hash, nar_size, references: Vec::new(), ca: Some(ca) };
    let (listing, nar) = (Answer::replies(&[Reply::Paths(vec![info]), Reply::Done]), Answer::nar(&nar));
    requester.on_ask(move |ask| match ask {
        Ask::Closure(_) => Some(listing.clone()),
        Ask::Nar { .. } => Some(nar.clone()),
        _ => None,
    });
    let stage = requester.submit(builder, requester.request(&[&path.to_string()], |_| {}));
    (path, stage)
}

fn hash(nar: &[u8]) -> NarHash {
    Claim::with_nar("any", nar.to_vec()).attestation.outputs[0].contents.nar_hash
}

#[track_caller]
fn assert_refused(stage: &Stage, word: &str) {
    assert!(matches!(stage, Stage::Refused(reason) if reason.contains(word)), "{stage:?}");
}
