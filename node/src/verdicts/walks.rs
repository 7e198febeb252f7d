//! What the reports of one call share, so that many outputs of one closure do not each walk all of it.

use attest_protocol::{
    ReadError,
    nix::StorePath,
    trust::{CasMemo, DeepMemo, DeepVerdict, Evidence, Link, Status, Trust, Weakness},
};

/// Paths that a call reads to name weakest links that no one must act on: a few whole systems.
const EXPLAINED_PATHS: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Walks {
    pub(super) closures: CasMemo,
    deep: DeepMemo,
    explained: usize,
}

impl Walks {
    /// The deep verdict on an output with this plain status. A weakest link takes a walk of its own, so after
    /// many of those, only an output that is refused for its inputs still gets one.
    pub(super) fn deep(
        &mut self,
        trust: &Trust,
        evidence: &impl Evidence,
        out: &StorePath,
        status: Status,
    ) -> Result<DeepVerdict, ReadError> {
        if self.explained >= EXPLAINED_PATHS {
            if status != Status::Accepted {
                let link = Link {
                    path: out.clone(),
                    chain: vec![out.clone()],
                    reason: Weakness::NotAccepted(status),
                };
                return Ok(DeepVerdict { accepted: false, checked: 1, weakest: Some(link) });
            }
            if trust.is_deep(out, evidence, &mut self.deep)? {
                return Ok(DeepVerdict { accepted: true, checked: 1, weakest: None });
            }
        }
        trust.deep(out, evidence).inspect(|deep| self.explained += deep.checked)
    }
}

#[cfg(test)]
mod tests {
    use attest_protocol::{
        SecretKey,
        log::Hash,
        nix::{Digest, NarHash},
        record::{Attestation, Build, Contents, Entry, Mapping, Output},
        trust::{Ledger, Policy},
    };

    use super::*;

    fn mapping(number: u8) -> Mapping {
        Mapping::new(StorePath::new(Digest([number; 20]), "p").unwrap(), Digest([!number; 20]))
    }

    fn built_from(number: u8, inputs: &[u8]) -> Vec<u8> {
        let (path, hash) = (mapping(number), NarHash([number; 32]));
        let drv = StorePath::new(path.path().digest(), "p.drv").unwrap();
        let (references, blanked_hash) = (Vec::new(), Hash(hash.0));
        let contents =
            Contents { path, nar_hash: hash, nar_size: 8, references, cas_nar_hash: hash, blanked_hash };
        let attestation = Attestation {
            build: Build { drv, system: "s".into(), nix: "n".into(), time: 0 },
            outputs: vec![Output { name: "out".into(), contents, ca: None }],
            inputs: inputs.iter().copied().map(mapping).collect(),
            leaves: Vec::new(),
            sources: Vec::new(),
            floating: None,
        };
        Entry::Attestation(attestation).to_bytes().unwrap()
    }

    #[test]
    fn past_the_budget_verdicts_and_the_reasons_for_refusals_are_the_same() {
        let (key, mut ledger) = (SecretKey::from_seed("a", [1; 32]).unwrap().public(), Ledger::default());
        for (number, inputs) in [(1, &[][..]), (2, &[1]), (3, &[2, 4])] {
            ledger.add(key.id(), number.into(), &built_from(number, inputs));
        }
        let policy = Policy::parse(&format!("quorum = 1\n[[signer]]\nkey = \"{key}\"")).unwrap();
        let trust = Trust::new(policy, &ledger).unwrap();
        let mut spent = Walks { explained: EXPLAINED_PATHS, ..Walks::default() };
        for (number, accepted, checked) in [(2, true, 1), (3, false, 4), (4, false, 1)] {
            let out = mapping(number).path().clone();
            let status = trust.verdict(&out, &ledger).unwrap().status();
            let whole = Walks::default().deep(&trust, &ledger, &out, status).unwrap();
            assert!(whole.accepted == accepted && whole.weakest.is_some());
            let expected = DeepVerdict { accepted, checked, weakest: whole.weakest.filter(|_| !accepted) };
            assert_eq!(spent.deep(&trust, &ledger, &out, status).unwrap(), expected);
        }
    }
}
