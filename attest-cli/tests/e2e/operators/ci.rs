//! `attest ci`: jobs that share a key and have no node.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::Instant,
};

use attest_protocol::{SecretKey, encode, log::published::Tail};
use attest_testnet::{Net, Nginx, NixVersion, Package, Running, S3Server, Store, run, wait_until};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{follower, signer};
use crate::{
    fixtures::{flakes::Flake, nodes::checkout},
    net,
};

#[test]
fn a_job_builds_each_derivation_once_and_its_folder_is_a_whole_operator() {
    for nix in [NixVersion::System, NixVersion::Current] {
        let net = net();
        let (nginx, runner, key) =
            (Nginx::serve(&net.path().join("nginx")), net.store_with("runner", nix), Key::new(&net));
        let (meeting, log) = (runner.meeting(), nginx.root().to_str().unwrap());
        let top = net.define(
            r#"let step = name: below: mk name { } "echo ${name} >> /meeting/built; chmod 666 /meeting/built; echo ${below} ${./hello.c} > $out";
               in step "top" (step "middle" (step "bottom" ""))"#,
        );
        let first = run(key.job(&net, &runner, log, &top).args(["--nars", "--json"]));
        let report = first.ok().says("has no log, so one is started").json();
        assert_eq!(
            (&report["entries"], &report["builds"][2]["outputs"][0]),
            (&3.into(), &top.out.as_str().into())
        );
        assert_eq!(fs::read_to_string(meeting.join("built")).unwrap(), "bottom\nmiddle\ntop\n");
        assert!(!runner.folder().join(".local").exists(), "it made a home");
        let mut user = follower(&net, "user", &[&key.public], &[nginx.url()]);
        user.start();
        user.attest(&["query", &top.out, "--deep"]).ok();
        net.store("laptop").install(&user, &top.out).ok();

        // What the store has is no evidence, and a failure is signed.
        let mut again = net.attest_on(&runner);
        again
            .args(["ci", "--log", log, "--nix-store", &runner.uri(), &top.drv])
            .env("ATTEST_KEY", key.secret.reveal() + "\r\n");
        assert!(!run(&mut again).ok().prints(&top.out).stderr.contains("warning"));
        assert_eq!(fs::read_to_string(meeting.join("built")).unwrap(), "bottom\nmiddle\ntop\ntop\n");
        let above =
            net.define(r#"mk "above" { } "echo ${mk "broken" { } "echo no such thing; exit 1"} > $out""#);
        run(&mut key.job(&net, &runner, log, &above))
            .exits(1)
            .says("broken> no such thing")
            .says("Attested 0 of 2");
        wait_until("the failure is published", || signer(&user, &key.public)["entries"] == 5);
    }
}

#[test]
fn jobs_at_once_that_are_killed_leave_one_history_in_a_bucket() {
    let net = net();
    let s3 = S3Server::start(&net);
    killed_jobs(&net, &s3.place("ci"), &s3.url("ci"), &s3.variables(), 4);
}

#[test]
fn jobs_at_once_that_are_killed_leave_one_history_in_a_folder() {
    let net = net();
    let nginx = Nginx::serve(&net.path().join("nginx"));
    killed_jobs(&net, nginx.root().to_str().unwrap(), nginx.url(), &[], 2);
}

#[test]
#[ignore = "it takes minutes; scripts/soak runs it"]
fn soak_eight_jobs_over_50_rounds_leave_one_history() {
    let net = net();
    let s3 = S3Server::start(&net);
    killed_jobs(&net, &s3.place("ci"), &s3.url("ci"), &s3.variables(), 50);
}

/// The builds of a round end together, so that all jobs race to append. Half are killed, most of them in that race.
fn killed_jobs(net: &Net, place: &str, url: &str, variables: &[(&str, &str)], rounds: usize) {
    let (key, mut random) = (Key::new(net), StdRng::seed_from_u64(15));
    let runners: [Store; 8] = std::array::from_fn(|index| net.store(&format!("runner{index}")));
    let meetings = runners.each_ref().map(Store::meeting);
    // It reads all along, so it would see a second history that is later replaced.
    let mut watcher = follower(net, "watcher", &[&key.public], &[url]);
    watcher.start();
    let (mut finished, mut killed, mut race) = (Vec::new(), 0, None);
    for round in 0..=rounds {
        let script = format!(
            "touch /meeting/at{round}; until [ -e /meeting/go{round} ]; do sleep 0.02; done; echo > $out"
        );
        let packages: [Package; 8] =
            std::array::from_fn(|index| net.define(&format!(r#"mk "job-{round}-{index}" {{ }} "{script}""#)));
        let start = |index: usize| {
            Running::start(key.job(net, &runners[index], place, &packages[index]).envs(variables.to_vec()))
        };
        let jobs: [Running; 8] = std::array::from_fn(start);
        wait_until("all are building", || meetings.iter().all(|it| it.join(format!("at{round}")).exists()));
        meetings.iter().for_each(|it| fs::write(it.join(format!("go{round}")), "").unwrap());
        // The first round has no kills, and shows how long a race takes here.
        let fates: [Option<f64>; 8] =
            std::array::from_fn(|_| (race.is_some() && random.random()).then(|| random.random()));
        let start = Instant::now();
        let end = |(mut job, fate): (Running, Option<f64>)| {
            if let Some((share, race)) = fate.zip(race) {
                wait_until("it has built", || job.stderr().contains("built /nix"));
                thread::sleep(std::time::Duration::mul_f64(race, share * share / 2.0));
                job.kill();
            }
            job.finish()
        };
        let ended = thread::scope(|scope| {
            let threads =
                Vec::from_iter(jobs.into_iter().zip(fates).map(|job| scope.spawn(move || end(job))));
            Vec::from_iter(threads.into_iter().map(|it| it.join().unwrap()))
        });
        race.get_or_insert(start.elapsed());
        for (ran, package) in ended.iter().zip(packages) {
            killed += usize::from(ran.code.is_none());
            finished.extend(ran.code.map(|_| ran.ok()).map(|_| package.out));
        }
    }
    let mut newcomer = follower(net, "newcomer", &[&key.public], &[url]);
    newcomer.start();
    let query = [&["query", "--json"][..], &Vec::from_iter(finished.iter().map(String::as_str))].concat();
    for node in [&newcomer, &watcher] {
        wait_until("every finished job's entry is there", || node.attest(&query).code == Some(0));
        let results = node.attest(&query).json();
        assert!(
            results["results"]
                .as_array()
                .unwrap()
                .iter()
                .all(|it| it["votes"].as_array().unwrap().len() == 1)
        );
        assert_eq!(signer(node, &key.public)["convicted"], false);
        assert_eq!((node.metric("attest_bad_log_files_total"), node.problems()), (0.0, String::new()));
    }
    let entries = signer(&newcomer, &key.public)["entries"].as_u64().unwrap();
    println!("{} jobs finished and {killed} were killed; the log has {entries} entries", finished.len());
    assert!(rounds < 10 || (killed > rounds && entries > finished.len() as u64), "no kill came in the race");
}

#[test]
fn the_next_job_publishes_what_a_killed_one_settled_and_nothing_that_another_wrote() {
    let net = net();
    let (nginx, runner, key) = (Nginx::serve(&net.path().join("nginx")), net.store("runner"), Key::new(&net));
    let job =
        |name: &str| run(&mut key.job(&net, &runner, nginx.root().to_str().unwrap(), &net.sample(name)));
    let file = |name: &str| nginx.root().join(name);
    job("words").ok();
    let first_head = fs::read(file("head")).unwrap();
    job("self").ok();
    // As if that job had been killed once its batch was settled.
    fs::write(file("head"), &first_head).unwrap();
    let thief = SecretKey::from_seed("ci", [7; 32]).unwrap();
    let proposal = |key: &SecretKey| encode(&Tail::empty(key.id()).propose(key, &[vec![9]]).0);
    for planted in
        [proposal(&thief), proposal(&key.secret), fs::read(file("batches/0/1")).unwrap(), b"text".to_vec()]
    {
        fs::write(file("batches/0/2"), planted).unwrap();
        job("script").refuses(&["nothing is signed", "batches/0/2"]);
        assert_eq!(fs::read(file("head")).unwrap(), first_head);
    }
    fs::remove_file(file("batches/0/2")).unwrap();
    job("script").ok().says("The log has 3 entries");
    // The batches are the log, so all else can be made again.
    fs::remove_file(file("head")).unwrap();
    fs::remove_dir_all(file("log")).unwrap();
    job("words").ok().says("The log has 4 entries");
    let mut user = follower(&net, "user", &[&key.public], &[nginx.url()]);
    user.start();
    assert_eq!(user.status(&net.sample("self").out), "accepted");

    let node = net.node("node").init();
    fs::write(node.home().join("keys/signing.key"), key.secret.reveal()).unwrap();
    node.attest(&["publish", nginx.root().to_str().unwrap()]).refuses(&["written by `attest ci`"]);
}

#[test]
fn a_job_refuses_without_a_key_a_store_to_write_to_or_a_sandbox() {
    let net = net();
    let (runner, key, words) = (net.store("runner"), Key::new(&net), net.sample("words"));
    let bare = |more: &[&str]| {
        run(net.attest_on(&runner).args(["ci", "--log", "log"]).args(words.target()).args(more))
    };
    bare(&[]).refuses(&["there is no key", "ATTEST_KEY", "nix key generate-secret"]);
    fs::write(runner.folder().join("public"), &key.public).unwrap();
    assert!(
        !bare(&["--key", &key.secret.reveal()]).refuses(&["looks like the key itself"]).stderr.contains("==")
    );
    bare(&["--key", "public"]).refuses(&["public holds no secret key"]);
    run(&mut key.job(&net, &runner, "s3://bucket/log?endpoint=http://127.0.0.1:1", &words))
        .refuses(&["there are no credentials"]);

    // As in a container that is not privileged.
    let job = key.job(&net, &runner, "log", &words);
    let mut confined = runner.command("unshare");
    let forbid = r#"echo 1 > /proc/sys/user/max_user_namespaces && exec unshare --map-user=1000 --map-group=1000 "$@""#;
    confined.args(["--map-root-user", "sh", "-c", forbid, "sh"]).arg(job.get_program()).args(job.get_args());
    run(&mut confined).exits(1).says("Nix has no sandbox here").says("--privileged");
    assert!(!runner.folder().join("log/batches").exists() && !runner.has(&words.out));
}

#[test]
fn a_download_cannot_read_the_key_or_the_credentials() {
    let net = net();
    let (s3, runner, key) = (S3Server::start(&net), net.store("runner"), Key::new(&net));
    let nosy = net.define(
r#"mk "nosy" { impureEnvVars = [ "ATTEST_KEY" "AWS_SECRET_ACCESS_KEY" "PLAIN" ]; outputHashAlgo = "sha256";
                       outputHash = builtins.hashString "sha256" ""; } "echo [$ATTEST_KEY$AWS_SECRET_ACCESS_KEY$PLAIN]; : > $out""#,
);
    let mut job = key.job(&net, &runner, &s3.place("ci"), &nosy);
    run(job.envs(s3.variables()).env("ATTEST_KEY", key.secret.reveal()).env("PLAIN", "plain"))
        .ok()
        .says("nosy> [plain]");
}

/// No CI service runs here, so this runs the commands that the two files give one.
#[test]
fn the_github_action_and_the_gitlab_job_attest_their_targets() {
    let net = net();
    let (runner, key, flake) = (net.store("runner"), Key::new(&net), Flake::new(&net, "flake", ""));
    let (log, bin) = (net.path().join("the log"), Path::new(env!("CARGO_BIN_EXE_attest")).parent().unwrap());
    let step = |script: &str| {
        let mut shell = runner.command("bash");
        shell.args(["-ec", &format!("PATH={}:$PATH; {script}", bin.display())]).current_dir(&flake.folder);
        shell
            .env("ATTEST_KEY", key.secret.reveal())
            .env("ATTEST_LOG_PLACE", &log)
            .env("ATTEST_TARGETS", ".#hello\n.#tool");
        run(shell.env("ATTEST_FLAGS", "--nars").env("GITHUB_ACTION_PATH", checkout("packaging/github")))
    };
    let last_command = |file: &str, start: &str| {
        let text = fs::read_to_string(checkout(file)).unwrap();
        text.lines().rev().find_map(|line| line.trim().strip_prefix(start)).unwrap().to_owned()
    };
    step(&last_command("packaging/github/action.yml", "run: ")).ok().says("The log has 2 entries");
    step(&last_command("packaging/gitlab-ci.yml", "- ")).ok().says("The log has 4 entries");
    assert!(log.join("nix-cache-info").exists());
    assert_eq!(
        step(r#"attest ci --log "$ATTEST_LOG_PLACE" '.#*'"#)
            .ok()
            .says("The log has 6 entries")
            .stdout
            .lines()
            .count(),
        2
    );
}

struct Key {
    file: PathBuf,
    secret: SecretKey,
    public: String,
}

impl Key {
    fn new(net: &Net) -> Self {
        let text = net.store("keys").nix(&["key", "generate-secret", "--key-name", "ci"]).ok().text();
        let (file, secret) = (net.path().join("ci.key"), text.parse::<SecretKey>().unwrap());
        fs::write(&file, text).unwrap();
        Self { file, public: secret.public().to_string(), secret }
    }

    fn job(&self, net: &Net, runner: &Store, log: &str, package: &Package) -> Command {
        let mut job = net.attest_on(runner);
        job.args(["ci", "--log", log, "--nix-store", &runner.uri(), "--key"])
            .arg(&self.file)
            .args(package.target());
        job
    }
}
