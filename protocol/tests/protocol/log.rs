//! Merkle logs, against the recursive definitions of RFC 6962.

use attest_protocol::{
    decode, encode,
    log::{Admission, Extension, Fork, Hash, Head, Log, Page},
    trust::MemoryLog,
};
use proptest::{collection::vec, prelude::*, sample::Index};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::fixtures::{key, log_of, refused, seeded};

/// A page's fields, open to inspection and tampering.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RawPage {
    pub(crate) checkpoint: ByteBuf,
    pub(crate) start: u64,
    pub(crate) left: Vec<Hash>,
    pub(crate) entries: Vec<ByteBuf>,
    pub(crate) right: Vec<Hash>,
}

impl RawPage {
    pub(crate) fn of(page: &Page) -> Self {
        decode(&encode(page)).unwrap()
    }

    fn verifies(&self) -> bool {
        decode::<Page>(&encode(self)).and_then(Page::verify).is_ok()
    }
}

fn split(entries: &[Vec<u8>]) -> (&[Vec<u8>], &[Vec<u8>]) {
    entries.split_at(entries.len().next_power_of_two() / 2)
}

/// `MTH` of RFC 6962, section 2.1.
fn tree_hash(entries: &[Vec<u8>]) -> Hash {
    let input = match entries {
        [entry] => [&[0], &entry[..]].concat(),
        _ => [&[1][..], &tree_hash(split(entries).0).0, &tree_hash(split(entries).1).0].concat(),
    };
    Hash(blake3::hash(&input).into())
}

/// `PATH` of section 2.1.1, sorted into the hashes left and right of the entry.
fn audit_path(position: usize, entries: &[Vec<u8>]) -> (Vec<Hash>, Vec<Hash>) {
    if entries.len() == 1 {
        return (vec![], vec![]);
    }
    let (first, second) = split(entries);
    if position < first.len() {
        let (left, right) = audit_path(position, first);
        (left, [right, vec![tree_hash(second)]].concat())
    } else {
        let (left, right) = audit_path(position - first.len(), second);
        ([vec![tree_hash(first)], left].concat(), right)
    }
}

fn history(size: usize) -> Vec<Vec<u8>> {
    (0..size).map(|n| format!("entry {n}").into_bytes()).collect()
}

fn page(log: &MemoryLog, start: usize, count: usize) -> Page {
    log.page(start as u64, count).unwrap().unwrap()
}

fn admit(log: &mut MemoryLog, page: Page) -> Admission {
    let admission = log.admit(page.verify().unwrap()).unwrap();
    if let Admission::Extends(extension) = &admission {
        log.extend(extension);
    }
    admission
}

fn size(log: &MemoryLog) -> usize {
    log.head().map_or(0, Head::size) as usize
}

#[test]
fn roots_and_inclusion_proofs_are_those_of_rfc_6962() {
    let (all, mut log) = (history(70), MemoryLog::default());
    for size in 1..=all.len() {
        log.extend(&Extension::sign(&key("a"), log.head(), vec![all[size - 1].clone()]).unwrap());
        assert_eq!(log.head().unwrap().checkpoint().root(), tree_hash(&all[..size]));
        for position in 0..size {
            let raw = RawPage::of(&page(&log, position, 1));
            assert_eq!((raw.left, raw.right), audit_path(position, &all[..size]), "{position} of {size}");
        }
    }
}

#[test]
fn a_page_beyond_the_end_is_a_gap_and_an_old_one_is_known() {
    let (source, mut copy) = (log_of("a", &history(9)), log_of("a", &history(4)));
    assert!(matches!(admit(&mut copy, page(&source, 5, 2)), Admission::Gap));
    assert!(matches!(admit(&mut copy, page(&source, 1, 3)), Admission::Known));
    assert_eq!(size(&copy), 4);
    assert!(copy.page(5, 1).unwrap().is_none());
}

#[test]
fn a_signer_that_is_still_fetching_its_own_log_cannot_sign() {
    let (source, mut restored) = (log_of("a", &history(9)), log_of("a", &history(4)));
    admit(&mut restored, page(&source, 4, 2));
    refused(Extension::sign(&key("a"), restored.head(), history(1)), "would fork");
    admit(&mut restored, page(&source, 6, 3));
    assert_eq!(Extension::sign(&key("a"), restored.head(), history(1)).unwrap().start(), 9);
    refused(Extension::sign(&key("b"), restored.head(), history(1)), "would fork");
}

#[test]
fn two_signers_are_not_a_fork() {
    let head = |name, size| log_of(name, &vec![name.as_bytes().to_vec(); size]).head().unwrap().clone();
    refused(decode::<Fork>(&encode(&(head("a", 3), head("b", 3)))), "do not contradict");
}

