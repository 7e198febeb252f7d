//! The binary cache, with stock Nix as its judge.

use attest_protocol::{
    nix::NarHash,
    wire::{Ask, Reply},
};
use attest_testnet::{Claim, MockPeer, file_nar, made_up_path};

use crate::{easy_user, net};

#[test]
fn stock_nix_installs_and_runs_a_program_that_builders_agree_on() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let (hello, laptop) = (net.sample("hello"), net.store("laptop"));

    user.submit_with(&hello, &["--closure", "--wait", "--timeout", "100s"]).ok().says("alice").says("bob");

    laptop.install(&user, &hello.out).ok();
    laptop.execute(&hello.out, "hello").ok().prints("Hello from Lua 5.4");
    laptop.nix_store(&["--verify", "--check-contents"]).ok();
    laptop.install(&user, &net.sample("lua.dev").out).ok();
}

#[test]
fn a_source_that_an_output_refers_to_is_served_with_it() {
    let net = net();
    let (user, builders) = net.cluster::<2>();
    let (script, laptop) = (net.sample("script"), net.store("laptop"));
    user.submit(&script).ok();

    // This node never saw the source, so all that it knows of it is from the attestations.
    let mut other = net.node("other").init();
    for builder in &builders {
        other.employ(builder);
    }
    other.start();
    other.await_status(&script.out, "accepted");
    laptop.install(&other, &script.out).ok();
    laptop.execute(&script.out, "script").ok().prints("scripted");
}

#[test]
fn an_output_is_not_installed_without_its_dependency() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let (words, greeting, laptop) = (net.sample("words"), net.sample("greeting"), net.store("laptop"));
    user.submit(&greeting).ok();

    assert!(user.narinfo(&words.out).is_none());
    laptop.install(&user, &greeting.out).fails();
    user.submit(&words).ok();
    laptop.install(&user, &greeting.out).ok();
}

#[test]
fn head_answers_as_get_does_without_a_body() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    let words = net.sample("words");
    user.submit(&words).ok();
    let narinfo = user.narinfo(&words.out).unwrap();
    assert!(narinfo.is_signed_by(&user.cache_key().parse().unwrap()));
    assert!(user.http("GET", "nix-cache-info").text().contains("StoreDir: /nix/store\n"));

    for path in ["nix-cache-info", &format!("{}.narinfo", &words.out[11..43]), narinfo.url()] {
        let (head, get) = (user.http("HEAD", path), user.http("GET", path));
        assert_eq!((head.status, get.status), (200, 200), "for {path}");
        assert!(head.body.is_empty() && get.complete);
        assert_eq!(head.header("content-length"), Some(&*get.body.len().to_string()), "for {path}");
        assert_eq!(head.header("content-type"), get.header("content-type"), "for {path}");
    }
}

#[test]
fn all_else_is_404_even_what_the_store_holds() {
    let net = net();
    let (user, words) = (easy_user(&net, "user"), net.sample("words"));
    user.store.build(&words);
    let hash = &words.out[11..43];

    let paths = [
        &format!("{hash}.narinfo"),
        &format!("nar/{hash}.nar"),
        "short.narinfo",
        "nar/",
        "nar/..%2fconfig.toml",
    ];
    for (path, method) in paths.iter().flat_map(|path| [(path, "GET"), (path, "HEAD")]) {
        assert_eq!(user.http(method, path).status, 404, "for {method} /{path}");
    }
}

#[test]
fn the_http_port_takes_no_uploads() {
    let net = net();
    let (user, words, laptop) = (easy_user(&net, "user"), net.sample("words"), net.store("laptop"));
    laptop.build(&words);

    laptop.nix(&["copy", "--to", &format!("{}?compression=none", user.url()), &words.out]).fails();
    assert!(user.narinfo(&words.out).is_none() && !user.store.has(&words.out));
}

#[test]
fn a_node_that_shares_what_it_accepted_gives_a_peer_nothing_else_from_its_store() {
    let net = net();
    let user = easy_user(&net, "user");
    user.set("network.share", "accepted");
    let (public, private) = (Claim::new("public", b"for all"), made_up_path("private").to_string());
    user.store.import(&public.out, &public.nar, &[]);
    user.store.import(&private, &file_nar(b"a secret"), &[]);
    let peer = MockPeer::vouching("peer", &user, &[&public]);
    let ask = |path: &str| {
        let nar_hash: NarHash =
            user.store.nix_store(&["--query", "--hash", path]).ok().text().parse().unwrap();
        peer.ask(&user, &Ask::Nar { path: path.parse().unwrap(), nar_hash })
    };

    assert!(matches!(ask(&public.out)[..], [Reply::Bytes]));
    assert!(matches!(ask(&private)[..], [Reply::Refused(_)]));
}

#[test]
fn a_node_reports_its_health_metrics_and_status() {
    let net = net();
    let (user, _builders) = net.cluster::<2>();
    user.submit(&net.sample("words")).ok();

    assert!(user.is_healthy());
    let metrics = user.http("GET", "metrics").text();
    let series: Vec<_> = metrics.lines().filter(|line| !line.starts_with('#')).collect();
    assert!(!series.is_empty() && series.iter().all(|line| line.starts_with("attest_")), "{metrics}");
    user.attest(&["status"]).ok().prints("alice").prints("bob");
}
