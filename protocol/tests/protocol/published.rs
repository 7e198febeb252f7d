//! Logs as files: the layout, and the batches of writers who share a key.

use attest_protocol::{
    SecretKey,
    log::{
        Extension, Page,
        published::{Index, Listed, Tail, files},
    },
};
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};

fn key(seed: u8) -> SecretKey {
    SecretKey::from_seed("k", [seed; 32]).unwrap()
}

fn entries(range: std::ops::Range<u64>) -> Vec<Vec<u8>> {
    range.map(|number| number.to_be_bytes().to_vec()).collect()
}

#[test]
fn a_log_lies_in_the_largest_whole_blocks_and_one_last_file() {
    assert_eq!(
        Vec::from_iter(files(100, 4400 + 3)),
        [0..4096, 4096..4352, 4352..4368, 4368..4384, 4384..4400, 4400..4403]
    );
    assert_eq!((files(7, 7).count(), files(9, 7).count(), files(0, 0).count()), (0, 0, 0));
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(15), failure_persistence: None, cases: 64, ..Config::default() })]

    #[test]
    fn whatever_sizes_were_published_a_follower_at_any_position_finds_its_files(
        steps in prop::collection::vec(prop_oneof![1..20u64, 1..5000u64], 1..12),
        held in 0..20_000u64,
    ) {
        let (mut written, mut size) = (Vec::new(), 0);
        for step in steps {
            written.extend(files(size, size + step));
            size += step;
            let mut next = held.min(size);
            for file in files(next, size) {
                prop_assert!(written.contains(&file) && file.contains(&next));
                next = file.end;
            }
            prop_assert_eq!(next, size);
        }
    }
}

#[test]
fn a_writer_that_reads_only_the_tail_signs_the_same_history_as_a_node() {
    let (key, mut tail, mut whole) = (key(1), Tail::empty(key(1).id()), None);
    let mut published: Vec<Page> = Vec::new();
    for end in [3, 4090, 4096, 4100, 4400] {
        let new = entries(tail.size()..end);
        whole = Some(Extension::sign(&key, whole.as_ref(), new.clone()).unwrap().head());
        tail.settle(&tail.propose(&key, &new).0).unwrap();
        let head = tail.head(&key).unwrap();
        assert_eq!(Some(&head), whole.as_ref());
        published.clear();
        published.extend(files(Tail::start_in(end), end).flat_map(|file| tail.pages(&key, file).unwrap()));
        let pages = Vec::from_iter(published.iter().map(|page| page.clone().verify().unwrap()));
        assert!(pages.is_empty() || Tail::of(&head, &pages[1..]).is_err());
        tail = Tail::of(&head, &pages).unwrap();
    }
}

#[test]
fn a_batch_fits_only_its_own_key_position_and_past() {
    let (key, empty) = (key(1), Tail::empty(key(1).id()));
    let after = |range| {
        let mut tail = empty.clone();
        tail.settle(&empty.propose(&key, &entries(range)).0).map(|()| tail).unwrap()
    };
    let (mut ours, other) = (after(0..2), after(5..7));
    let next = entries(2..3);
    for (wrong, _) in [
        other.propose(&key, &next),
        empty.propose(&key, &next),
        ours.propose(&self::key(2), &next),
        ours.propose(&key, &[]),
    ] {
        assert!(ours.settle(&wrong).is_err() && ours.size() == 2);
    }
    let large = vec![vec![0; 3 << 19]; 3];
    let (batch, count) = ours.propose(&key, &large);
    assert_eq!((count, ours.settle(&batch).is_ok()), (2, true));
    ours.settle(&ours.propose(&key, &large).0).unwrap();
    assert_eq!(
        ours.pages(&key, 0..6)
            .unwrap()
            .into_iter()
            .map(|page| page.verify().unwrap().range())
            .collect::<Vec<_>>(),
        [0..4, 4..6]
    );
}

#[test]
fn an_index_of_a_later_version_or_with_any_signed_byte_changed_is_refused() {
    let mut index = Index::default();
    index.logs.push(Listed::new(Extension::sign(&key(1), None, entries(0..3)).unwrap().head(), None));
    let bytes = index.to_bytes();
    assert_eq!(Index::parse(&bytes).unwrap(), index);
    for place in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[place] ^= 1;
        assert!(
            Index::parse(&changed)
                .ok()
                .is_none_or(|it| it.logs.iter().all(|log| log.head == index.logs[0].head))
        );
    }
    let later = [b"attest head\0\x02", &bytes[13..]].concat();
    assert!(Index::parse(&later).unwrap_err().to_string().contains("later release"));
}
