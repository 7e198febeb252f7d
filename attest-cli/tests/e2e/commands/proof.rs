//! A verdict that travels as a file, and is judged by the verifier's own policy.

use std::fs;

use attest_testnet::{Claim, MemoryLog, MockPeer, Net, Ran};

use crate::net;

#[test]
fn a_proof_verifies_offline_under_the_verifiers_own_policy() {
    let net = net();
    let ((user, builders), greeting) = (net.cluster::<2>(), net.sample("greeting"));
    let [plain, deep] = ["plain", "deep"].map(|name| net.path().join(name).display().to_string());
    user.submit_with(&greeting, &["--closure", "--wait"]).ok();
    user.attest(&["proof", "export", &greeting.out, "--output", &plain]).ok();
    user.attest(&["proof", "export", &greeting.out, "--output", &deep, "--deep"]).ok();
    let cas = user.query(&greeting.out)["cas"].take();
    let [alice, bob] = builders.map(|builder| builder.key().to_owned());
    drop(user);

    verify(&net, &[&plain], 2, &[&alice, &bob]).ok().prints(&greeting.out).prints("later retraction");
    assert_eq!(verify(&net, &[&plain, "--json"], 2, &[&alice, &bob]).ok().json()["results"][0]["cas"], cas);
    verify(&net, &[&plain], 3, &[&alice, &bob]).exits(3).prints("pending");
    verify(&net, &[&plain], 2, &[&alice, &MemoryLog::named("bob").key()]).exits(3);
    verify(&net, &[&plain, "--deep"], 2, &[&alice, &bob]).exits(3);
    verify(&net, &[&deep, "--deep"], 2, &[&alice, &bob]).ok();
}

#[test]
fn a_damaged_proof_is_refused_and_a_dispute_is_not_hidden() {
    let net = net();
    let ((user, []), claim) = (net.cluster(), Claim::new("tool", b"one"));
    let keys = [("a", &claim), ("b", &Claim::new("tool", b"other"))];
    let [a, b] = keys.map(|(name, claim)| MockPeer::vouching(name, &user, &[claim]).key());
    let file = net.path().join("proof").display().to_string();
    user.attest(&["proof", "export", &claim.out, "--output", &file]).ok();
    verify(&net, &[&file], 1, &[&a, &b]).exits(4);
    verify(&net, &[&file], 1, &[&a]).ok();
    MockPeer::vouching("c", &user, &[&claim]);
    let dissent = Claim::new("tool", b"other").attestation.outputs[0].contents.path.cas().to_string();
    user.attest(&["proof", "export", &dissent, "--output", &file]).refuses(&["leading result"]);

    let proof = fs::read(&file).unwrap();
    let mut altered = proof.clone();
    altered[proof.windows(6).position(|window| window == b"a mock").unwrap()] = b'A';
    for damaged in [&altered[..], &proof[..proof.len() - 1], b"", b"not a proof"] {
        fs::write(&file, damaged).unwrap();
        verify(&net, &[&file], 1, &[&a]).refuses(&[&file]);
    }
}

/// `proof verify` on a machine that has no home.
fn verify(net: &Net, args: &[&str], quorum: u32, keys: &[&str]) -> Ran {
    let signers: String = keys.iter().map(|key| format!("[[signer]]\nkey = \"{key}\"\n")).collect();
    let policy = net.path().join("policy.toml");
    fs::write(&policy, format!("quorum = {quorum}\n{signers}")).unwrap();
    net.attest(&[&["proof", "verify", "--policy", policy.to_str().unwrap()], args].concat())
}
