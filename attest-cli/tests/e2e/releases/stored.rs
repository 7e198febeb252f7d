//! What earlier releases stored still opens. Each archive in `tests/stored` is a stopped node's home,
//! with a proof and with what `query` and `id` said then. Add one when a format changes, and change none.

use std::{fs, path::Path, process::Command};

use attest_testnet::{Net, Nginx, Node, run, wait_until};
use serde_json::Value;

use crate::net;

#[test]
fn the_home_and_the_proof_of_every_format_version_open_whole() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored");
    let archives: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!archives.is_empty());
    for archive in archives {
        let net = net();
        let mut node = net.node("old").init();
        let home = node.home().to_owned();
        let (ours, read) =
            (fs::read(home.join("config.toml")).unwrap(), |name| fs::read(home.join(name)).unwrap());
        run(Command::new("tar").arg("-xf").arg(archive).args(["--no-same-owner", "-C"]).arg(&home)).ok();
        let [id, query] =
            ["id.json", "query.json"].map(|name| serde_json::from_slice::<Value>(&read(name)).unwrap());
        assert_eq!(node.attest(&["id", "--json"]).ok().json(), id);

        // Its own addresses and store may be taken or missing here.
        fs::write(home.join("config.toml"), ours).unwrap();
        node.reload_id();
        node.start();
        for then in query["results"].as_array().unwrap() {
            let now = node.query(then["out"].as_str().unwrap());
            for field in ["status", "cas", "served", "confirmation"] {
                then.get(field).into_iter().for_each(|value| assert_eq!(now[field], *value, "{field}"));
            }
            let [now, then] = [&now, then].map(|result| result["votes"].as_array().unwrap());
            assert_eq!(now.len(), then.len());
            // A vote may gain fields, and keeps those that it had.
            for (now, then) in now.iter().zip(then) {
                then.as_object().unwrap().iter().for_each(|(field, value)| assert_eq!(now[field], *value));
            }
        }
        node.attest(&["db", "verify"]).ok().prints("match their checkpoints");
        let [proof, policy] = ["proof", "policy.toml"].map(|name| home.join(name).display().to_string());
        node.attest(&["proof", "verify", &proof, "--policy", &policy]).ok().prints("accepted");

        if home.join("added.toml").exists() {
            node.attest(&["peer", "list"]).ok().prints("/ip4/127.0.0.1/tcp/9");
            node.attest(&["allow", "list"]).ok().prints("other:");
            // The code may have expired by now, and its file is read all the same.
            node.attest(&["invite", "--withdraw"]).ok();
            let listed = node.attest(&["requests", "--all"]).ok().text();
            assert!(!listed.contains("slow"), "{listed}");
        }

        if home.join("published").exists() {
            what_an_operator_stored_opens(&net, &node);
        }

        // An edit of the mirrors reads the logins and writes them anew.
        if home.join("keys/logins.toml").exists() {
            node.attest(&["mirror", "add", "http://127.0.0.1:9"]).ok();
            assert!(String::from_utf8(read("keys/logins.toml")).unwrap().contains("me:kept@127.0.0.1:9"));
        }
    }
}

/// A watched flake with its report, the node's published log, and the log of a CI key.
fn what_an_operator_stored_opens(net: &Net, node: &Node) {
    let reports = node.attest(&["report", "--json"]).ok().json();
    assert_eq!(
        (&reports["flakes"][0]["every"], &reports["reports"][0]["counts"]["differing"]),
        (&3600.into(), &1.into())
    );
    let nginx = Nginx::serve(&net.path().join("nginx"));
    run(Command::new("cp").arg("-rT").arg(node.home().join("published")).arg(nginx.root())).ok();
    let [own, shared] = ["node", "ci"].map(|name| nginx.root().join(name).display().to_string());
    node.attest(&["publish", &own]).ok().prints(" 0 of them new");
    let (runner, key) = (net.store("runner"), node.home().join("ci.key"));
    // Without its head, the log is read from its batches.
    fs::rename(format!("{shared}/head"), net.path().join("head")).unwrap();
    let mut job = net.attest_on(&runner);
    job.args(["ci", "--json", "--log", &shared, "--nix-store", &runner.uri(), "--key"]).arg(key);
    let report = run(job.args(net.sample("self").target())).ok().json();
    assert_eq!(report["entries"], 2);
    fs::rename(net.path().join("head"), format!("{shared}/head")).unwrap();
    node.trust(report["key"].as_str().unwrap());
    let before = node.metric("attest_entries_stored_total");
    node.peer(&format!("{}/ci", nginx.url()));
    wait_until("the stored pages are read", || node.metric("attest_entries_stored_total") == before + 1.0);
}
