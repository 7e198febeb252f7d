//! Changing settings, and the mistakes that are made in that.

use std::fs;

use attest_testnet::{MemoryLog, run};

use super::Transcript;
use crate::net;

#[test]
fn the_help_groups_commands_by_task() {
    let net = net();
    let mut shown = Transcript::new(&net);
    shown.add("--help", &net.attest(&["--help"]));
    shown.check("help");
}

#[test]
fn each_change_says_what_it_changed_and_each_list_shows_it() {
    let net = net();
    let (user, mut shown) = (net.node("user").builder().init(), Transcript::new(&net));
    let [alice, spare, bob, cache] =
        ["alice", "alice-spare", "bob", "cache-1"].map(|name| MemoryLog::named(name).key());
    let script = format!(
        "trust list; trust add {alice}; trust add {alice}; trust add {spare} --operator alice; trust add {bob} --until 3; \
         trust cache http://127.0.0.9:1 {cache}; trust add {cache}; trust quorum 1; trust unconfirmed serve; trust list; \
         trust remove alise; trust remove alice; trust follow {bob}; trust remove bob; \
         mirror add http://me:secret@127.0.0.9:2; mirror list; mirror remove http://127.0.0.9:2; trust remove caches; mirror list; \
         peer list; peer add 127.0.0.9; peer add localhost:99; peer add 127.0.0.9:7341; peer list; peer remove localhost; \
         peer remove 127.0.0.9:1; peer add 127.0.9; allow list; allow {bob} --local-flakes; invite --pair; allow list; \
         disallow bob; disallow bob; cache set-budget nar 1GiB; cache set-threshold both 2"
    );
    script.split("; ").for_each(|line| shown.run(&user, &Vec::from_iter(line.split(' '))));
    shown.check("changes");
}

#[test]
fn a_bad_value_is_named_with_its_line_and_how_to_write_it() {
    let net = net();
    let (user, mut shown) = (net.node("user").init(), Transcript::new(&net));
    for (file, text) in [
        ("policy.toml", "quorum = \"2\""),
        ("policy.toml", "quorum = 0"),
        ("policy.toml", "```toml"),
        ("policy.toml", "max_dissent = -1"),
        ("policy.toml", "deep = \"true\""),
        ("policy.toml", "unconfirmed = \"always\""),
        ("policy.toml", "unconfirmed = serve"),
        ("policy.toml", "members = \"alice\""),
        ("policy.toml", "max_age = 3"),
        ("policy.toml", "[signer]\nkey = 1"),
        ("policy.toml", "[[package]]\nname = \"zlib\""),
        ("policy.toml", "[[package]]\nquorum = 1\nname = \" \""),
        ("config.toml", "[builder]\nkeep = \"10 gigs\""),
        ("config.toml", "[limits]\nnar_size = -1"),
        ("config.toml", "[builder]\njobs = 1.5"),
        ("config.toml", "[builder]\ntimeout = 60"),
        ("config.toml", "builder = true"),
        ("config.toml", "[hook]\nexclude = [\n  \"acme-*\", # ours\n  \"\",\n]"),
    ] {
        let (path, command) = (user.home().join(file), if file == "policy.toml" { "trust" } else { "peer" });
        let before = fs::read(&path).unwrap();
        fs::write(&path, format!("version = 1\n{text}\n")).unwrap();
        shown.say(&text.replace('\n', " ⏎ "));
        shown.run(&user, &[command, "list"]);
        fs::write(&path, before).unwrap();
    }
    for line in [
        "gc --max-size lots",
        "trust quorum two",
        "check x --sample -",
        "query -A x",
        "query x --arg a 1",
        "query x --override-input a b",
    ] {
        shown.run(&user, &Vec::from_iter(line.split(' ')));
    }
    let public = "cache.nixos.org-1:6NCHdD59X431o0gWypbMrAURkbJ16ZPMQFGspcDShjY=";
    let listed = MemoryLog::named("work-1").key();
    user.store.configure(&format!("trusted-public-keys = {listed}"));
    for line in [&["trust", "add", user.cache_key()][..], &["allow", public], &["trust", "follow", &listed]] {
        shown.run(&user, line);
    }
    user.attest(&["trust", "add", &listed, "--force"]).ok();
    let mut full = user.store.command("sh");
    full.args(["-c", r#""$0" --home "$1" id > /dev/full"#, env!("CARGO_BIN_EXE_attest")]).arg(user.home());
    shown.add("id > /dev/full", &run(&mut full));
    shown.check("bad_values");
}

#[test]
fn an_invite_is_read_as_it_was_pasted_or_refused_with_its_cause() {
    let net = net();
    let (user, mut shown) = (net.node("user").init(), Transcript::new(&net));
    let [alice, other] = ["alice", "other"].map(|name| MemoryLog::named(name).key());
    let signer = |key: &str, name: &str| format!("[[signer]]\nkey = \"{key}\"\noperator = \"{name}\"\n");
    let good =
        format!("quorum = 1\npeers = [\n  \"/ip4/127.0.0.9/tcp/1\", # hers\n]\n{}", signer(&alice, "alice"));
    let builders = ["one", "two"].map(|name| net.node(name).builder().init());
    let key = builders[1].home().join("keys/signing.key");
    fs::write(&key, fs::read_to_string(&key).unwrap().replacen("two", "one", 1)).unwrap();
    let codes = builders.each_ref().map(|it| it.attest(&["invite", "--pair"]).ok().text());
    for (what, text) in [
        ("an empty file", String::new()),
        ("an empty fence", "```toml\n# nothing\n```\n".to_owned()),
        ("only its first lines", "version = 1\nquorum = 1\n".to_owned()),
        ("a typo inside a fence", format!("Hello!\n\n```toml\n{}```\n", good.replace("= 1", "= \"1\""))),
        ("two names that look alike", format!("{good}{}", signer(&other, "aIice"))),
        ("a Cyrillic letter", format!("quorum = 1\n{}", signer(&other, "\u{430}lice"))),
        ("a cache key", format!("quorum = 1\n{}", signer(user.cache_key(), "user"))),
        ("a code that is cut short", codes[0][..80].to_owned()),
        ("a code of a later release", codes[0].replace("attest1_", "attest2_")),
        ("a message with a fence", format!("Here it is:\n\n```toml\n{good}```\n\nSee you.\n")),
        ("a name like one that is trusted", format!("quorum = 1\n{}", signer(&other, "Alice"))),
        ("the codes of two builders with one name", codes.join("\n")),
    ] {
        fs::write(user.store.folder().join("invite"), text).unwrap();
        shown.say(what);
        let mut piped = user.store.command("sh");
        piped
            .args(["-c", r#""$0" --home "$1" join - --yes < invite"#, env!("CARGO_BIN_EXE_attest")])
            .arg(user.home());
        shown.add("join - --yes", &run(&mut piped));
    }
    shown.check("invites");
}
