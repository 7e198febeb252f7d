//! The JSON API, and the survey behind its lists.

use std::{
    collections::BTreeSet,
    io::{Read, Write},
    net::TcpStream,
};

use attest_protocol::record::{Entry, Retraction};
use attest_testnet::{Claim, MemoryLog, MockPeer, Node, made_up_path, wait_for};
use serde_json::{Value, json};

use super::{
    api, escape, list, place,
    scene::{Scene, claim, out},
    schema, settled,
};
use crate::{easy_user, net};

#[test]
fn every_endpoint_answers_as_its_openapi_description_says() {
    let scene = Scene::new(&net());
    scene
        .user
        .replace_policy(&format!("deep = true\nquorum = 1\n[[signer]]\nkey = \"{}\"", scene.logs[0].key()));
    scene.user.trust(&scene.logs[1].key());
    settled(&scene.user);
    let document = api(&scene.user, "openapi.json");
    assert_eq!(document["paths"].as_object().unwrap().len(), 12);
    // A report takes a builder, and `operators::watch` holds one against its description.
    for path in document["paths"].as_object().unwrap().keys().filter(|path| !path.contains("{id}")) {
        for name in ["gnupg-2.4.5", "markup-1.0", "gtk+-3?a=b", "never-built"] {
            let answer = api(&scene.user, &path[1..].replace("outputs/{name}", &place(&out(name))));
            conforms(&document, path, &answer);
        }
    }
}

#[track_caller]
pub(crate) fn conforms(document: &Value, path: &str, answer: &Value) {
    let schema = &document["paths"][path]["get"]["responses"]["200"]["content"]["application/json"]["schema"];
    assert_eq!(schema::check(document, schema, answer), Ok(()), "{path}");
}

#[test]
fn a_search_pages_through_each_match_once_by_name_or_by_path() {
    let Scene { user, built, .. } = &Scene::new(&net());
    let name = |out: &str| out[44..].to_lowercase();
    let expected = |wanted: &dyn Fn(&str, &[Option<u8>]) -> bool| {
        let matching = built.iter().filter(|(out, results)| wanted(&name(out), &results[..3]));
        let mut outs: Vec<_> = matching.map(|(out, _)| out.clone()).collect();
        outs.sort_by_key(|out| name(out));
        outs
    };
    assert_eq!(outs(user, "limit=41"), expected(&|_, _| true));
    assert_eq!(outs(user, "q=xORG&limit=4"), expected(&|name, _| name.contains("xorg")));
    assert_eq!(outs(user, "q=.3+g&limit=2"), expected(&|name, _| name.contains(".3") && name.contains('g')));
    let alone = |results: &[Option<u8>]| results.iter().flatten().count() == 1;
    assert_eq!(
        outs(user, "q=l&filter=pending&limit=1"),
        expected(&|name, it| name.contains('l') && alone(it))
    );
    assert!(outs(user, "q=no-such-name").is_empty());

    let zlib = out("zlib-1.3.1");
    let cas = user.query(&zlib)["cas"].as_str().unwrap().to_owned();
    for text in [&zlib, &zlib[11..43], &format!(" {zlib}/lib/libz.so "), &cas, &out("zlib-1.3.1.drv")] {
        assert_eq!(outs(user, &format!("q={}", escape(text))), [&*zlib], "{text}");
    }
}

#[test]
fn a_search_that_reaches_its_limit_of_work_goes_on_from_there() {
    let user = easy_user(&net(), "user");
    // Many outputs to an entry make many names cheaply. All match, and only the last is disputed.
    let split = |part| {
        let mut claim = Claim::new(&format!("split-{part}"), b"");
        let output = |nth: usize| {
            let mut output = claim.attestation.outputs[0].clone();
            let path = made_up_path(&format!("many-{part}-{nth}"));
            output.contents.path = attest_protocol::record::Mapping::new(path.clone(), path.digest());
            output.name = nth.to_string();
            output
        };
        claim.attestation.outputs = (10..14).map(output).collect();
        claim
    };
    let mut claims: Vec<_> = (0..1260).map(split).collect();
    claims.extend([0, 1].map(|result| claim("many-z", result)));
    MockPeer::vouching("signer", &user, &claims.iter().collect::<Vec<_>>());
    settled(&user);

    let first = api(&user, "outputs?q=many&filter=disputed");
    assert!(list(&first["items"]).is_empty() && first["next"].is_string(), "{first}");
    assert_eq!(outs(&user, "q=many&filter=disputed"), [out("many-z")]);
}

fn outs(node: &Node, query: &str) -> Vec<String> {
    let items = all(node, &format!("outputs?{query}"));
    items.iter().map(|item| item["out"].as_str().unwrap().to_owned()).collect()
}

