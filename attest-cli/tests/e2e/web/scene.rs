//! A month of made-up builds by three trusted signers and one that is only followed.

use std::time::{SystemTime, UNIX_EPOCH};

use attest_protocol::{
    flake::{Attribute, Pin},
    nix::NarHash,
    record::{Entry, Evaluation, Failure, Mapping, Outcome, Package},
};
use attest_testnet::{Claim, MemoryLog, MockPeer, Net, Node, made_up_path};

use super::settled;

/// It would run, load something, and close the element around it, if it were taken for HTML.
pub(super) const MARKUP: &str =
    r#""></p><script>document.title=1</script><img src=/x onerror=alert(1)><i>&lt;"#;
const SIGNERS: [&str; 4] = ["alice", "bob", "carol", "newcomer"];
const NAMES: [&str; 11] =
    ["bash", "coreutils", "git", "glibc", "jq", "openssl", "perl", "python3", "ripgrep", "sqlite", "Xorg"];

pub(super) struct Scene {
    pub user: Node,
    pub peer: MockPeer,
    pub logs: [MemoryLog; 4],
    /// Every output, with what each signer got for it.
    pub built: Vec<(String, [Option<u8>; 4])>,
}

pub(super) fn out(name: &str) -> String {
    made_up_path(name).to_string()
}

impl Scene {
    pub(super) fn new(net: &Net) -> Self {
        let (mut user, logs) = (net.node("laptop").init(), SIGNERS.map(MemoryLog::named));
        user.replace_policy(&format!("follow = [\"{}\"]\n", logs[3].key()));
        logs[..3].iter().for_each(|log| user.trust(&log.key()));
        user.start();
        let mut scene = Self { user, peer: MockPeer::start("relay"), logs, built: Vec::new() };
        let days = (1..30).rev().flat_map(|day| (0..6 + day * 7 % 11).map(move |nth| (day, nth)));
        for (index, (day, nth)) in days.enumerate() {
            let results = match index {
                _ if index % 23 == 5 => [Some(0), Some(1), Some(2), None],
                _ if index % 17 == 3 => [Some(0), None, None, None],
                _ => [Some(0), Some(0), Some(0), (index % 4 == 0).then_some((index % 16 == 0).into())],
            };
            scene.build(
                &format!("{}-{}.{nth}", NAMES[index % NAMES.len()], 30 - day),
                day,
                results,
                |_, _| {},
            );
        }
        scene.today();
        scene.peer.connect(&scene.user);
        scene.deliver();
        scene
    }

    fn today(&mut self) {
        let (alike, unlike) = ([Some(0), Some(0), Some(0), None], [Some(0), Some(1), None, None]);
        let mapping = |name, result| claim(name, result).attestation.outputs[0].contents.path.clone();
        self.build("gtk+-3?a=b", 20, alike, |_, _| {});
        self.build("markup-1.0", 20, alike, |claim, _| {
            claim.attestation.build.nix = MARKUP.into();
            claim.attestation.build.system = "\u{1b}[2J\u{202e}x".into();
            claim.attestation.build.time = u64::MAX;
        });
        self.build("zlib-1.3.1", 0, alike, |_, _| {});
        self.build("curl-8.9.1", 0, [Some(0), Some(0), Some(1), None], |_, _| {});
        self.build("npth-1.7", 0, [None, Some(0), None, None], |_, _| {});
        self.build("libgcrypt-1.10.3", 0, unlike, |_, _| {});
        self.build("gnupg-2.4.5", 0, unlike, |claim, result| {
            let mut references =
                vec![mapping("libgcrypt-1.10.3", result), mapping("zlib-1.3.1", 0), mapping("npth-1.7", 0)];
            references.sort();
            let source = made_up_path("gnupg-2.4.5.tar.bz2");
            claim.attestation.leaves = vec![Mapping::new(source.clone(), source.digest())];
            claim.attestation.inputs = [references.clone(), vec![mapping("texinfo-7.1", 0)]].concat();
            claim.attestation.outputs[0].contents.references = references;
        });
        for (name, words) in [
            ("gnupg-2.4.5", "Modern release of the GNU Privacy Guard"),
            ("zlib-1.3.1", "Lossless data-compression library"),
            ("markup-1.0", MARKUP),
        ] {
            self.logs[0].append(&evaluation(name, words));
        }
        self.logs[3].append(&evaluation("curl-8.9.1", "Said by a key that has no vote"));
        let build = claim("markup-1.0", 0).attestation.build;
        self.logs[1].append(&Entry::Failure(Failure {
            build,
            reason: MARKUP.into(),
            log_tail: MARKUP.into(),
        }));
    }

    fn build(
        &mut self,
        name: &str,
        days_ago: u64,
        results: [Option<u8>; 4],
        change: impl Fn(&mut Claim, u8),
    ) {
        for (log, result) in self.logs.iter_mut().zip(results) {
            let Some(result) = result else { continue };
            let mut claim = claim(name, result);
            claim.attestation.build.time -= days_ago * 24 * 3600;
            change(&mut claim, result);
            log.append(&claim.entry());
        }
        self.built.push((out(name), results));
    }

    /// Waits until the user holds all logs, and its lists cover them.
    pub(super) fn deliver(&self) {
        self.logs.iter().for_each(|log| self.peer.deliver(&self.user, log));
        settled(&self.user);
    }
}

pub(super) fn claim(name: &str, result: u8) -> Claim {
    let mut claim = Claim::new(name, &[result; 4000]);
    claim.attestation.build.time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    claim.attestation.build.nix = "nix (Nix) 2.26.3".into();
    claim
}

fn evaluation(name: &str, description: &str) -> Entry {
    let package = Package {
        drv: made_up_path(&format!("{name}.drv")),
        outputs: [("out".into(), Some(made_up_path(name)))].into(),
        name: name.into(),
        description: Some(description.into()),
        output: None,
        specified: None,
        install: None,
        priority: None,
    };
    let (origin, nar_hash) = ("path".into(), Some(NarHash([1; 32])));
    Entry::Evaluation(Evaluation {
        flake: Pin { origin, nar_hash, dir: String::new(), rev: None, rev_count: None, last_modified: None },
        attribute: Attribute(vec![name.into()]),
        outcome: Outcome::Package(Box::new(package)),
        nix: "a mock".into(),
        time: 1,
    })
}
