//! When a log is set aside, and what its votes then do.

use std::collections::BTreeMap;

use attest_protocol::{
    KeyId, decode, encode,
    log::{Checkpoint, Log, Timestamp},
    sync::{Doubt, Extent, Freshness, Guard, Objection, PageSize, Tip},
    trust::{Confirmation, Evidence, MemoryLog, Policy, Status, Trust},
    wire::{Ask, Detailed, DetailedTip, Reply, Vouched},
};
use proptest::prelude::*;

use crate::fixtures::{World, cache, key, log_of, path, policy, referring, refused, rotation, seeded, trust};

fn doubting(world: &World, policy: &str, names: &str, doubt: Doubt) -> Trust {
    let mut trust = trust(policy, &world.ledger);
    trust.set_aside(&names.split_whitespace().map(|name| (key(name).id(), doubt)).collect());
    trust
}

/// The status of `p`, which must be the same when its votes are counted as those of a floating output.
fn status(world: &World, trust: &Trust) -> Status {
    let status = trust.verdict(&path("p"), &world.ledger).unwrap().status();
    let votes = world.ledger.votes(path("p").digest()).unwrap();
    assert_eq!(trust.realised(votes, &world.ledger).unwrap().status, status);
    status
}

#[test]
fn votes_that_are_set_aside_support_nothing_and_still_oppose() {
    for (settings, rivals, aside, expected) in [
        ("", "", "", Status::Accepted),
        ("", "", "b", Status::Pending),
        ("", "", "a b", Status::Pending),
        ("", "c", "c", Status::Accepted),
        ("", "c d", "d", Status::Disputed),
        ("", "c d", "c d", Status::Disputed),
        ("max_dissent = 0", "c", "c", Status::Disputed),
    ] {
        let mut world = World::default();
        world.vote("a b", "p", 0).vote(rivals, "p", 1);
        let trust = doubting(&world, &policy(settings, "a b c d"), aside, Doubt::Behind);
        assert_eq!(status(&world, &trust), expected, "{settings}, {rivals} against, {aside} aside");
    }
}

#[test]
fn builds_that_are_set_aside_contradict_a_cache_and_do_not_confirm_it() {
    let text = policy("unconfirmed = 'serve'\nquorum = 3", "a b") + &cache("cache", "");
    let mut world = World::default();
    world.sign("cache", "p", 0).vote("a a", "p", 1).vote("b", "p", 0);
    for (aside, confirmation) in [("a", Confirmation::Reproduced), ("a b", Confirmation::Contradicted)] {
        let trust = doubting(&world, &text, aside, Doubt::Behind);
        let verdict = trust.verdict(&path("p"), &world.ledger).unwrap();
        assert_eq!((verdict.confirmation(), verdict.offer().is_some()), (Some(confirmation), aside == "a"));
    }
}

#[test]
fn a_rival_cas_that_is_set_aside_leaves_the_verdict_without_one() {
    let mut world = World::default();
    world.gave("a b", referring("p", "lib", 0)).gave("c d", referring("p", "lib", 1));
    let trust = doubting(&world, &policy("", "a b c d"), "d", Doubt::Behind);
    let verdict = trust.verdict(&path("p"), &world.ledger).unwrap();
    assert!(verdict.accepted_bytes().is_some() && verdict.accepted().is_none());
}

#[test]
fn a_successor_is_set_aside_while_the_log_that_named_it_lacks_its_end() {
    let mut world = World::default();
    world.state("old", rotation("old", "new")).vote("new", "p", 0);
    let under = |doubt| status(&world, &doubting(&world, &policy("quorum = 1", "old"), "old", doubt));
    assert_eq!([Doubt::Behind, Doubt::Old].map(under), [Status::Pending, Status::Accepted]);
}

