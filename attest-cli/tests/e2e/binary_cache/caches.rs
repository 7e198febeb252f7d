//! The tiered caches are bounded, and never change an answer.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use attest_protocol::record::{Entry, Retraction};
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, Node, made_up_path, wait_until};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::Value;

use crate::{
    easy_user,
    fixtures::chains::{accepted_cas, chain, downloads, pair},
    net,
};

fn stats(node: &Node, cache: &str) -> Value {
    node.attest(&["cache", "stats", "--json"]).ok().json()[cache].clone()
}

fn tune(node: &Node, args: &[&str]) {
    node.attest(&[&["cache"], args].concat()).ok();
}

fn nar(node: &Node, out: &str) -> Vec<u8> {
    let response = node.http("GET", node.narinfo(out).unwrap().url());
    assert!(response.status == 200 && response.complete, "{response:?}");
    response.body
}

/// Asks for many narinfos down one connection, and returns how many were served.
fn ask_all(node: &Node, paths: &[String]) -> usize {
    let mut connection =
        BufReader::new(TcpStream::connect(node.url().trim_start_matches("http://")).unwrap());
    let mut served = 0;
    for batch in paths.chunks(100) {
        let request =
            |path: &String| format!("GET /{}.narinfo HTTP/1.1\r\nHost: localhost\r\n\r\n", &path[11..43]);
        connection.get_mut().write_all(batch.iter().map(request).collect::<String>().as_bytes()).unwrap();
        for _ in batch {
            let head: Vec<String> =
                connection.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
            let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
            connection.read_exact(&mut vec![0; length.parse().unwrap()]).unwrap();
            served += usize::from(head[0].contains("200"));
        }
    }
    served
}

#[test]
fn a_hot_set_survives_a_hundred_thousand_one_off_requests() {
    let net = net();
    let mut user = net.node("user").init();
    user.quorum(1);
    user.cap_memory(400 << 20);
    user.start();
    let claims: Vec<_> = (0..5400).map(|index| Claim::new(&format!("package-{index}"), b"")).collect();
    let _signer = MockPeer::vouching("signer", &user, &Vec::from_iter(&claims));
    tune(&user, &["set-budget", "narinfo", "500"]);
    tune(&user, &["reset"]);
    let (hot, cold) = claims.split_at(400);
    let (mut asked, mut memory) = (0, Vec::new());
    for (round, cold) in cold.chunks(100).enumerate() {
        // Of each round's 2,000 one-off requests, 100 are for accepted paths.
        let mut paths: Vec<_> =
            (0..1900).map(|index| made_up_path(&format!("absent-{round}-{index}")).to_string()).collect();
        paths.extend(hot.iter().chain(cold).map(|claim| claim.out.clone()));
        assert_eq!(ask_all(&user, &paths), 500);
        asked += hot.len();
        assert!(user.metric("attest_cache_size{cache=\"narinfo\"}") <= 500.0);
        let status = fs::read_to_string(format!("/proc/{}/status", user.pid())).unwrap();
        let kilobytes = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"));
        memory.push(kilobytes.unwrap().trim().parse::<u64>().unwrap());
    }
    // Had each of the last 80,000 requests left 100 bytes, it would show.
    assert!(memory[49] < memory[9] + 8000, "{memory:?}");
    let end = stats(&user, "narinfo");
    assert!(end["hits"].as_f64().unwrap() > 0.9 * asked as f64, "{end}");
    assert_eq!((&end["size"], &end["evictions"]), (&400.into(), &0.into()));
}

