//! `rebuild --watch`, and the report on each revision.

use std::fs;

use attest_testnet::{Nginx, NixVersion, Node, wait_for, wait_until};
use serde_json::{Value, json};

use crate::{
    fixtures::{
        flakes::{Flake, system},
        nodes::{jobs, own_entries, solo},
    },
    net,
    web::api::conforms,
};

#[test]
fn each_revision_is_attested_once_and_has_its_report() {
    let net = net();
    let mut node = solo(&net, NixVersion::System);
    let mut flake = Flake::new(&net, "flake", &PACKAGES.replace("SYSTEM", &system()));
    set(&mut flake, &[("library", "$RANDOM$RANDOM"), ("flaky", "exit 1")]);
    let cache = net.cache("cache", &[]);
    let fill = |flake: &Flake, names: &[&str]| {
        for name in names {
            let built = cache.store.nix(&["build", "--json", "--no-link", &flake.at(name)]).ok().json();
            cache.publish_path(built[0]["outputs"]["out"].as_str().unwrap());
        }
    };
    fill(&flake, &["hello", "program"]);
    node.attest(&["trust", "cache", cache.url(), cache.key()]).ok();
    node.attest(&["rebuild", "--flake", &flake.folder, "--watch", "--every", "1s"]).ok().prints("#*");
    let first = complete(&node, &flake.rev);
    let counts = json!({ "reproduced": 1, "differing": 2, "uncompared": 1, "failed": 1, "waiting": 0 });
    assert_eq!(
        (&first["counts"], &first["share"], &first["changes"]),
        (&counts, &json!(1.0 / 3.0), &Value::Null),
        "{first:#}"
    );
    let [library, program] = [0, 1].map(|index| &first["differing"][index]);
    assert_eq!([&library["cause"], &program["cause"]], ["own", "inputs"]);
    assert_eq!((&program["roots"], &program["other"]), (&json!([library["out"]]), &json!(cache.url())));
    assert_eq!(
        program["files"].as_array().unwrap().iter().map(|it| &it["file"]).collect::<Vec<_>>(),
        ["linked"]
    );
    assert!(first["failed"][0]["reason"].as_str().unwrap().contains("exit code 1"));
    let evaluation = &node.query(&flake.at("hello"))["evaluation"];
    assert_eq!((&evaluation["status"], &evaluation["local"]), (&json!("accepted"), &json!(false)));

    // The next revision comes while the node is down.
    let (first_rev, signed) = (flake.rev.clone(), own_entries(&node));
    node.kill();
    node.start();
    complete(&node, &first_rev);
    node.stop();
    assert_eq!(
        node.attest(&["publish", "log", "--json"]).ok().json()["entries"],
        signed,
        "a restart signed something again"
    );
    let text = fs::read_to_string(format!("{}/flake.nix", flake.folder)).unwrap();
    set(
        &mut flake,
        &[
            ("library", "fixed"),
            ("flaky", "true"),
            ("flake.nix", &text.replace("flaky =", r#"broken = mk "broken" "" "exit 2"; flaky ="#)),
        ],
    );
    fill(&flake, &["program", "flaky"]);
    node.start();
    let second = complete(&node, &flake.rev);
    let changes = json!({
        "since": first_rev, "rebuilt": 4, "added": ["broken"], "removed": [], "now_differing": [],
        "now_reproduced": ["flaky", "library", "program"], "now_failing": ["broken"],
    });
    assert_eq!((&second["changes"], &second["share"]), (&changes, &json!(1.0)));
    assert_eq!(
        node.query(&flake.at("hello"))["votes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["kind"] == "built")
            .count(),
        1
    );
    assert!(jobs(&node).iter().all(|job| job["drv"].as_str().unwrap().ends_with("-broken.drv")));

    node.attest(&["report", &first_rev[..8]])
        .ok()
        .prints("33.3% reproduced")
        .prints("because of library")
        .prints("linked: contents differ");
    let id = second["id"].as_str().unwrap();
    let api = |path: &str| {
        serde_json::from_slice::<Value>(&node.http("GET", &format!("api/v1/{path}")).body).unwrap()
    };
    assert_eq!(api(&format!("reports/{id}/2")), second);
    conforms(&api("openapi.json"), "/reports", &api("reports"));
    [&first, &second].into_iter().for_each(|it| conforms(&api("openapi.json"), "/reports/{id}/{number}", it));
    let page = node.http("GET", &format!("reports/{id}/1")).text();
    assert!(
        page.contains("33.3%") && page.contains("and that begins in") && page.contains("linked"),
        "{page}"
    );
    assert_eq!(node.http("GET", "reports").text().matches("<g>").count(), 2, "a bar for each revision");
    assert_eq!(node.http("GET", "reports/..%2F..%2Fkeys/1").status, 404);

    node.attest(&["rebuild", "--flake", &flake.folder, "--unwatch"]).ok().prints("no longer watches");
    wait_until("its jobs are gone", || jobs(&node).is_empty());
    node.attest(&["report", "--site", "site"]).ok().says("2 reports");
    let site = node.store.folder().join("site");
    for page in ["index.html", &format!("{id}-1.html"), &format!("{id}-2.html")] {
        let text = fs::read_to_string(site.join(page)).unwrap();
        let links = Vec::from_iter(
            text.split(['"'])
                .collect::<Vec<_>>()
                .windows(2)
                .filter(|it| it[0].ends_with("href="))
                .map(|it| it[1]),
        );
        assert!(
            links.len() > 3 && links.iter().all(|link| !link.starts_with('/') && site.join(link).exists()),
            "{links:?}"
        );
    }
}

#[test]
fn a_newer_revision_ends_outdated_work_and_keeps_what_it_shares() {
    let net = net();
    let mut node = solo(&net, NixVersion::Current);
    let slow = r#"slow = mk "slow-${builtins.readFile ./version}" "" (builtins.readFile ./script);"#;
    let mut flake = Flake::new(&net, "flake", slow);
    set(&mut flake, &[("version", "1"), ("script", "$builder sleep 300")]);
    let url = format!("git+file://{}?ref=main", flake.folder);
    node.attest(&["rebuild", "--flake", &url, "--watch", "--every", "1s"]).ok();
    let is_building =
        |job: &Value| job["drv"].as_str().unwrap().ends_with("slow-1.drv") && job["state"] == "building";
    wait_until("the slow one is being built", || jobs(&node).iter().any(is_building));
    node.stop();
    node.start();
    wait_until("it is being built again", || jobs(&node).iter().any(is_building));
    let outdated = flake.rev.clone();
    set(&mut flake, &[("version", "2"), ("script", "echo > $out")]);
    assert_eq!(complete(&node, &flake.rev)["counts"]["uncompared"], 3);
    assert_eq!(report(&node, &outdated).unwrap()["state"], "dropped");
    wait_until("no job is left", || jobs(&node).is_empty());
    assert_eq!(node.metric("attest_builds_total{result=\"failed\"}"), 0.0);

    fs::rename(&flake.folder, net.path().join("moved")).unwrap();
    node.await_problem("is not rebuilt: cannot fetch or read it");
    node.attest(&["rebuild", "--unwatch", &url]).ok();
    wait_until("the problem is gone", || node.problems().is_empty());
}

#[test]
fn an_attribute_or_a_nixos_configuration_comes_with_what_it_needs_to_run() {
    let net = net();
    let node = solo(&net, NixVersion::Older);
    // The fixture's set of packages is closed here, and another is opened for its last brace.
    let outputs = r#"}; nixosConfigurations.laptop.config.system.build.toplevel = let
        compiler = mk "compiler" "" "echo > $out";
        libc = mk "libc" "" ": ${compiler}; echo > $out";
        shell = mk "shell" "" "echo ${libc} > $out";
        in mk "nixos-system" "" "echo ${shell} > $out"; checks = {"#;
    let flake = Flake::new(&net, "flake", outputs);
    let target = format!("{}#nixosConfigurations.laptop", flake.folder);
    node.attest(&["rebuild", "--flake", &target, "--watch"]).ok();
    assert_eq!(complete(&node, &flake.rev)["counts"]["uncompared"], 3);
    assert!(!node.log().contains("-compiler.drv") && node.log().contains("-libc.drv"));
    node.attest(&["rebuild", "--flake", &target, "--watch", "--closure"]).ok();
    wait_until("the compiler is attested too", || {
        report(&node, &flake.rev).unwrap()["counts"]["uncompared"] == 4
    });

    node.attest(&["rebuild", "--watch", &format!("{}#helo", flake.folder)]).ok();
    node.await_problem("#helo is not rebuilt: the flake has no attribute helo");
    node.attest(&["rebuild", "--watch", "--flake", "./absent"]).refuses(&["cannot fetch the flake ./absent"]);
    node.attest(&["rebuild", "--watch", "--every", "0s", "--flake", &flake.folder]).refuses(&["--every"]);
    node.attest(&["rebuild", "--unwatch", "--flake", "./absent"]).refuses(&["no such flake is watched"]);
    node.attest(&["rebuild", "--watch", "--flake", &flake.pinned()]).ok().says("names one revision");
}

#[test]
fn a_channel_is_followed_to_each_tarball_that_it_leads_to() {
    for nix in [NixVersion::System, NixVersion::Current] {
        let net = net();
        let (nginx, node) = (Nginx::serve(&net.path().join("nginx")), solo(&net, nix));
        let mut flake = Flake::new(&net, "flake", "");
        let release = |flake: &Flake| {
            fs::write(nginx.root().join("next"), flake.archive()).unwrap();
            fs::rename(nginx.root().join("next"), nginx.root().join("nixexprs.tar")).unwrap();
        };
        release(&flake);
        node.attest(&[
            "rebuild",
            "--flake",
            &format!("{}/nixexprs.tar", nginx.url()),
            "--watch",
            "--every",
            "1s",
        ])
        .ok();
        assert_eq!(complete(&node, "")["number"], 1);
        set(&mut flake, &[("news", &"long enough to change the size\n".repeat(1000))]);
        release(&flake);
        wait_until("the second is taken up", || complete(&node, "")["number"] == 2);
        assert_eq!(complete(&node, "")["changes"]["rebuilt"], 0);
    }
}

const PACKAGES: &str = r#"
    library = mk "library-1.0" "" "echo ${builtins.readFile ./library} > $out";
    program = mk "program-1.0" "" "$builder mkdir $out; echo same > $out/readme; $builder cat ${self.packages.SYSTEM.library} > $out/linked; echo ${self.packages.SYSTEM.library} > $out/needs";
    flaky = mk "flaky" "" "${builtins.readFile ./flaky}; echo > $out";
"#;

/// Commits files with these contents.
fn set(flake: &mut Flake, files: &[(&str, &str)]) {
    files.iter().for_each(|(name, text)| fs::write(format!("{}/{name}", flake.folder), text).unwrap());
    flake.commit();
}

fn report(node: &Node, revision: &str) -> Option<Value> {
    let ran = node.attest(&["report", revision, "--json"]);
    (ran.code == Some(0)).then(|| ran.json()["reports"].get(0).cloned())?
}

pub(super) fn complete(node: &Node, revision: &str) -> Value {
    wait_for("the revision's report is complete", || {
        report(node, revision).filter(|it| it["state"] == "complete")
    })
}