proptest! {
    #![proptest_config(seeded(400))]

    /// A lost log keeps only some of its votes, and one that is behind keeps all.
    #[test]
    fn neither_a_withheld_page_nor_a_lost_one_gets_anything_served(
        votes in prop::collection::vec((0..5_usize, 0..3_u8, any::<bool>()), 0..8),
        doubts in prop::collection::btree_map(0..5_usize, any::<bool>(), 0..3),
        (quorum, dissent, cached) in (1..4, 0..4, prop::option::of(0..3_u8)),
    ) {
        let names = ["a", "b", "c", "d", "e"];
        let (mut whole, mut held) = (World::default(), World::default());
        for (signer, result, is_kept) in votes {
            whole.vote(names[signer], "p", result);
            if is_kept || doubts.get(&signer) != Some(&true) {
                held.vote(names[signer], "p", result);
            }
        }
        cached.into_iter().for_each(|result| _ = [&mut whole, &mut held].map(|it| _ = it.sign("cache", "p", result)));
        let settings = format!("quorum = {quorum}\nmax_dissent = {dissent}\nunconfirmed = 'serve'");
        let text = policy(&settings, "a b c d e") + &cache("cache", "");
        let doubt = |(signer, is_lost): (&usize, &bool)| (key(names[*signer]).id(), if *is_lost { Doubt::Lost } else { Doubt::Behind });
        let mut doubting = trust(&text, &held.ledger);
        doubting.set_aside(&BTreeMap::from_iter(doubts.iter().map(doubt)));
        let served = |trust: &Trust, world: &World| {
            trust.verdict(&path("p"), &world.ledger).unwrap().offer().map(|offer| offer.info().nar_hash)
        };
        if let Some(bytes) = served(&doubting, &held) {
            prop_assert_eq!(Some(bytes), served(&trust(&text, &whole.ledger), &whole));
        }
    }
}

/// A log of `size` entries, whose last ones from `fork` on are another history's.
fn log(size: u8, fork: u8) -> MemoryLog {
    log_of("a", &Vec::from_iter((0..size).map(|at| vec![at, u8::from(at >= fork)])))
}

fn checkpoint(size: u8, fork: u8) -> Checkpoint {
    log(size, fork).head().unwrap().checkpoint().clone()
}

fn extent(held: u8, seen: u8) -> Extent {
    let mut extent = Extent::default();
    extent.update(&log(held, 99), Some(&checkpoint(seen, 99))).unwrap();
    extent
}

#[test]
fn an_extent_keeps_the_largest_of_any_number_of_checkpoints_and_notices_another_history() {
    let mut extent = Extent::default();
    for size in (2..30).rev() {
        extent.update(&log(1, 99), Some(&checkpoint(size, 99))).unwrap();
    }
    assert_eq!(decode::<Extent>(&encode(&extent)).unwrap().known(), 29);
    extent.update(&log(29, 99), None).unwrap();
    assert!(extent.largest().is_none() && !extent.is_forked());
    extent.update(&log(29, 99), Some(&checkpoint(31, 30))).unwrap();
    assert!(!extent.is_forked());
    extent.update(&log(40, 99), None).unwrap();
    assert!(extent.is_forked());
}

#[test]
fn only_a_log_that_was_complete_and_current_has_a_grace_and_nothing_renews_it() {
    let behind = Some(Doubt::Behind);
    let mut freshness = Freshness::default();
    let mut judge = |held, seen, until, now, current| {
        freshness.judge(KeyId([1; 32]), &extent(held, seen), until, now, current)
    };
    assert_eq!([judge(1, 2, None, 0, true), judge(1, 2, Some(1), 0, false)], [behind, None]);
    assert_eq!([judge(2, 2, None, 0, false), judge(2, 3, None, 0, true)], [None, behind]);
    assert_eq!(
        [judge(3, 3, None, 0, true), judge(3, 4, None, 1000, true), judge(4, 9, None, 4999, true)],
        [None; 3]
    );
    assert_eq!([judge(8, 9, None, 5000, true), judge(8, 10, None, 5001, true)], [behind; 2]);
    assert_eq!([judge(10, 10, None, 6000, true), judge(10, 11, None, 6000, false)], [None, behind]);
}

