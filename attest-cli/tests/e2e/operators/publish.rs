//! `attest publish`, and following what it writes.

use std::{fs, net::TcpListener, path::Path};

use attest_testnet::{Nginx, NixVersion, S3Server, WebServer, run, wait_until};

use super::{follower, signer};
use crate::{
    fixtures::nodes::{own_entries, solo},
    lone_builder, net,
};

#[test]
fn with_every_signer_off_a_new_user_follows_two_logs_installs_and_hears_a_retraction() {
    let net = net();
    let (nginx, greeting) = (Nginx::serve(&net.path().join("nginx")), net.sample("greeting"));
    let folder = |name: &str| nginx.root().join(name).display().to_string();
    let url = |name: &str| format!("{}/{name}", nginx.url());
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| lone_builder(&net, name));
    for builder in [&alice, &bob] {
        builder.quorum(1);
        builder.submit_with(&greeting, &["--closure", "--wait"]).ok();
    }
    let published = alice.attest(&["publish", &folder("alice"), "--nars", "--json"]).ok().json();
    assert_eq!((&published["new_entries"], &published["nars"]), (&2.into(), &2.into()));
    alice.trust(bob.key());
    let invite =
        alice.attest(&["invite", "--quorum", "2", "--url", &url("alice"), "--url", &url("bob")]).ok().text();
    [&mut alice, &mut bob].into_iter().for_each(attest_testnet::Node::stop);
    bob.attest(&["publish", &folder("bob")]).ok().prints("2 entries, 2 of them new");

    let mut user = follower(&net, "user", &[], &[]);
    fs::write(net.path().join("invite"), invite).unwrap();
    user.attest(&["join", "--yes", net.path().join("invite").to_str().unwrap()]).ok().prints(&url("bob"));
    user.start();
    // The first question waits for the hosts, and the first one is a mirror without being named as one.
    net.store("laptop").install(&user, &greeting.out).ok();
    assert_eq!(user.metric("attest_nars_total{source=\"mirror\"}"), 2.0);

    let before = nginx.requests().len();
    wait_until("each host is asked twice more", || nginx.requests()[before..].matches("/bob/").count() >= 2);
    let is_conditional = |line: &str| line.contains("/head HTTP/1.1\" 304 ");
    assert!(nginx.requests()[before..].lines().all(is_conditional), "{}", &nginx.requests()[before..]);

    // The bucket is an ordinary binary cache too.
    let stock = |name: &str| {
        let key = published["cache_key"].as_str().unwrap();
        let options = ["--option", "substituters", &url("alice"), "--option", "trusted-public-keys", key];
        net.store_with(name, NixVersion::Current)
            .nix_store(&[&["--realise", &greeting.out], &options[..]].concat())
    };
    stock("before").ok();
    // Alone, so that no peer carries the news.
    alice.set("network.listen", toml_edit::Array::new());
    alice.start();
    alice.attest(&["retract", &greeting.out]).ok();
    alice.stop();
    alice.attest(&["publish", &folder("alice")]).ok().prints("3 entries, 1 of them new");
    user.await_status(&greeting.out, "pending");
    assert!(user.narinfo(&greeting.out).is_none());
    stock("after").fails();
    alice.start();
    alice.submit(&net.define(r#"mk "above" { } "echo ${greeting} > $out""#)).ok();
    alice.attest(&["publish", &folder("alice"), "--nars"]).ok().prints("Added 1 path");
    stock("later").fails();
    user.attest(&["peer", "remove", &url("bob")]).ok();
    assert!(!user.attest(&["peer", "list"]).ok().prints(&url("alice")).stdout.contains(&url("bob")));
}

#[test]
fn a_node_keeps_a_bucket_up_to_date_through_a_rotation_with_proper_caching() {
    let net = net();
    let (s3, [words, other]) = (S3Server::start(&net), ["words", "self"].map(|name| net.sample(name)));
    let mut alice = net.node("alice").builder().init();
    alice.trust(alice.key());
    alice.quorum(1);
    alice.set("publish.every", "1s");
    alice.set_variables(&s3.variables());
    alice.start();
    alice.attest(&["publish", &s3.place("a log"), "--nars", "--watch"]).ok().prints("0 entries");
    let mut user = follower(&net, "user", &[alice.key()], &[&s3.url("a%20log")]);
    user.start();
    alice.submit(&words).ok();
    user.await_status(&words.out, "accepted");
    alice.attest(&["key", "rotate"]).ok();
    alice.submit(&other).ok();
    user.await_status(&other.out, "accepted");
    net.store("laptop").install(&user, &other.out).ok();

    let headers =
        |object: &str| s3.request(&format!("a%20log/{object}"), &["--head"]).ok().text().to_lowercase();
    let first_page =
        format!("log/{}/0/0-1", String::from_iter(alice.key_id().0.map(|byte| format!("{byte:02x}"))));
    assert!(headers("head").contains("cache-control: public, max-age=5, must-revalidate"));
    assert!(headers(&first_page).contains("immutable"));
    assert!(headers(&format!("{}.narinfo", &words.out[11..43])).contains("max-age=3600"));

    // A file that takes several parts.
    let large = net.define(r#"mk "large" { } "head -c 20000000 /dev/urandom > $out""#);
    alice.submit(&large).ok();
    user.await_status(&large.out, "accepted");
    net.store("desktop").install(&user, &large.out).ok();
    assert_eq!(
        (alice.problems(), user.metric("attest_bad_log_files_total{reason=\"cut\"}")),
        (String::new(), 0.0)
    );
    alice.attest(&["publish", "--unwatch"]).ok();
    assert!(!fs::read_to_string(alice.home().join("config.toml")).unwrap().contains("s3://"));
}

#[test]
fn a_publish_that_stops_halfway_leaves_the_log_as_it_was() {
    let net = net();
    let (nginx, alice) = (Nginx::serve(&net.path().join("nginx")), solo(&net, NixVersion::System));
    let publish = || alice.attest(&["publish", nginx.root().to_str().unwrap()]);
    let [words, other] = ["words", "self"].map(|name| net.sample(name));
    alice.submit(&words).ok();
    publish().ok();
    let head = fs::read(nginx.root().join("head")).unwrap();
    alice.submit(&other).ok();
    let pages = nginx.root().join("log").read_dir().unwrap().next().unwrap().unwrap().path().join("0");
    fs::write(pages.join("0-2"), "half a file").unwrap();
    publish().refuses(&["0-2", "remove it"]);
    assert_eq!(fs::read(nginx.root().join("head")).unwrap(), head);
    // Now the pages are written, and the head is not.
    fs::remove_file(pages.join("0-2")).unwrap();
    publish().ok();
    fs::write(nginx.root().join("head"), &head).unwrap();
    let mut user = follower(&net, "user", &[alice.key()], &[nginx.url()]);
    user.start();
    assert_eq!([&words, &other].map(|it| user.status(&it.out)), ["accepted", "unknown"]);
    publish().ok().prints("2 entries, 1 of them new");
    user.await_status(&other.out, "accepted");
}

#[test]
fn a_place_that_cannot_be_used_is_named_and_nothing_is_lost() {
    let net = net();
    let (s3, mut alice) = (S3Server::start(&net), solo(&net, NixVersion::System));
    alice.submit(&net.sample("words")).ok();
    let [endpoint, user, secret] = s3.variables();
    let publish = |place: &str, variables: &[(&str, &str)]| {
        run(alice.command(&["publish", place]).envs(variables.to_vec()))
    };
    publish(&s3.place("a"), &[endpoint]).refuses(&["there are no credentials", "AWS_ACCESS_KEY_ID"]);
    publish(&s3.place("a"), &[endpoint, user]).refuses(&["there are no credentials"]);
    publish(&s3.place("a"), &[endpoint, user, (secret.0, "wrong")]).refuses(&["the credentials are refused"]);
    publish(&s3.place("a"), &[endpoint, (user.0, "a\n"), secret]).refuses(&["a line end"]);
    publish("s3://absent/a", &s3.variables()).refuses(&["no such bucket"]);
    publish("s3://bucket?endpont=x", &s3.variables()).refuses(&["no parameter `endpont`"]);
    publish("s3://", &s3.variables()).refuses(&["s3://BUCKET/PREFIX"]);
    publish("https://example.org/log", &[]).refuses(&["name a folder"]);
    let refusal = "<Error><Code>NotImplemented</Code></Error>";
    for (status, body) in [(200, ""), (501, refusal)] {
        let careless = WebServer::start(move |_| (status, vec!["ETag: \"1\"".into()], body.into()));
        publish(&format!("s3://bucket?endpoint={}", careless.url()), &[user, secret])
            .refuses(&["has no conditional writes"]);
        assert!(careless.requests().iter().all(|request| request.target.ends_with("/conditional-writes")));
    }
    let bob = lone_builder(&net, "bob");
    let strict = r#"umask 077; exec "$0" --home "$1" publish logs"#;
    run(alice.store.command("sh").args(["-c", strict, env!("CARGO_BIN_EXE_attest")]).arg(alice.home())).ok();
    assert_eq!(
        run(alice.store.command("find").args(["logs", "!", "-perm", "-044"])).ok().text(),
        "",
        "hidden from a web server"
    );
    bob.attest(&["publish", alice.store.folder().join("logs").to_str().unwrap()])
        .refuses(&["the log of another key"]);

    alice.set("publish.to", format!("{}?endpoint={}", s3.place("a"), endpoint.1));
    alice.await_problem("the log is not published: cannot write to s3://bucket/a");
    alice.stop();
    alice.set_variables(&[user, secret]);
    alice.start();
    let mut reader = follower(&net, "user", &[alice.key()], &[&s3.url("a")]);
    reader.start();
    wait_until("the entry is published", || signer(&reader, alice.key())["entries"] == 1);
}

#[test]
fn a_restored_node_leaves_its_longer_published_log_alone_and_gets_it_back() {
    let net = net();
    let (nginx, mut alice) = (Nginx::serve(&net.path().join("nginx")), solo(&net, NixVersion::System));
    let (backup, place) = (net.path().join("backup"), nginx.root().to_str().unwrap());
    let copy =
        |from: &Path, to: &Path| _ = run(std::process::Command::new("cp").arg("-aT").args([from, to])).ok();
    alice.stop();
    copy(alice.home(), &backup);
    alice.start();
    alice.submit(&net.sample("words")).ok();
    alice.attest(&["publish", place]).ok();
    alice.stop();
    fs::remove_dir_all(alice.home()).unwrap();
    copy(&backup, alice.home());
    alice.attest(&["publish", place]).refuses(&[
        "is left as it is",
        "more than this node holds",
        "attest peer add",
    ]);
    alice.set("publish.to", place);
    alice.start();
    wait_until("the guard knows", || alice.problems().contains("this node signed 1 entries"));
    alice.attest(&["db", "resume"]).refuses(&["would fork"]);
    alice.peer(nginx.url());
    wait_until("its entry is back", || own_entries(&alice) == 1);
}

#[test]
fn a_node_that_has_just_started_lets_its_place_answer_before_it_signs() {
    let net = net();
    let (mut alice, silent) = (net.node("alice").builder().init(), TcpListener::bind("127.0.0.1:0").unwrap());
    alice.trust(alice.key());
    alice.quorum(1);
    alice.set("publish.to", format!("s3://bucket?endpoint=http://{}", silent.local_addr().unwrap()));
    alice.set_variables(&[("AWS_ACCESS_KEY_ID", "alice"), ("AWS_SECRET_ACCESS_KEY", "secret")]);
    alice.start();
    // The wait is short, so a place that never answers does not stop the node.
    alice.submit(&net.sample("words")).ok().says("comparing this node's log");
}
