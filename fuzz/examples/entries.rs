//! Log entries, and the verdicts that follow if every signer signs them.
#![no_main]

use attest_fuzz::{KEYS, POLICY, SEPARATOR};
use attest_protocol::{
    flake::{Question, Selector},
    record::Entry,
    trust::{DeepMemo, Ledger, Status, Trust},
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut ledger, mut outs, mut questions) = (Ledger::default(), Vec::new(), Vec::new());
    for (position, bytes) in (0..16).zip(split(data)) {
        let Ok(entry) = Entry::parse(bytes) else { continue };
        assert_eq!(Entry::parse(&entry.to_bytes().unwrap()).unwrap(), entry);
        KEYS.iter().for_each(|key| ledger.add(key.id(), position, bytes));
        if let Entry::Evaluation(it) = &entry {
            let selector = |all| Selector { path: it.attribute.clone(), absolute: true, all };
            questions.extend([false, true].map(|all| Question {
                flake: it.flake.clone(),
                selector: selector(all),
                system: "x".into(),
            }));
        }
        let Entry::Attestation(attestation) = entry else { continue };
        for output in &attestation.outputs {
            assert_eq!(output.info().path, *output.contents.out());
            assert!(attestation.sources_of(&output.contents).len() <= attestation.sources.len());
            outs.push(output.contents.out().clone());
        }
    }
    let trust = Trust::new(POLICY.clone(), &ledger).unwrap();
    for answer in questions.iter().flat_map(|question| trust.answers(question, &ledger).unwrap()) {
        assert_eq!(answer.outcome.is_some(), answer.status == Status::Accepted);
    }
    let mut memo = DeepMemo::default();
    for out in &outs {
        let deep = trust.deep(out, &ledger).unwrap();
        assert!(!deep.accepted || trust.verdict(out, &ledger).unwrap().status() == Status::Accepted);
        assert_eq!(trust.is_deep(out, &ledger, &mut memo).unwrap(), deep.accepted);
        assert_eq!(deep.weakest.unwrap().chain[0], *out);
        assert!(!trust.needed_entries([out], true, &ledger).unwrap().is_empty());
    }
});

fn split(data: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(data);
    std::iter::from_fn(move || {
        let data = rest?;
        let at = data.windows(4).position(|window| window == [SEPARATOR; 4]);
        rest = at.map(|at| &data[at + 4..]);
        Some(&data[..at.unwrap_or(data.len())])
    })
}
