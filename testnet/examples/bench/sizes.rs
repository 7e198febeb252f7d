//! Each reading command and route on a system of 25,000 paths, beside the same on one of 2,500.
//!
//! The systems are made up, and written straight into the store. Their top path refers to 3,691 sources, or
//! to a tenth as many. Work that grows linearly takes ten times as long on the larger.

use std::{
    fs::{self, File},
    io,
    process::Stdio,
    time::Instant,
};

use attest_protocol::nix::{ContentAddress, StorePath};
use attest_testnet::{Claim, MemoryLog, Must, Net, NixVersion, Node, made_up_path, wait_until};

use crate::{
    Bench,
    measure::{seconds, times},
};

/// Outputs in a row of which each uses the one before.
const CHAIN: usize = 100;

/// A running node that has a system installed and attested.
struct System {
    node: Node,
    sources: Vec<String>,
    /// Dependencies first, so the top is last.
    outputs: Vec<String>,
}

pub(crate) fn run(bench: &Bench) {
    let (net, paths, sources) = (bench.net(), bench.size(25_000, 100), bench.size(3_691, 20));
    let small = System::install(&net, "small", paths / 10, sources / 10).measure();
    let large = System::install(&net, "large", paths, sources).measure();
    for ((work, large), (_, small)) in large.into_iter().zip(small) {
        times(&format!("{work}, {paths} paths"), (large, small), &format!("{} paths", paths / 10), "");
    }
}

impl System {
    fn install(net: &Net, name: &str, paths: usize, sources: usize) -> Self {
        let mut node = net.node(name).nix(NixVersion::Current).init();
        let text = |index: usize| format!("file {index}");
        let source = |index| Claim::source(&format!("source-{index}"), text(index).as_bytes());
        let mut claims = Vec::from_iter((0..sources).map(source));
        // Outputs form chains, and each also uses a much earlier one. The top uses every source and every chain.
        for index in sources..paths {
            let below = index - sources;
            let used = match below {
                _ if index + 1 == paths => Vec::from_iter(
                    (0..sources).chain((sources + CHAIN - 1..index).step_by(CHAIN)).chain([index - 1]),
                ),
                0 => Vec::new(),
                _ if below.is_multiple_of(CHAIN) => vec![sources + below / 8],
                _ => vec![sources + below / 8, index - 1],
            };
            let claim = built(&node, index, text(index).as_bytes());
            claims.push(claim.using(&Vec::from_iter(used.into_iter().map(|index| &claims[index]))));
        }
        register(&node, &claims, text);

        let own = MemoryLog::of(node.secret_key());
        let logs = [own, MemoryLog::named("second")].map(|mut log| {
            log.extend(
                claims[sources..].iter().map(|claim| claim.entry().to_bytes().must("encode an entry")),
            );
            node.trust(&log.key());
            log
        });
        node.start();
        let courier = attest_testnet::MockPeer::start("courier");
        courier.connect(&node);
        logs.iter().for_each(|log| courier.deliver(&node, log));
        wait_until("the survey is done", || node.metric("attest_survey_lag_entries") == 0.0);
        let mut all = Vec::from_iter(claims.into_iter().map(|claim| claim.out));
        Self { node, outputs: all.split_off(sources), sources: all }
    }