#[test]
fn a_head_with_entries_or_a_wrong_signature_is_refused() {
    let log = log_of("a", &history(3));
    refused(decode::<Head>(&encode(&page(&log, 0, 1))), "no entries");
    let mut raw = RawPage::of(&page(&log, 3, 0));
    raw.checkpoint[100] ^= 1;
    refused(decode::<Head>(&encode(&raw)), "wrong signature");
}

#[test]
fn damage_on_disk_is_an_error_and_never_a_fork() {
    struct Damaged(MemoryLog);
    impl Log for Damaged {
        fn head(&self) -> Option<&Head> {
            self.0.head()
        }
        fn entries(
            &self,
            range: std::ops::Range<u64>,
            _: usize,
        ) -> Result<Vec<Vec<u8>>, attest_protocol::ReadError> {
            Ok(range.map(|_| b"rot".to_vec()).collect())
        }
        fn node(&self, level: u8, index: u64) -> Result<Option<Hash>, attest_protocol::ReadError> {
            self.0.node(level, index)
        }
    }
    let old = page(&log_of("a", &history(5)), 0, 5).verify().unwrap();
    refused(Damaged(log_of("a", &history(40))).admit(old), "damaged");
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn any_run_of_entries_proves_itself(size in 1..300usize, start: Index, count in 0..80usize) {
        let (all, start) = (history(size), start.index(size + 1));
        let sent = encode(&page(&log_of("a", &all), start, count));
        let verified = decode::<Page>(&sent).unwrap().verify().unwrap();
        let expected = (start..size.min(start + count)).map(|at| (at as u64, all[at].as_slice()));
        prop_assert!(verified.entries().eq(expected));
    }

    #[test]
    fn a_changed_page_does_not_verify(size in 2..100usize, start: Index, count in 1..9usize, at: Index) {
        let page = page(&log_of("a", &history(size)), start.index(size), count);
        let changes: [fn(&mut RawPage); 7] = [
            |raw| raw.start += 1,
            |raw| raw.start = u64::MAX,
            |raw| drop(raw.entries.pop()),
            |raw| raw.entries.push(raw.entries[0].clone()),
            |raw| raw.entries[0].push(0),
            |raw| raw.left.push(Hash([0; 32])),
            |raw| raw.right.push(Hash([0; 32])),
        ];
        for change in changes {
            let mut raw = RawPage::of(&page);
            prop_assert!(raw.verifies());
            change(&mut raw);
            prop_assert!(!raw.verifies());
        }
        let mut bytes = encode(&page);
        let bit = at.index(bytes.len() * 8);
        bytes[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(decode::<Page>(&bytes).and_then(Page::verify).is_err());
    }

    /// Pages of any checkpoint of one history, in any order, from a relay that is itself behind.
    #[test]
    fn an_honest_signer_is_never_convicted(pages in vec((1..120usize, any::<Index>(), 0..50usize), 1..12)) {
        let (all, mut relay, mut copy) = (history(120), MemoryLog::default(), MemoryLog::default());
        for (checkpoint, start, count) in pages {
            let start = start.index(checkpoint.min(size(&relay) + 3) + 1);
            let admission = admit(&mut relay, page(&log_of("a", &all[..checkpoint]), start, count));
            prop_assert!(!matches!(admission, Admission::Forks(_)));
            if let Some(relayed) = relay.page(size(&copy) as u64, count / 2).unwrap() {
                prop_assert!(!matches!(admit(&mut copy, relayed), Admission::Forks(_)));
                let (ours, theirs) = (copy.head().cloned(), relay.head_at(size(&copy) as u64).unwrap());
                prop_assert!(ours.zip(theirs).is_none_or(|heads| Fork::try_from(heads).is_err()));
            }
            for log in [&relay, &copy].into_iter().filter(|log| size(log) > 0) {
                let held = &all[..size(log)];
                prop_assert_eq!(log.head().unwrap().root(), Some(tree_hash(held)));
                prop_assert_eq!(log.entries(0..held.len() as u64, usize::MAX).unwrap(), held);
            }
        }
    }

    #[test]
    fn two_histories_of_any_sizes_convict(
        shared in 0..70usize,
        (ours, theirs) in prop_oneof![(1..40usize, 1..40usize), (1..40usize).prop_map(|n| (n, n))],
        count in 0..9usize,
    ) {
        let mut other = history(shared + theirs);
        other[shared] = b"another".to_vec();
        let (mut held, other) = (log_of("a", &history(shared + ours)), log_of("a", &other));
        let start = shared + ours.min(theirs);
        let Admission::Forks(fork) = admit(&mut held, page(&other, start, count)) else {
            return Err(TestCaseError::fail("no conviction"));
        };
        let bytes = encode(&fork);
        prop_assert!(bytes.len() < 1024);
        let fork: Fork = decode(&bytes).unwrap();
        prop_assert_eq!(fork.signer(), key("a").id());
        prop_assert_eq!(fork.sizes(), ((shared + ours) as u64, (shared + theirs) as u64));
    }
}