/// The items of all pages.
fn all(node: &Node, path: &str) -> Vec<Value> {
    let (mut items, mut after) = (Vec::new(), String::new());
    for _ in 0..100 {
        let page = api(node, &format!("{path}{after}"));
        items.extend_from_slice(list(&page["items"]));
        let Some(next) = page["next"].as_str() else { return items };
        after = format!("&after={}", escape(next));
    }
    panic!("{path} has no last page");
}

#[test]
fn counts_follow_retractions_policy_edits_crashes_and_convictions() {
    let mut scene = Scene::new(&net());
    counts_are_right(&scene, 2);

    for position in 0..30 {
        scene.logs[0].append(&Entry::Retraction(Retraction { position, reason: String::new() }));
        scene.built[position as usize].1[0] = None;
    }
    scene.deliver();
    counts_are_right(&scene, 2);

    scene.user.quorum(3);
    scene.user.kill();
    scene.user.start();
    counts_are_right(&scene, 3);

    let accuser = MockPeer::start("accuser");
    accuser.hold(&MemoryLog::claiming("carol", &[&claim("another-history", 0)]));
    accuser.connect(&scene.user);
    accuser.announce(&scene.user);
    wait_for("carol is convicted", || {
        api(&scene.user, "overview")["problems"].to_string().find("two histories")
    });
    scene.built.iter_mut().for_each(|(_, results)| results[2] = None);
    counts_are_right(&scene, 3);
    assert_eq!(scene.user.metric("attest_signers{standing=\"convicted\"}"), 1.0);
    assert_eq!(scene.user.metric("attest_unreachable_rules"), 1.0);
}

/// Compares the node's running counts with ones made from scratch.
#[track_caller]
fn counts_are_right(Scene { user, built, .. }: &Scene, quorum: usize) {
    let mut counts =
        json!({"accepted": 0, "disputed": 0, "pending": 0, "unknown": 0, "differing": 0, "reproduced": 0});
    for (_, results) in built {
        let votes: Vec<_> = results[..3].iter().flatten().collect();
        let kinds = votes.iter().collect::<BTreeSet<_>>().len();
        let accepted = votes.iter().any(|vote| votes.iter().filter(|other| *other == vote).count() >= quorum);
        let status = if accepted { "accepted" } else { ["unknown", "pending", "disputed"][kinds.min(2)] };
        let compared = (votes.len() > 1).then_some(if kinds > 1 { "differing" } else { "reproduced" });
        for filter in [status].into_iter().chain(compared) {
            counts[filter] = (counts[filter].as_u64().unwrap() + 1).into();
        }
    }
    assert_eq!(settled(user)["outputs"], counts);
    for (filter, count) in counts.as_object().unwrap() {
        assert_eq!(*count, outs(user, &format!("filter={filter}&limit=200")).len(), "{filter}");
    }
    assert_eq!(counts["accepted"].as_f64(), Some(user.metric("attest_outputs{status=\"accepted\"}")));
    let days = api(user, "history?days=40");
    let charted: u64 = list(&days).iter().map(|day| day["differing"].as_u64().unwrap()).sum();
    assert_eq!(counts["differing"], charted);

    let signers = all(user, "signers?limit=3");
    assert_eq!(signers.len(), 4);
    for (a, b) in (0..4).flat_map(|a| (0..4).map(move |b| (a, b))).filter(|(a, b)| a != b) {
        let both = || built.iter().filter_map(|(_, results)| results[a].zip(results[b]));
        let same = both().filter(|(x, y)| x == y).count();
        let key = &signers[b]["key"];
        let expected = json!({"key": key, "same": same, "different": both().count() - same});
        let found = list(&signers[a]["agreement"]).iter().find(|pair| pair["key"] == *key);
        assert_eq!(found, both().next().map(|_| &expected), "signers {a} and {b}");
    }
}

