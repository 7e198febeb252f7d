//! Files as people save them.

use std::fs;

use attest_testnet::Namespace;

use super::invite::invited;
use crate::net;

fn as_people_save(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let utf16 = |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{crlf}").encode_utf16().flat_map(unit).collect();
    let spaced = format!("\n  {}", text.replace('\n', " \t\n "));
    vec![
        format!("\u{feff}{text}").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        spaced.into(),
        crlf.into(),
    ]
}

#[test]
fn settings_invites_and_keys_read_the_same_however_they_were_saved() {
    let net = net();
    let (user, invite, [alice, _]) = invited(&net);
    user.employ(&alice);
    let at = |name: &str| user.home().join(name);
    for (file, command) in [
        (at("config.toml"), &["id"][..]),
        (at("keys/signing.key"), &["id"]),
        (at("policy.toml"), &["trust", "show"]),
        (invite.clone().into(), &["join", &invite]),
    ] {
        let expected = user.attest(command).prints(":").stdout.clone();
        for bytes in as_people_save(&fs::read_to_string(&file).unwrap()) {
            fs::write(&file, bytes).unwrap();
            assert_eq!(user.attest(command).stdout, expected, "{}", file.display());
        }
    }
}

#[test]
fn joining_keeps_comments_and_a_misspelt_setting_gets_a_suggestion() {
    let net = net();
    let (user, invite, _) = invited(&net);
    let (config, policy) = (user.home().join("config.toml"), user.home().join("policy.toml"));
    fs::write(&policy, "# mine\nquorum = 3 # for now\n").unwrap();
    user.attest(&["join", &invite, "--yes"]).ok();
    assert!(fs::read_to_string(&policy).unwrap().starts_with("# mine\nquorum = 2 # for now\n"));
    assert!(fs::read_to_string(&config).unwrap().contains("# mdns = false"));

    fs::write(&config, "[hook]\nexlude = []\n").unwrap();
    user.attest(&["id"]).refuses(&["config.toml, line 2", "did you mean `exclude`"]);
}

#[test]
fn the_examples_in_a_new_config_still_hold_after_commands_add_tables() {
    let builder = net().node("builder").builder().init();
    builder.allow(builder.key());
    builder.attest(&["cache", "set-budget", "nar", "0"]).ok();
    let config = builder.home().join("config.toml");
    let text = fs::read_to_string(&config).unwrap();
    assert!(text.contains("# jobs = 1"));
    let lines =
        text.lines().map(|line| if line.contains(" = ") { line.trim_start_matches("# ") } else { line });
    fs::write(&config, Vec::from_iter(lines).join("\n")).unwrap();
    builder.attest(&["id"]).ok();
}

#[test]
fn joining_changes_no_policy_if_the_config_cannot_be_written() {
    let net = net();
    let (_, invite, _) = invited(&net);
    let folder = net.path().join("disk");
    let disk = Namespace::with_disk(&folder, 1 << 20);
    let user = net.node("managed").inside(&disk).init();
    let [config, folder] = [user.home().join("config.toml"), folder].map(|path| path.display().to_string());
    disk.shell(&format!(
        "mv {config} {folder} && ln -s {folder}/config.toml {config} && mount -o remount,ro,bind {folder}"
    ))
    .ok();
    let policy = || fs::read_to_string(user.home().join("policy.toml")).unwrap();
    let before = policy();
    user.attest(&["join", &invite, "--yes"]).exits(1).says("cannot write");
    assert_eq!(policy(), before);
}