#[test]
fn a_restored_signer_waits_out_its_whole_time_with_a_follower_in_reach() {
    let (mut guard, own, whole) = (Guard::new(true), key("a").id(), extent(2, 2));
    (0..100).for_each(|second| guard.tick(second * 1000, false));
    assert_eq!(guard.objection(own, &whole, 10_000), Some(Objection::Alone));
    // The machine sleeps before the last.
    [100, 101, 102, 900].into_iter().for_each(|second| guard.tick(second * 1000, true));
    assert_eq!(guard.objection(own, &whole, 10_000), Some(Objection::Waits(6000)));
    assert_eq!(guard.objection(own, &whole, 4000), None);
    [3, 1].into_iter().for_each(|size| guard.claim(own, size));
    assert_eq!(guard.objection(own, &whole, 4000), Some(Objection::Claimed(3)));
    guard.pass();
    guard.claim(own, 9);
    assert_eq!(guard.objection(own, &whole, 10_000), Some(Objection::Claimed(3)));
    guard.release();
    assert_eq!(
        [&whole, &extent(2, 5)].map(|it| guard.objection(own, it, 10_000)),
        [None, Some(Objection::Lacks(5))]
    );
}

#[test]
fn pages_follow_the_speed_of_the_link_and_shrink_after_a_failure() {
    let mut size = PageSize::default();
    let mut after = |change: &dyn Fn(&mut PageSize)| {
        change(&mut size);
        size.bytes() >> 10
    };
    assert_eq!([(); 4].map(|()| after(&|size| size.arrived(size.bytes(), 10))), [256, 1024, 4096, 4096]);
    assert_eq!(after(&|size| size.arrived(300, 200)), 4096, "a short last page says nothing");
    assert_eq!(after(&|size| size.arrived(4 << 20, 16_000)), 1024);
    assert_eq!([(); 5].map(|()| after(&PageSize::failed)), [256, 64, 16, 4, 4]);
}

#[test]
fn a_time_counts_only_for_the_history_that_it_was_signed_with_and_not_from_the_future() {
    let stamp = Timestamp::sign(&key("a"), log(3, 99).head().unwrap(), 10_000);
    assert_eq!(
        [log(2, 99), log(3, 99), log(5, 99), log(5, 2)].map(|log| stamp.is_of(&log).unwrap()),
        [false, true, true, false]
    );
    assert_eq!([stamp.time(9400), stamp.time(9399)], [Some(10_000), None]);
    assert_eq!(Policy::parse("max_age = '1d 2h'").unwrap().max_age().unwrap().as_secs(), 26 * 3600);
    refused(Policy::parse("max_age = 'soon'"), "`max_age` is a time");
}

#[test]
fn a_tip_carries_only_what_its_asker_lacks_and_an_earlier_release_reads_past_that() {
    let (head, signer) = (log(3, 99).head().unwrap().clone(), key("a").id());
    let tip = Tip { signer, size: 3, root: head.root(), convicted: false };
    let vouched = |name| Vouched {
        checkpoint: Some(head.checkpoint().clone()),
        timestamp: Some(Timestamp::sign(&key(name), &head, u64::MAX)),
    };
    let answer = |ask: DetailedTip| ask.answer(tip.clone(), vouched("a"), u64::MAX);
    let full = answer(DetailedTip::asking(tip.clone(), 2, 0));
    assert!(matches!(full.verify().unwrap(), Vouched { checkpoint: Some(_), timestamp: Some(_) }));
    assert!(
        !answer(DetailedTip::asking(tip.clone(), 3, u64::MAX)).is_vouched()
            && !answer(tip.clone().into()).is_vouched()
    );
    assert!(encode(&full).len() <= encode(&tip).len() + DetailedTip::VOUCHED_BYTES);
    refused(
        DetailedTip::asking(tip.clone(), 2, 0).answer(tip.clone(), vouched("b"), u64::MAX).verify(),
        "did not sign",
    );

    assert!(matches!(decode(&encode(&Detailed::Tips(vec![full]))), Ok(Reply::Tips(tips)) if tips == [tip]));
    assert!(matches!(
        decode(&encode(&Detailed::Page { signer, start: 1, bytes: Some(9) })),
        Ok(Ask::Page { start: 1, .. })
    ));
}
