//! Any bytes in place of a file of a published log.
#![expect(clippy::unwrap_used, reason = "a panic is how a target reports a find")]

use attest_protocol::{
    SecretKey, Signed, decode, encode,
    log::{
        Timestamp,
        published::{Batch, Index, Listed, Tail},
    },
};

use super::pages;
use crate::fuzz::Target;

pub(crate) const TARGET: Target = Target { name: "published", seeds, run };

fn key() -> SecretKey {
    SecretKey::from_seed("k", [1; 32]).unwrap()
}

fn entries() -> Vec<Vec<u8>> {
    vec![vec![0], vec![1], vec![2]]
}

fn run(data: &[u8]) -> bool {
    let check = |page: attest_protocol::log::VerifiedPage| {
        assert!(page.entries().all(|(position, entry)| entry == [position as u8]), "a forged entry verifies");
        Ok(())
    };
    let mut tail = Tail::empty(key().id());
    let settles = decode::<Signed<Batch>>(data).is_ok_and(|batch| tail.settle(&batch).is_ok());
    assert!(!settles || tail.size() == 3, "a forged batch is settled");
    let index =
        Index::parse(data).inspect(|index| assert_eq!(Index::parse(&index.to_bytes()).unwrap(), *index));
    pages::read(data, key().id(), &(0..3), check).is_ok()
        | index.is_ok()
        | settles
        | decode::<Batch>(data).is_ok()
}

fn seeds() -> Vec<Vec<u8>> {
    let (key, mut index) = (key(), Index::default());
    let mut tail = Tail::empty(key.id());
    let (batch, _) = tail.propose(&key, &entries());
    tail.settle(&batch).unwrap();
    let head = tail.head(&key).unwrap();
    index.logs.push(Listed::new(head.clone(), Some(Timestamp::sign(&key, &head, 1))));
    vec![
        index.to_bytes(),
        encode(&batch),
        encode(&*batch),
        pages::pack(&tail.pages(&key, 0..3).unwrap()).unwrap(),
    ]
}
