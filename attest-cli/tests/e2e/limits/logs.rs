//! What one signer can make a node store and read.

use attest_protocol::{
    encode, limits,
    nix::Digest,
    record::{Entry, Failure, Mapping, Revocation},
    wire::{News, log_topic},
};
use attest_testnet::{Claim, MemoryLog, MockPeer, made_up_path, wait_until};

use super::capped;
use crate::net;

#[test]
fn a_log_stops_at_its_disk_limit_and_other_logs_go_on() {
    let node = capped(&net(), |node| node.set("limits.signer_disk", "5 MiB"));
    let (mock, mut log) = (MockPeer::vouching("hoarder", &node, &[]), MemoryLog::named("hoarder"));
    let size = || mock.tip_at(&node, MemoryLog::named("hoarder").tip().signer).unwrap().size;
    log.extend(vec![vec![0; 1 << 20]; 16]);
    mock.hold(&log);
    wait_until("the limit is reached", || size() >= 5);

    let claim = Claim::new("tool", b"");
    MockPeer::vouching("modest", &node, &[&claim]);
    assert_eq!(node.status(&claim.out), "accepted");
    wait_until("status tells of it", || node.attest(&["status"]).stdout.contains("signer_disk"));
    assert!(size() <= 8, "at most one page past the limit");

    // Gossip is judged in order, so the strike for the second message comes after the first.
    let (held, topic) = (size(), log_topic(log.tip().signer));
    let mut next = MemoryLog::named("hoarder");
    next.extend(vec![vec![0; 1 << 20]; held as usize]);
    mock.gossip(&topic, &encode(&News::Page(next.append(&claim.entry()))));
    mock.gossip(&topic, b"invalid");
    wait_until("both are heard", || node.metric("attest_invalid_messages_total") == 1.0);
    assert_eq!(size(), held);

    node.set("limits.signer_disk", "1 GiB");
    mock.deliver(&node, &log);
}

#[test]
fn a_path_with_3691_references_is_served_and_one_past_the_limit_counts_for_nothing() {
    let node = capped(&net(), |_| {});
    let (mock, mut log) = (MockPeer::vouching("signer", &node, &[]), MemoryLog::named("signer"));
    let counts = [3691, limits::REFERENCES, limits::REFERENCES + 1];
    let claims = counts.map(|count| {
        let mut claim = Claim::new(&format!("wide-{count}"), b"");
        let references = &mut claim.attestation.outputs[0].contents.references;
        references
            .extend((0..count).map(|at| Mapping::new(made_up_path(&format!("r{at}")), Digest([0; 20]))));
        references.sort();
        claim
    });
    // Written by hand, since the encoder refuses the last.
    log.extend(claims.iter().map(|claim| [&[1, 1], &encode(&claim.attestation)[..]].concat()));
    mock.deliver(&node, &log);

    let served = claims.map(|claim| Some(node.narinfo(&claim.out)?.info().unwrap().references.len()));
    assert_eq!(served, [Some(counts[0]), Some(counts[1]), None]);
}

#[test]
fn thousands_of_votes_for_one_output_do_not_hide_another_signers() {
    let node = capped(&net(), |node| node.quorum(2));
    let noise: Vec<_> = (0..5000_u32).map(|number| Claim::new("tool", &number.to_le_bytes())).collect();
    let claim = Claim::new("tool", b"genuine");
    MockPeer::vouching("noisy", &node, &noise.iter().collect::<Vec<_>>());
    let _honest = ["alice", "bob"].map(|name| MockPeer::vouching(name, &node, &[&claim]));

    let (drv, cas) = (&claim.attestation.build.drv, claim.attestation.outputs[0].contents.path.cas());
    for target in [claim.out.clone(), drv.to_string(), cas.to_string()] {
        let result = node.query(&target);
        assert_eq!(result["cas"], cas.to_string(), "for {target}");
        assert!(result["votes"].as_array().unwrap().len() <= limits::VOTES_PER_SIGNER + 2);
    }
}

#[test]
fn a_key_with_over_1024_revocations_keeps_none_of_its_entries() {
    let node = capped(&net(), |_| {});
    let claim = Claim::new("tool", b"");
    let (mock, mut log) =
        (MockPeer::vouching("signer", &node, &[]), MemoryLog::claiming("signer", &[&claim]));
    let keeps_one = Entry::Revocation(Revocation { keep: 1, reason: String::new(), successor: None });
    log.extend(vec![keeps_one.to_bytes().unwrap(); 1000]);
    mock.deliver(&node, &log);
    assert_eq!(node.status(&claim.out), "accepted");

    log.extend(vec![keeps_one.to_bytes().unwrap(); 25]);
    mock.deliver(&node, &log);
    assert!(node.narinfo(&claim.out).is_none());
}

#[test]
fn a_signers_votes_on_one_output_are_read_only_as_far_as_they_fit_in_one_entry() {
    let (node, mut claim) = (capped(&net(), |_| {}), Claim::new("tool", b""));
    let input = |n| Mapping::new(made_up_path(&format!("{n:0>100}")), Digest([0; 20]));
    claim.attestation.inputs = (0..4000).map(input).collect();
    let fitting = limits::ENTRY_BYTES / claim.entry().to_bytes().unwrap().len();
    let claims = [0, 1, 2, 3, 4, 5].map(|version| {
        let mut other = Claim::new("tool", &[version]);
        other.attestation.inputs = claim.attestation.inputs.clone();
        other
    });
    MockPeer::vouching("signer", &node, &claims.each_ref());
    assert_eq!((fitting, node.query(&claim.out)["votes"].as_array().unwrap().len()), (3, 3));
}

#[test]
fn a_look_up_reads_4096_entries_of_a_signer() {
    let (node, claim) = (capped(&net(), |_| {}), Claim::new("tool", b""));
    let (mock, mut log) =
        (MockPeer::vouching("signer", &node, &[]), MemoryLog::claiming("signer", &[&claim]));
    let failure = |number| Failure {
        build: claim.attestation.build.clone(),
        reason: format!("number {number}"),
        log_tail: String::new(),
    };
    log.extend((1..=5000).map(|number| Entry::Failure(failure(number)).to_bytes().unwrap()));
    mock.deliver(&node, &log);
    assert_eq!(node.query(&claim.out)["failures"][0]["reason"], "number 4096");
}