#[test]
fn answers_are_equal_with_the_caches_on_and_off_under_random_votes_and_policy_edits() {
    let net = net();
    let mut random = StdRng::seed_from_u64(5);
    let nodes = [easy_user(&net, "cached"), easy_user(&net, "plain")];
    tune(&nodes[0], &["set-threshold", "both", "1"]);
    tune(&nodes[1], &["set-budget", "both", "0"]);
    let claims: Vec<_> =
        (0..8).map(|index| Claim::new(&format!("package-{}", index / 2), &[index])).collect();
    let (peer, mut logs) =
        (MockPeer::start("peer"), ["a", "b", "c"].map(|name| (MemoryLog::named(name), 0, true)));
    let nars: Vec<_> = claims.iter().map(|claim| (claim.entry(), claim.nar.clone())).collect();
    peer.on_ask(move |ask| {
        let attest_protocol::wire::Ask::Nar { nar_hash, .. } = ask else { return None };
        let fits = |entry: &Entry| matches!(entry, Entry::Attestation(made) if made.outputs[0].contents.nar_hash == *nar_hash);
        nars.iter().find(|(entry, _)| fits(entry)).map(|(_, nar)| Answer::nar(nar))
    });
    for node in &nodes {
        logs.iter().for_each(|(log, ..)| node.trust(&log.key()));
        peer.connect(node);
    }
    let (mut urls, mut seen) = (Vec::new(), std::collections::BTreeSet::new());
    for _ in 0..50 {
        let (log, size, trusted) = &mut logs[random.random_range(0..3)];
        let both = |args: &[&str]| {
            nodes.iter().for_each(|node| {
                node.attest(args).ok();
            })
        };
        match random.random_range(0..10) {
            0 => both(&["trust", "quorum", &random.random_range(1..3).to_string()]),
            1 => {
                *trusted = !*trusted;
                both(&["trust", if *trusted { "add" } else { "follow" }, &log.key()]);
            }
            2 => drop(nodes[0].attest(&["cache", "pin", &claims.choose(&mut random).unwrap().out])),
            kind => {
                let retraction =
                    Retraction { position: random.random_range(0..=*size), reason: String::new() };
                log.append(&if kind < 6 {
                    Entry::Retraction(retraction)
                } else {
                    claims.choose(&mut random).unwrap().entry()
                });
                *size += 1;
                nodes.iter().for_each(|node| peer.deliver(node, log));
            }
        }
        for claim in claims.iter().step_by(2) {
            let [cached, plain] = nodes.each_ref().map(|node| {
                let text = node.http("GET", &format!("{}.narinfo", &claim.out[11..43])).text();
                Vec::from_iter(text.lines().filter(|line| !line.starts_with("Sig:")).map(str::to_owned))
            });
            assert_eq!(cached, plain);
            let cached = cached.iter().find_map(|line| Some(line.strip_prefix("URL: ")?.to_owned()));
            seen.insert((claim.out.clone(), cached.clone()));
            urls.extend(cached.filter(|url| !urls.contains(url)));
        }
        for url in &urls {
            let [cached, plain] = nodes.each_ref().map(|node| node.http("GET", url));
            assert_eq!((cached.status, cached.body), (plain.status, plain.body));
        }
    }
    assert!(seen.len() > 8, "the answers hardly changed: {seen:?}");
    for cache in ["narinfo", "nar"] {
        assert!(stats(&nodes[0], cache)["hits"].as_u64() > Some(0) && stats(&nodes[1], cache)["hits"] == 0);
    }
}

#[test]
fn a_nar_enters_on_its_fourth_request_and_a_damaged_file_is_made_again() {
    let net = net();
    let ((user, _builder), words) = (pair(&net), net.sample("words"));
    user.submit(&words).ok();
    let right = nar(&user, &words.out);
    for expected in [0, 0, right.len(), right.len()] {
        assert_eq!(nar(&user, &words.out), right);
        assert_eq!(stats(&user, "nar")["size"], expected);
    }
    assert_eq!((downloads(&user), &stats(&user, "nar")["hits"]), (4.0, &1.into()));

    let files = || fs::read_dir(user.home().join("data/nars")).unwrap().map(|entry| entry.unwrap().path());
    fs::write(files().find(|file| file.extension().unwrap() == "nar").unwrap(), vec![0; right.len()])
        .unwrap();
    tune(&user, &["set-threshold", "nar", "1"]);
    assert_eq!(
        (nar(&user, &words.out), nar(&user, &words.out), downloads(&user)),
        (right.clone(), right, 5.0)
    );
    tune(&user, &["set-budget", "nar", "0"]);
    assert_eq!(files().count(), 0);
}

