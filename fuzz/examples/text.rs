//! Formats that are text: policies, keys, paths, hashes, flake references, narinfo and derivations.
#![no_main]

use std::{collections::BTreeSet, fmt::Display, str::FromStr};

use attest_fuzz::{KEYS, path};
use attest_protocol::{
    KeyId, PublicKey, SecretKey,
    flake::{Reference, Selector},
    log::Hash,
    nix::{ContentAddress, Derivation, Digest, Input, NarHash, NarInfo, Resolution, StorePath},
    text,
    trust::Policy,
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(text) = text::decode_file(data) {
        policy(&text);
    }
    let text = String::from_utf8_lossy(data);
    assert!(!text::one_line(&text).contains(char::is_control));
    assert!(text::tail(&text, 5).len() <= 5);
    stable::<PublicKey>(&text);
    stable::<KeyId>(&text);
    stable::<Hash>(&text);
    stable::<Digest>(&text);
    stable::<NarHash>(&text);
    stable::<StorePath>(&text);
    stable::<ContentAddress>(&text);
    if let Ok(key) = text.parse::<SecretKey>() {
        assert_eq!(key.reveal().parse::<SecretKey>().unwrap().id(), key.id());
    }
    if let Ok(narinfo) = NarInfo::parse(data) {
        assert!(!narinfo.is_signed_by(&KEYS[1].public()));
        assert_eq!(NarInfo::parse(&narinfo.to_bytes()).unwrap().info().ok(), narinfo.info().ok());
    }
    flake(&text);
    derivation(data, &text);
});

fn stable<T: FromStr + Display + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert!(value.to_string().parse().ok() == Some(value));
    }
}

fn policy(text: &str) {
    match Policy::parse(text) {
        Err(error) => assert!(!error.problem.contains('\n')),
        Ok(policy) => {
            for rule in policy.rules().chain([policy.rule_for("x-1.0")]) {
                let operators: BTreeSet<&str> = rule.operators().into_iter().collect();
                assert_eq!(operators.len(), rule.operators().len(), "an operator counts twice");
                assert!(!rule.is_met(&BTreeSet::new()), "nobody is a quorum");
                assert_eq!(rule.smallest(&operators).is_some(), rule.is_met(&operators));
            }
        }
    }
}

fn flake(text: &str) {
    let (reference, attribute) = text.split_once('#').unwrap_or((text, ""));
    let reference = Reference::new(reference);
    assert_eq!(
        Reference::new(&reference.clone().unassuming().to_string()).is_remote(),
        reference.is_remote()
    );
    if let Ok(Some(pin)) = reference.pin() {
        assert!(pin.covers(&pin));
    }
    if let Ok(selector) = Selector::parse(attribute) {
        assert!(!selector.candidates("x").is_empty() && !selector.to_string().contains(char::is_control));
    }
}

/// Works out the path that the bytes would have, or the parser would stop at the hash check.
fn derivation(data: &[u8], lossy: &str) -> Option<()> {
    let parsed = nix_derivation::Derivation::from_aterm_bytes(lossy.as_bytes(), "p").ok()?;
    let references = parsed.input_derivations().keys().chain(parsed.input_sources());
    let references: Vec<StorePath> = references.map(|path| path.to_string().parse().unwrap()).collect();
    let [address, _] = ContentAddress::of_file(data).unwrap();
    let derivation = Derivation::parse(&address.path("p.drv", &references)?, data).ok()?;
    assert_eq!(derivation.outputs().count(), parsed.outputs().len());
    let floating = derivation.input_derivations().flat_map(|(drv, names)| {
        names.into_iter().map(move |name| Input::Floating(drv.clone(), name.to_string()))
    });
    let inputs =
        derivation.sources().map(Input::Path).chain(floating).map(|input| (input, path(7, "p"))).collect();
    for resolved in
        [Resolution::Ordinary, Resolution::AsNix].map(|how| derivation.resolve(&inputs, how)).iter().flatten()
    {
        assert_eq!(
            (resolved.outputs().count(), resolved.input_derivations().count()),
            (parsed.outputs().len(), 0)
        );
    }
    let escape = derivation.sandbox_escape();
    assert!(escape.is_some() || parsed.environment().get("__noChroot").is_none_or(|value| value != b"1"));
    derivation.fixed_address().map(drop)
}
