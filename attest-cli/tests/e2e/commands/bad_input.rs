//! A mistake gets one line that names the cause and the next step, and loses nothing.

use std::{
    collections::BTreeMap,
    fs,
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use attest_testnet::{MemoryLog, run};

use crate::net;

#[test]
fn a_mistyped_key_is_refused_and_changes_nothing() {
    let user = net().node("user").init();
    let (before, key) = (files(user.home()), MemoryLog::named("alice").key());
    let (_, bare) = key.split_once(':').unwrap();

    for command in [&["trust", "add"][..], &["allow"]] {
        for (typo, cause) in
            [(bare, "name:base64"), (&key[..key.len() - 4], "bytes"), ("alice:no base64", "base64")]
        {
            user.attest(&[command, &[typo]].concat()).refuses(&[cause, "attest id"]);
        }
    }
    user.attest(&["trust", "remove", &key]).refuses(&["alice"]);
    assert_eq!(files(user.home()), before);
}

#[test]
fn a_secret_key_given_by_mistake_is_not_repeated() {
    let user = net().node("user").init();
    let secret = MemoryLog::named("alice").secret_key().reveal();
    let ran = user.attest(&["trust", "add", &secret]);
    assert!(!ran.refuses(&["secret"]).stderr.contains(&secret[6..30]), "{ran}");
}

#[test]
fn a_mistyped_address_is_refused_and_changes_nothing() {
    let net = net();
    let user = net.node("user").init();
    let before = files(user.home());
    for typo in ["127.0.0.1:400001", "/ip4/127.0.0.1/tpc/4001", "/ip4/127.0.0.1/tcp/4001/p2p/oops"] {
        user.attest(&["peer", "add", typo]).refuses(&[typo]);
    }
    assert_eq!(files(user.home()), before);

    let home = net.path().join("new-home");
    let init = ["--home", home.to_str().unwrap(), "init", "--name", "new"];
    net.attest(&[&init[..], &["--listen", "tcp/0", "--http", "127.0.0.1:0"]].concat()).refuses(&["tcp/0"]);
    net.attest(&[&init[..], &["--listen", "/ip4/127.0.0.1/tcp/0", "--http", "127.0.0.1"]].concat())
        .refuses(&["`127.0.0.1`", "port"]);
    assert!(!home.exists());
}

#[test]
fn init_never_picks_one_port_twice() {
    let net = net();
    let home = net.path().join("home");
    let init = ["--home", home.to_str().unwrap(), "init", "--name", "new", "--http", "127.0.0.1:0"];
    // So many random picks would repeat all but surely.
    net.attest(&[&init[..], &["--listen", "/ip4/127.0.0.1/tcp/0"].repeat(800)].concat()).ok();
    let config = fs::read_to_string(home.join("config.toml")).unwrap();
    let numbers = config.split(|c: char| !c.is_ascii_digit()).filter(|number| number.len() == 5);
    assert_eq!(numbers.collect::<std::collections::BTreeSet<_>>().len(), 801);
}

#[test]
fn a_mistyped_target_is_named() {
    let net = net();
    let ((user, []), words) = (net.cluster(), net.sample("words"));
    for command in ["query", "submit"] {
        user.attest(&[command, "/nix/store/too-short"]).refuses(&["/nix/store/too-short"]);
        user.attest(&[command, "./no-such-link"]).refuses(&["no-such-link"]);
        user.attest(&[command, "-f", "no-such-file.nix", "words"]).refuses(&["no-such-file.nix"]);
        user.attest(&[command, "-f", &words.file, "wrods"]).refuses(&["wrods"]);
    }
    user.attest(&["submit", &words.drv]).refuses(&[&words.drv]);
    net.attest(&["cas", "--nix-store", &user.store.uri(), &words.out]).refuses(&[&words.out]);
}

#[test]
fn wrong_usage_exits_with_2() {
    let user = net().node("user").init();
    for args in
        [&["frobnicate"][..], &["query"], &["trust", "quorum", "0"], &["submit", "x", "--timeout", "soon"]]
    {
        user.attest(args).exits(2);
    }
}

#[test]
fn without_nix_the_error_says_to_install_it() {
    let net = net();
    let (builder, words) = (net.node("builder").builder().init(), net.sample("words"));
    builder.store.build(&words);
    for args in [&["cas", "--nix-store", &builder.store.uri(), &words.out][..], &["node"]] {
        run(builder.command(args).env("PATH", builder.store.folder())).refuses(&["Nix", "PATH"]);
    }
}

#[test]
fn without_a_home_the_error_says_to_run_init() {
    let net = net();
    for args in [&["id"][..], &["node"], &["status"], &["trust", "quorum", "1"]] {
        net.attest(args).refuses(&["attest init"]);
    }
}

#[test]
fn with_the_node_not_running_the_error_says_to_start_it() {
    let net = net();
    let (mut user, words) = (net.node("user").init(), net.sample("words"));
    user.submit(&words).refuses(&["attest node"]);
    // A killed node leaves its socket behind.
    user.start();
    user.kill();
    user.submit(&words).refuses(&["attest node"]);
    user.attest(&["status"]).refuses(&["attest node"]);
}

#[test]
fn a_taken_port_is_named() {
    let mut user = net().node("user").init();
    let http = user.url().replace("http://", "");
    let parts: Vec<_> = user.address().split('/').collect();
    for address in [http, format!("{}:{}", parts[2], parts[4])] {
        let _taken = TcpListener::bind(&address).unwrap();
        user.attest(&["node"]).refuses(&[address.rsplit(':').next().unwrap(), "config.toml"]);
    }
    user.start();
}

#[test]
fn a_second_node_on_one_home_is_refused_and_the_first_runs_on() {
    let (user, []) = net().cluster();
    user.attest(&["node"]).refuses(&["already"]);
    assert!(user.is_healthy());
    user.attest(&["status"]).ok();
}

#[test]
fn init_does_not_overwrite_keys() {
    let user = net().node("user").init();
    let init = ["init", "--name", "again", "--listen", "/ip4/127.0.0.1/tcp/0", "--http", "127.0.0.1:0"];
    let before = files(user.home());
    user.attest(&init).refuses(&["already"]);
    assert_eq!(files(user.home()), before);

    fs::remove_file(user.home().join("config.toml")).unwrap();
    let keys = files(&user.home().join("keys"));
    user.attest(&init).refuses(&["already"]);
    assert_eq!(files(&user.home().join("keys")), keys);
}

#[test]
fn a_broken_settings_file_is_named_with_its_line() {
    for (name, edit) in [("config.toml", &["allow"][..]), ("policy.toml", &["trust", "add"])] {
        let user = net().node("user").init();
        let file = user.home().join(name);
        let text = fs::read_to_string(&file).unwrap();
        let broken = format!("{text}\nthis is not TOML\n");
        fs::write(&file, &broken).unwrap();

        let line = format!("line {}", broken.lines().count());
        user.attest(&["node"]).refuses(&[name, &line]);
        user.attest(&[edit, &[user.key()]].concat()).refuses(&[name, &line]);
        assert_eq!(fs::read_to_string(&file).unwrap(), broken);
    }
}

#[test]
fn private_keys_and_the_control_socket_are_for_their_owner_only() {
    let (user, []) = net().cluster();
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    let keys = files(&user.home().join("keys"));
    assert_eq!(keys.len(), 3);
    assert!(keys.keys().all(|key| mode(key) == 0o600));
    assert_eq!(mode(&user.home().join("data/control.sock")) & 0o077, 0);
}

fn files(folder: &Path) -> BTreeMap<PathBuf, String> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.is_dir() {
        true => files(&path),
        false => [(path.clone(), fs::read_to_string(path).unwrap_or_default())].into(),
    };
    paths.flat_map(read).collect()
}
