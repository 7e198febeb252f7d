//! What peers send, and proof files: envelopes, checkpoints, pages and forks.
#![no_main]

use std::sync::LazyLock;

use attest_fuzz::{KEYS, log};
use attest_protocol::{
    decode, encode,
    log::{Admission, Log, Page, Timestamp},
    record::Succession,
    request::{Card, Request},
    sync::Extent,
    trust::{MemoryLog, Proof},
    wire::{Ask, Detailed, News, Notice, PackedAsk, Reply, Wish},
};
use serde::{Serialize, de::DeserializeOwned};

static HELD: LazyLock<MemoryLog> = LazyLock::new(|| log(&KEYS[0], 0, 21));

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // Bodies are read bare too, since a signer can sign any bytes.
    stable::<Card>(data);
    stable::<Succession>(data);
    if let Some(request) = stable::<Request>(data) {
        assert!(request.check(u64::MAX).is_err());
    }
    stable::<Ask>(data);
    stable::<Timestamp>(data);
    if let Some(Detailed::Tips(tips)) = stable::<Detailed>(data) {
        for checkpoint in tips
            .iter()
            .filter_map(|tip| tip.verify().ok()?.checkpoint)
            .filter(|it| it.signer() == KEYS[0].id())
        {
            let mut extent = Extent::default();
            extent.update(&*HELD, Some(&checkpoint)).unwrap();
            assert!(!extent.is_forked(), "an honest signer is set aside for good");
        }
    }
    stable::<News>(data);
    stable::<PackedAsk>(data);
    stable::<Wish>(data);
    if let Some(Notice::Page(page)) = stable::<Notice>(data) {
        admit(page);
    }
    match stable::<Reply>(data) {
        Some(Reply::Page(page)) => admit(page),
        Some(Reply::Fork(fork)) => assert_ne!(fork.signer(), KEYS[0].id(), "an honest signer is convicted"),
        Some(Reply::Update(update)) => {
            assert!(!format!("{:?}", update.stage.printable()).contains("\\u{1b}"))
        }
        _ => {}
    }
    if let Ok(proof) = Proof::parse(data) {
        assert_eq!(
            Proof::parse(&proof.to_bytes().unwrap()).unwrap().verify().is_ok(),
            proof.verify().is_ok()
        );
    }
});

/// Decodes, and checks that passing the value on does not change it.
fn stable<T: Serialize + DeserializeOwned>(data: &[u8]) -> Option<T> {
    let value: T = decode(data).ok()?;
    let bytes = encode(&value);
    assert_eq!(encode(&decode::<T>(&bytes).unwrap()), bytes);
    Some(value)
}

fn admit(page: Page) {
    let Some(page) = page.verify().ok().filter(|page| page.checkpoint().signer() == KEYS[0].id()) else {
        return;
    };
    assert!(page.entries().all(|(position, entry)| entry == [position as u8]), "a forged entry verifies");
    assert!(!matches!(HELD.admit(page).unwrap(), Admission::Forks(_)), "an honest signer is convicted");
}