#[test]
fn pins_outlast_eviction_resets_and_restarts_but_not_a_lost_quorum() {
    let net = net();
    let ((mut user, mut builder), words, other) = (pair(&net), net.sample("words"), net.sample("self"));
    user.attest(&["cache", "pin", &words.out]).refuses(&["not accepted"]);
    [&words, &other].iter().for_each(|package| {
        user.submit(package).ok();
    });
    tune(&user, &["pin", &words.out]);
    let size = stats(&user, "nar")["size"].to_string();
    user.attest(&["cache", "set-budget", "nar", "8"]).refuses(&["unpin"]);
    user.attest(&["cache", "set-budget", "narinfo", "lots"]).refuses(&["not a budget"]);
    tune(&user, &["set-budget", "nar", &size]);
    tune(&user, &["set-threshold", "both", "1"]);
    nar(&user, &other.out);
    tune(&user, &["reset"]);
    tune(&user, &["clear-cold"]);
    builder.stop();
    user.kill();
    user.start();
    assert_eq!(nar(&user, &words.out).len().to_string(), size);

    let url = user.narinfo(&words.out).unwrap().url().to_owned();
    user.quorum(2);
    assert!(user.narinfo(&words.out).is_none() && user.http("GET", &url).status == 404);
    tune(&user, &["unpin", &words.out]);
    tune(&user, &["reset"]);
    assert_eq!(stats(&user, "nar")["size"], 0);
}

#[test]
fn a_pinned_path_of_the_store_outlasts_its_collection() {
    let net = net();
    let ((user, mut builder), words) = (pair(&net), net.sample("words"));
    user.submit(&words).ok();
    user.store.build(&words);
    tune(&user, &["pin", &words.out]);
    let (size, config) = (stats(&user, "nar")["size"].take(), user.home().join("config.toml"));
    tune(&user, &["set-budget", "nar", "0"]);
    tune(&user, &["set-budget", "nar", "1000000"]);
    wait_until("it is held again", || stats(&user, "nar")["size"] == size);
    fs::write(&config, fs::read_to_string(&config).unwrap().replace("= 1000000", "= 8")).unwrap();
    wait_until("the node objects", || user.attest(&["doctor"]).stdout.contains("pass `cache.nar_budget`"));
    builder.stop();
    user.store.nix_store(&["--gc"]).ok();
    assert!(!user.store.has(&words.out) && nar(&user, &words.out) == builder.store.nar(&words.out));
}

#[test]
fn equal_contents_are_held_once_and_go_when_cold_or_when_the_disk_is_short() {
    let net = net();
    let ((user, _builder), [old, new]) = (pair(&net), ["a", "b"].map(|flag| chain(&net, 2, flag, "same")));
    [&old, &new].iter().for_each(|top| {
        user.submit(top).ok();
    });
    tune(&user, &["set-threshold", "nar", "1"]);
    let config = fs::read_to_string(user.home().join("config.toml")).unwrap();
    for (round, setting) in (1..).zip(["cold_after = \"1s\"", "min_free = \"1000 PB\""]) {
        fs::write(user.home().join("config.toml"), &config).unwrap();
        assert_eq!(stats(&user, "nar")["items"], 0);
        let nars = [&old.out, &new.out, &accepted_cas(&user, &new.out)].map(|path| nar(&user, path));
        assert!(nars[0] != nars[1] && nars[1] != nars[2]);
        assert_eq!(
            (downloads(&user), &stats(&user, "nar")["size"]),
            (f64::from(round), &nars[0].len().into())
        );
        fs::write(
            user.home().join("config.toml"),
            config.replace("[cache]\n", &format!("[cache]\n{setting}\n")),
        )
        .unwrap();
        wait_until("the cache is empty", || stats(&user, "nar")["size"] == 0);
    }
}

#[test]
fn an_output_that_nix_keeps_asking_for_is_submitted_only_when_that_is_turned_on() {
    let net = net();
    let ((user, _builder), words) = (pair(&net), net.sample("words"));
    user.store.instantiate(&words);
    let open = || user.attest(&["status", "--json"]).ok().json()["open_requests"].clone();
    (0..5).for_each(|_| assert!(user.narinfo(&words.out).is_none()));
    let config = user.home().join("config.toml");
    fs::write(&config, fs::read_to_string(&config).unwrap() + "\n[cache]\nsubmit_after = 3\n").unwrap();
    assert_eq!(open(), 0);
    (0..2).for_each(|_| assert!(user.narinfo(&words.out).is_none()));
    assert_eq!(open(), 0);
    user.narinfo(&words.out);
    user.await_status(&words.out, "accepted");
}