#[test]
fn a_dispute_names_the_dependency_in_which_it_begins() {
    let Scene { user, .. } = &Scene::new(&net());
    let (gnupg, libgcrypt) = (out("gnupg-2.4.5"), out("libgcrypt-1.10.3"));
    let disputes = all(user, "disputes?limit=5");
    let origin = |out: &str| &disputes.iter().find(|it| it["output"]["out"] == out).unwrap()["origin"];
    assert_eq!((&origin(&gnupg)["cause"], &origin(&gnupg)["roots"]), (&json!("inputs"), &json!([libgcrypt])));
    assert_eq!(origin(&libgcrypt)["cause"], "own");
    assert_eq!(origin(&out("curl-8.9.1"))["sides"], json!([["alice", "bob"], ["carol"]]));

    let dependency = |name, role, status: Option<&str>, differs| json!({"path": out(name), "role": role, "status": status, "differs": differs});
    let expected = [
        dependency("gnupg-2.4.5.tar.bz2", "build", None, false),
        dependency("libgcrypt-1.10.3", "runtime", Some("disputed"), true),
        dependency("npth-1.7", "runtime", Some("pending"), false),
        dependency("texinfo-7.1", "build", Some("unknown"), false),
        dependency("zlib-1.3.1", "runtime", Some("accepted"), false),
    ];
    assert_eq!(all(user, &format!("{}/dependencies?limit=2", place(&gnupg))), expected);
    // Only a signer with a vote gets to say what a package is.
    assert_eq!(api(user, &place(&gnupg))["described_by"], "alice");
    assert_eq!(api(user, &place(&out("curl-8.9.1")))["description"], Value::Null);
}

#[test]
fn the_queue_shows_what_is_being_built_and_what_waits() {
    let net = net();
    let (user, [builder]) = net.cluster();
    let slow = r#"mk "slow" { } "sleep 100; echo > $out""#;
    let after = net.define(&format!(r#"mk "after" {{ }} "cat ${{{slow}}} > $out""#));
    user.submit_with(&after, &["--closure"]).ok();

    let is_busy = |queue: &Value| list(&queue["building"]).len() == 1;
    let queue = wait_for("the build runs", || Some(api(&builder, "queue")).filter(is_busy));
    conforms(&api(&builder, "openapi.json"), "/queue", &queue);
    assert_eq!((&queue["building"], &queue["waiting"]), (&json!([net.define(slow).drv]), &json!(1)));
    let jobs = all(&builder, "queue?limit=1");
    assert!(jobs.len() == 2 && jobs.contains(&json!({"drv": after.drv, "stage": "queued", "reason": null})));
    let page = builder.http("GET", "queue").text();
    assert!(page.contains("slow.drv") && page.contains("after.drv"), "{page}");
    assert_eq!(api(&user, "queue")["own_requests"], 1);
}

#[test]
fn a_bad_request_gets_one_line_and_nothing_can_be_changed() {
    let user = easy_user(&net(), "user");
    let long = format!("outputs?q={}", "x".repeat(3000));
    for (path, status, word) in [
        ("outputs?limit=0", 400, "from 1 to 200"),
        ("outputs?limit=many", 400, "limit"),
        ("outputs?filtre=pending", 400, "filtre"),
        ("outputs?filter=%0A%1B", 400, "accepted"),
        ("outputs?after=x", 400, "`next`"),
        ("signers?after=x", 400, "`next`"),
        ("history?days=99999999", 400, "from 1 to 1000"),
        ("outputs/nonsense", 400, "not a store path"),
        ("outputs/%FF", 400, "UTF-8"),
        (&long, 400, "shorten"),
        ("nonsense", 404, "openapi.json"),
    ] {
        let response = user.http("GET", &format!("api/v1/{path}"));
        let answer: Value = serde_json::from_slice(&response.body).unwrap();
        let error = answer["error"].as_str().unwrap();
        assert!(response.status == status && error.contains(word), "{path}: {} {error}", response.status);
        assert!(!error.contains(char::is_control), "{error:?}");
    }
    assert_eq!(user.http("GET", "outputs/nonsense").status, 400);
    for path in ["", "outputs", "api/v1/queue"] {
        assert_eq!(user.http("DELETE", path).status, 405);
    }
}

#[test]
fn the_page_refuses_a_foreign_host_name_and_nix_and_prometheus_may_use_one() {
    let (user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    MockPeer::vouching("signer", &user, &[&claim]);
    let status = |host: &str, path: &str| {
        let (mut stream, mut answer) =
            (TcpStream::connect(&user.url()["http://".len()..]).unwrap(), String::new());
        write!(stream, "GET /{path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer[9..12].to_owned()
    };
    for path in ["", "outputs", &place(&claim.out), "api/v1/overview"] {
        for host in ["rebound.example", "127.0.0.1.example:7340", "localhost.example", ""] {
            assert_eq!(status(host, path), "421", "{host} /{path}");
        }
        for host in ["127.0.0.1:7340", "LocalHost", "[::1]:7340"] {
            assert_eq!(status(host, path), "200", "{host} /{path}");
        }
    }
    for path in ["nix-cache-info", &format!("{}.narinfo", &claim.out[11..43]), "metrics", "healthz"] {
        assert_eq!(status("cache.example", path), "200", "/{path}");
    }
}
