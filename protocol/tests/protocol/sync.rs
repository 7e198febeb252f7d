//! The catch-up state machine, one decision at a time. The simulator runs it in whole networks.

use attest_protocol::{
    KeyId,
    log::Hash,
    sync::{Action, Event, Holdings, Syncer, Tip},
};

const LOG: KeyId = KeyId([1; 32]);

/// Holds ten entries of every log but that of the all-zero key.
struct Ten {
    room: bool,
}

fn tip(signer: KeyId, size: u64) -> Tip {
    Tip { signer, size, root: Some(Hash([size as u8; 32])), convicted: false }
}

impl Holdings for Ten {
    fn tip(&self, signer: KeyId) -> Option<Tip> {
        (signer != KeyId([0; 32])).then(|| tip(signer, 10))
    }

    fn root_at(&self, signer: KeyId, size: u64) -> Option<Hash> {
        tip(signer, size).root.filter(|_| size <= 10)
    }

    fn has_room(&self, _: KeyId) -> bool {
        self.room
    }
}

const OURS: Ten = Ten { room: true };

fn connected() -> Syncer<char> {
    let mut syncer = Syncer::default();
    for peer in ['a', 'b'] {
        assert_eq!(syncer.handle(Event::Connected(peer), 0, &OURS), [Action::Compare(peer)]);
        assert_eq!(syncer.handle(Event::Compared(peer), 0, &OURS), []);
    }
    syncer
}

fn fetch(peer: char, start: u64) -> Vec<Action<char>> {
    vec![Action::Fetch { peer, signer: LOG, start }]
}

#[test]
fn peers_are_compared_on_a_timer_and_one_at_a_time() {
    let mut syncer = connected();
    assert_eq!(syncer.handle(Event::Disconnected('b'), 9_999, &OURS), []);
    assert_eq!(syncer.handle(Event::Tick, 10_000, &OURS), [Action::Compare('a')]);
    assert_eq!(syncer.handle(Event::Changed, 10_001, &OURS), []);
    assert_eq!(syncer.handle(Event::Compared('a'), 10_002, &OURS), [Action::Compare('a')]);
}

#[test]
fn a_page_is_fetched_only_for_more_entries_a_conviction_or_a_contradiction() {
    let answer = |tip, room| connected().handle(Event::Tips('a', vec![tip]), 0, &Ten { room });
    assert_eq!(answer(tip(LOG, 11), true), fetch('a', 10));
    assert_eq!(answer(Tip { convicted: true, ..tip(LOG, 3) }, false), fetch('a', 10));
    assert_eq!(answer(Tip { root: Some(Hash([0xff; 32])), ..tip(LOG, 3) }, false), fetch('a', 3));
    for quiet in [tip(LOG, 10), tip(LOG, 3), tip(KeyId([0; 32]), 99)] {
        assert_eq!(answer(quiet, true), []);
    }
    assert_eq!(answer(tip(LOG, 11), false), []);
}

#[test]
fn peers_take_turns_and_an_empty_claim_is_forgotten() {
    let mut syncer = connected();
    let mut handle = |event| syncer.handle(event, 0, &OURS);
    assert_eq!(handle(Event::Tips('a', vec![tip(LOG, u64::MAX)])), fetch('a', 10));
    assert_eq!(handle(Event::Tips('b', vec![tip(LOG, 20)])), []);
    assert_eq!(handle(Event::Fetched { signer: LOG, delivered: true }), fetch('b', 10));
    assert_eq!(handle(Event::Fetched { signer: LOG, delivered: true }), fetch('a', 10));
    assert_eq!(handle(Event::Fetched { signer: LOG, delivered: false }), fetch('b', 10));
    assert_eq!((syncer.claimed(LOG), syncer.awaits(LOG, 'a')), (Some(20), false));
}

#[test]
fn at_most_eight_pages_are_in_flight() {
    let tips = (1..=20).map(|n| tip(KeyId([n; 32]), 11)).collect();
    assert_eq!(connected().handle(Event::Tips('a', tips), 0, &OURS).len(), 8);
}

#[test]
fn only_a_peers_last_tip_of_a_log_is_weighed() {
    assert_eq!(connected().handle(Event::Tips('a', vec![tip(LOG, 11), tip(LOG, 10)]), 0, &OURS), []);
}

#[test]
fn a_claimed_contradiction_is_worth_one_fetch_even_if_a_valid_page_comes() {
    let (mut syncer, wrong) = (connected(), Tip { root: Some(Hash([0xff; 32])), ..tip(LOG, 3) });
    assert_eq!(syncer.handle(Event::Tips('a', vec![wrong]), 0, &OURS), fetch('a', 3));
    let next = syncer.handle(Event::Fetched { signer: LOG, delivered: true }, 0, &OURS);
    assert!(!next.iter().any(|action| matches!(action, Action::Fetch { .. })), "{next:?}");
}

#[test]
fn a_tip_without_a_root_contradicts_nothing() {
    let rootless = |size| Event::Tips('a', vec![Tip { root: None, ..tip(LOG, size) }]);
    assert_eq!(connected().handle(rootless(7), 0, &OURS), []);
    assert_eq!(connected().handle(rootless(11), 0, &OURS), fetch('a', 10));
}