    fn measure(self) -> Vec<(&'static str, f64)> {
        let (node, top) = (&self.node, self.outputs.last().must("have a top").as_str());
        // As many as a command line has room for.
        let many = Vec::from_iter(self.outputs.iter().step_by(2).map(String::as_str));
        let attest = |args: &[&str], more: &[&str]| seconds(node.command(args).args(more));
        // Down one connection, as Nix asks. With one for each, the kernel's search for a free port would show.
        let client = ureq::Agent::config_builder().proxy(None).build().new_agent();
        let get = |files: &mut dyn Iterator<Item = String>| {
            let start = Instant::now();
            for file in files {
                let answer = client.get(format!("{}/{file}", node.url())).call().must(&format!("get {file}"));
                io::copy(&mut answer.into_body().into_reader(), &mut io::sink()).must("read an answer");
            }
            start.elapsed().as_secs_f64()
        };
        let narinfos =
            |paths: &[String]| get(&mut paths.iter().map(|path| format!("{}.narinfo", &path[11..43])));
        let check = || {
            let (start, mut command) = (Instant::now(), node.command(&["check", "--dry-run", top]));
            let ended = command.stdout(Stdio::null()).output().must("start a check");
            assert_eq!(ended.status.code(), Some(3), "{}", String::from_utf8_lossy(&ended.stderr));
            start.elapsed().as_secs_f64()
        };
        let gc = || {
            let roots = node.home().join("data/roots/fetched");
            let link = |out: &&str| std::os::unix::fs::symlink(out, roots.join(&out[11..43]));
            many.iter().filter(|out| **out != top).try_for_each(link).must("make a root");
            attest(&["gc", "--max-size", "1TB"], &[])
        };
        // In memory, since syncing the files of each path would hide all else.
        let published = tempfile::tempdir_in("/dev/shm").must("make a folder");
        let pages = ["", "outputs", "outputs?q=package", "disputes", "failures", "signers", "metrics"];
        let views =
            ["overview", "history", "outputs", "outputs?q=package", "disputes", "failures", "signers"];
        let of_top = ["outputs/NAME", "api/v1/outputs/NAME", "api/v1/outputs/NAME/dependencies"];
        let web = pages.map(str::to_owned).into_iter().chain(views.map(|view| format!("api/v1/{view}")));
        let mut web = web.chain(of_top.map(|route| route.replace("NAME", &top[11..])));
        let mut taken = vec![
            ("The narinfos of the top's sources", narinfos(&self.sources)),
            ("The narinfos of all outputs", narinfos(&self.outputs)),
            ("`attest query` of half the outputs", attest(&["query"], &many)),
            ("`attest query --deep` of the top", attest(&["query", "--deep", top], &[])),
            ("`attest query --deep` of half the outputs", attest(&["query", "--deep"], &many)),
            ("`attest audit --deep`", attest(&["audit", "--deep", top], &[])),
            ("`attest check --dry-run`", check()),
            ("`attest diff` of half the outputs", attest(&["diff"], &many)),
            ("`attest proof export --deep`", attest(&["proof", "export", "--deep", "-o", "proof", top], &[])),
            ("`attest proof verify --deep`", attest(&["proof", "verify", "--deep", "proof"], &[])),
            ("`attest fetch` of what is installed", attest(&["fetch", top], &[])),
            ("`attest gc`", gc()),
            (
                "`attest publish --nars`",
                attest(&["publish", "--nars"], &[&published.path().to_string_lossy()]),
            ),
            ("`attest status`, `report` and `mirror list`", {
                attest(&["status"], &[]) + attest(&["report"], &[]) + attest(&["mirror", "list"], &[])
            }),
            ("The web page and its API", get(&mut web)),
        ];
        let policy = fs::read_to_string(node.home().join("policy.toml")).must("read the policy");
        node.replace_policy(&format!("deep = true\n{policy}"));
        // A call has the node read its settings.
        attest(&["status"], &[]);
        taken.push(("All narinfos under `deep = true`", narinfos(&self.outputs) + narinfos(&self.sources)));
        taken
    }
}

/// An output, with a derivation in the store's folder. A tenth of them share one name.
fn built(node: &Node, index: usize, contents: &[u8]) -> Claim {
    let name = if index.is_multiple_of(10) { "unit".to_owned() } else { format!("package-{index}") };
    let out = StorePath::new(made_up_path(&index.to_string()).digest(), &name).must("make a path");
    let file =
        format!(r#"Derive([("out","{out}","","")],[],[],"x86_64-linux","/bin/sh",[],[("out","{out}")])"#);
    let [address, _] = ContentAddress::of_file(file.as_bytes()).must("hash a derivation");
    let drv = address.path(&format!("{name}.drv"), &[]).must("make a path").to_string();
    fs::create_dir_all(node.store.real("/nix/store")).must("make a store");
    fs::write(node.store.real(&drv), file).must("write a derivation");
    let package = attest_testnet::Package { file: String::new(), attribute: name, drv, out: out.to_string() };
    Claim::about(&package, contents)
}

/// Writes the files, and has Nix take them as valid.
fn register(node: &Node, claims: &[Claim], text: impl Fn(usize) -> String) {
    let mut records = String::new();
    for (index, claim) in claims.iter().enumerate() {
        fs::write(node.store.real(&claim.out), text(index)).must("write a path");
        let info = claim.attestation.outputs[0].contents.info();
        let hash = String::from_iter(info.nar_hash.0.map(|byte| format!("{byte:02x}")));
        // The format of `nix-store --dump-db`, with no deriver.
        records += &format!("{}\n{hash}\n{}\n\n{}\n", info.path, info.nar_size, info.references.len());
        records.extend(info.references.iter().map(|path| format!("{path}\n")));
    }
    let file = node.store.folder().join("records");
    fs::write(&file, records).must("write the records");
    let mut load = node.store.command("nix-store");
    load.args(["--store", &node.store.uri(), "--load-db"]).stdin(File::open(file).must("open the records"));
    assert!(load.status().must("start Nix").success(), "Nix refused the records");
}
