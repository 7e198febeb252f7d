//! Forged, truncated and oversized messages change nothing and stop nothing.

use attest_protocol::{
    encode, limits,
    wire::{Ask, News, Reply, log_topic},
};
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, frame, wait_until};

use crate::{easy_user, net};

#[test]
fn malformed_asks_get_no_answer_but_a_refusal() {
    let net = net();
    let (user, claim) = (easy_user(&net, "user"), Claim::new("tool", b""));
    let friend = MockPeer::vouching("friend", &user, &[&claim]);
    let ask = encode(&Ask::Page { signer: MemoryLog::named("friend").tip().signer, start: 0 });
    assert!(matches!(friend.send(&user, &frame(&ask))[..], [Reply::Page(_)]));

    let cases = [
        ("half a length", vec![0, 0]),
        ("an empty message", frame(&[])),
        ("a truncated frame", frame(&ask)[..ask.len()].to_vec()),
        ("truncated CBOR", frame(&ask[..ask.len() - 3])),
        ("trailing bytes", frame(&[&ask[..], &[0]].concat())),
        ("not CBOR", frame(&[0xff; 64])),
        ("endless nesting", frame(&[0x81; 100_000])),
        ("a length of 4 GiB", vec![0xff; 64]),
        ("a list that claims 2^63 items", frame(b"\xa1\x64tips\x9b\x7f\xff\xff\xff\xff\xff\xff\xff")),
    ];
    for (what, bytes) in cases {
        let mock = MockPeer::start("mallory");
        mock.connect(&user);
        let replies = mock.send(&user, &bytes);
        assert!(matches!(replies[..], [] | [Reply::Refused(_)]), "{what} got {replies:?}");
    }
    assert_eq!(user.status(&claim.out), "accepted");
    assert!(matches!(friend.send(&user, &frame(&ask))[..], [Reply::Page(_)]));
}

#[test]
fn forged_truncated_and_oversized_pages_are_not_stored() {
    let net = net();
    let (user, claim) = (easy_user(&net, "user"), Claim::new("genuine", b""));
    let log = MemoryLog::claiming("signer", &[&claim]);
    let (signer, witness) = (log.tip().signer, MockPeer::vouching("signer", &user, &[]));
    let reply = encode(&Reply::Page(log.page_from(0).unwrap()));
    let thief = MemoryLog::claiming("thief", &[&claim]);
    let by_thief = encode(&Reply::Page(thief.page_from(0).unwrap()));

    let cases = [
        ("an altered entry", frame(&replaced(&reply, b"genuine", b"forgery"))),
        ("another key's signature", frame(&replaced(&by_thief, &thief.tip().signer.0, &signer.0))),
        ("another key's page", frame(&by_thief)),
        ("a truncated page", frame(&reply[..reply.len() / 2])),
        ("an oversized page", frame(&vec![0; limits::MESSAGE_BYTES + 1])),
    ];
    for (what, bytes) in cases {
        let mock = MockPeer::start("mallory");
        mock.hold(&log);
        mock.on_ask(move |ask| matches!(ask, Ask::Page { .. }).then(|| Answer::Bytes(bytes.clone())));
        user.peer(&mock.address());
        // Either shows that the node is done with the first answer.
        wait_until(&format!("the node has judged {what}"), || {
            mock.announce(&user);
            let asked = mock.asks().iter().filter(|ask| matches!(ask, Ask::Page { .. })).count();
            asked > 1 || (asked == 1 && !mock.is_connected(&user))
        });
        assert_eq!(witness.tip_at(&user, signer).unwrap().size, 0, "after {what}");
    }
    witness.deliver(&user, &log);
    assert_eq!(user.status(&claim.out), "accepted");
}

#[test]
fn forged_gossip_is_neither_stored_nor_passed_on() {
    let net = net();
    let (user, claim) = (easy_user(&net, "user"), Claim::new("genuine", b""));
    let (listener, mut log) = (MockPeer::vouching("signer", &user, &[]), MemoryLog::named("signer"));
    let topic = log_topic(log.tip().signer);
    listener.subscribe(&topic);
    let news = encode(&News::Page(log.append(&claim.entry())));

    let mut senders = Vec::new();
    for bytes in [
        replaced(&news, b"genuine", b"forgery"),
        news[..news.len() / 2].to_vec(),
        vec![0xff; 64],
        news.clone(),
    ] {
        let mock = MockPeer::start("sender");
        mock.connect(&user);
        mock.gossip(&topic, &bytes);
        senders.push(mock);
    }

    user.await_status(&claim.out, "accepted");
    wait_until("the genuine news is passed on", || !listener.gossip_heard().is_empty());
    assert_eq!(listener.gossip_heard(), [news]);
}

#[test]
fn forged_expired_and_replayed_requests_are_refused() {
    let net = net();
    let (mut builder, words) = (net.node("builder").builder().init(), net.sample("words"));
    let (owner, other) = (MockPeer::start("owner"), MockPeer::start("other"));
    builder.allow(&owner.key());
    builder.start();
    owner.connect(&builder);
    other.connect(&builder);
    let refused = |mock: &MockPeer, request, word: &str| {
        let replies = mock.ask(&builder, &Ask::Offer(request));
        assert!(matches!(&replies[..], [Reply::Refused(reason)] if reason.contains(word)), "{replies:?}");
    };
    let genuine = owner.request(&[&words.drv], |_| {});

    refused(&other, other.request(&[&words.drv], |_| {}), "allow");
    refused(&other, genuine.clone(), "peer");
    refused(&owner, owner.request(&[&words.drv], |request| request.expires = 1), "expired");
    refused(&owner, owner.request(&[&words.drv], |request| request.expires = u64::MAX), "30 days");
    refused(&owner, owner.request(&[&words.out], |_| {}), "not a derivation");
    let offer = encode(&Ask::Offer(genuine));
    assert!(matches!(owner.send(&builder, &frame(&offer))[..], [Reply::Done]));
    let forged = owner.send(&builder, &frame(&replaced(&offer, b"words", b"wares")));
    assert!(matches!(forged[..], [] | [Reply::Refused(_)]), "{forged:?}");
}

/// `bytes` with the first `from` turned into `to`, which is as long.
fn replaced(bytes: &[u8], from: &[u8], to: &[u8]) -> Vec<u8> {
    let at = bytes.windows(from.len()).position(|window| window == from).unwrap();
    [&bytes[..at], to, &bytes[at + from.len()..]].concat()
}
