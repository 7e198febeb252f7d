//! `policy.toml`, as a person edits it under a running node.

use std::fs;

use attest_protocol::{
    PublicKey,
    record::{Entry, Mapping},
};
use attest_testnet::{Claim, MemoryLog, MockPeer, Node, wait_until};

use crate::{easy_user, net};

#[test]
fn our_own_ci_and_two_of_these_three() {
    let (user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    let rule = r#"quorum = 2
        group = [{ name = "friends", quorum = 2, members = ["a", "b", "c"] }]"#;
    write_policy(&user, rule, &["ci", "a", "b", "c"]);
    let _friends = ["a", "b", "c"].map(|name| MockPeer::vouching(name, &user, &[&claim]));
    assert_eq!(user.status(&claim.out), "pending");

    MockPeer::vouching("ci", &user, &[&claim]);
    assert_eq!(user.status(&claim.out), "accepted");
    user.attest(&["trust", "show"]).ok().prints("fewest who could fool this node: 3");
}

#[test]
fn dissent_past_its_limit_withdraws_a_result() {
    let (user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b"most"));
    write_policy(&user, "quorum = 2\nmax_dissent = 0", &[]);
    let _most = ["a", "b"].map(|name| MockPeer::vouching(name, &user, &[&claim]));
    assert!(user.narinfo(&claim.out).is_some());

    MockPeer::vouching("c", &user, &[&Claim::new("tool", b"one")]);
    assert_eq!(user.status(&claim.out), "disputed");
    assert!(user.narinfo(&claim.out).is_none());
}

#[test]
fn a_package_rule_lets_one_package_rest_visibly_on_one_operator() {
    let user = easy_user(&net(), "user");
    let (flaky, other) = (Claim::new("flaky-1.0", b"alice's"), Claim::new("other-1.0", b""));
    let rule = r#"quorum = 2
        package = [{ name = "flaky", quorum = 1, members = ["alice"] }]"#;
    write_policy(&user, rule, &["alice", "bob"]);
    MockPeer::vouching("alice", &user, &[&flaky, &other]);
    MockPeer::vouching("bob", &user, &[&Claim::new("flaky-1.0", b"bob's")]);

    user.attest(&["query", &flaky.out]).ok().prints("rule for package flaky");
    assert_eq!(user.narinfo(&flaky.out).unwrap().info().unwrap(), flaky.attestation.outputs[0].info());
    assert_eq!(user.status(&other.out), "pending");
}

#[test]
fn a_follow_only_signer_is_relayed_and_has_no_vote() {
    let net = net();
    let (relay, far, claim) = (easy_user(&net, "relay"), easy_user(&net, "far"), Claim::new("tool", b""));
    let (mock, log) = (MockPeer::start("signer"), MemoryLog::claiming("signer", &[&claim]));
    relay.attest(&["trust", "follow", &log.key()]).ok();
    mock.connect(&relay);
    mock.deliver(&relay, &log);

    far.trust(&log.key());
    far.peer(relay.address());
    far.await_status(&claim.out, "accepted");
    assert_eq!(relay.status(&claim.out), "unknown");
}

#[test]
fn a_broken_edit_leaves_the_last_good_policy_in_force_and_says_so() {
    let (user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    MockPeer::vouching("alice", &user, &[&claim]);

    write_policy(&user, "version = 1\nquorom = 2", &["alice"]);
    wait_until("the node says so", || user.log().contains("the last good policy stays in force"));
    assert!(user.narinfo(&claim.out).is_some());
    user.attest(&["query", &claim.out]).ok().says("policy.toml").says("line 2").says("did you mean `quorum`");
    user.attest(&["status"]).says("last good policy");

    write_policy(&user, "quorum = 2", &["alice"]);
    wait_until("the mended file is in force", || user.narinfo(&claim.out).is_none());
    assert_eq!(user.attest(&["status"]).ok().stderr, "");
}

#[test]
fn commands_keep_the_comments_that_a_person_wrote() {
    let user = net().node("user").init();
    write_policy(&user, "# Agreed with the team.\nquorum = 2 # for now", &["alice"]);
    user.trust(&MemoryLog::named("bob").key());
    user.quorum(1);
    let text = fs::read_to_string(user.home().join("policy.toml")).unwrap();
    assert!(text.starts_with("# Agreed with the team.\nquorum = 1 # for now\n"), "{text}");
}

#[test]
fn a_key_in_groups_and_package_rules_can_be_removed() {
    let (user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    let rule = r#"quorum = 2
        members = ["ci", "friends"]
        group = [{ name = "friends", quorum = 2, members = ["a", "b", "c"] }]
        [[package]]
        name = "flaky"
        quorum = 1
        members = ["b"]"#;
    write_policy(&user, rule, &["ci", "a", "b", "c"]);
    let [_, a, b] = ["ci", "a", "b"].map(|name| MockPeer::vouching(name, &user, &[&claim]));
    assert!(user.narinfo(&claim.out).is_some());

    user.attest(&["trust", "remove", &b.key()])
        .ok()
        .says("2 of (a, c)")
        .says("package flaky cannot be reached");
    assert!(user.narinfo(&claim.out).is_none());
    user.attest(&["trust", "follow", &a.key()]).ok().says("2 of (c)");
}

#[test]
fn adding_and_removing_leave_each_comment_with_its_own_entry() {
    let user = net().node("user").init();
    let [a, b, c, d, x, y] = ["a", "b", "c", "d", "x", "y"].map(|name| MemoryLog::named(name).key());
    let signers =
        format!("\n# Builders\n\n# of x\n[[signer]]\nkey = \"{x}\"\n\n# of y\n[[signer]]\nkey = \"{y}\"\n");
    user.replace_policy(&format!(
        "follow = [\n  \"{a}\", # of a\n  \"{b}\", # of b\n  \"{c}\" # of c\n]\n{signers}"
    ));
    let after = |change, key: &str| {
        user.attest(&["trust", change, key]).ok();
        fs::read_to_string(user.home().join("policy.toml")).unwrap()
    };
    after("follow", &d);
    after("remove", &b);
    let kept = format!("\n# Builders\n\n# of y\n[[signer]]\nkey = \"{y}\"\n");
    assert_eq!(
        after("remove", &x),
        format!("follow = [\n  \"{a}\", # of a\n  \"{c}\", # of c\n  \"{d}\",\n]\n{kept}")
    );
    after("remove", &d);
    after("remove", &a);
    assert_eq!(after("remove", &y), format!("follow = [\n  \"{c}\", # of c\n]\n\n# Builders\n"));
}

/// Replaces the policy with these rules over the mock signers of these names.
fn write_policy(node: &Node, rules: &str, signers: &[&str]) {
    let signers =
        signers.iter().map(|name| format!("[[signer]]\nkey = \"{}\"\n", MemoryLog::named(name).key()));
    node.replace_policy(&format!("{rules}\n{}", signers.collect::<String>()));
}

#[test]
fn an_operator_of_a_package_rule_cannot_answer_for_another_derivation() {
    let (user, mut claim) = (easy_user(&net(), "user"), Claim::new("browser", b""));
    let other = Claim::new("openssl", b"").attestation.build.drv;
    claim.attestation.build.drv = other.clone();
    let vendor = MockPeer::vouching("vendor", &user, &[&claim]);
    let rule = "[[package]]\nname = \"browser\"\nquorum = 1";
    user.replace_policy(&format!("quorum = 2\n[[signer]]\nkey = \"{}\"\n{rule}\n", vendor.key()));

    assert_eq!([user.status(&claim.out), user.status(&other.to_string())], ["accepted", "unknown"]);
}

#[test]
fn an_operator_of_a_package_rule_cannot_shadow_an_accepted_cas() {
    let (user, claim, mut shadow) =
        (easy_user(&net(), "user"), Claim::new("tool", b""), Claim::new("browser", b"x"));
    write_policy(&user, "quorum = 2\npackage = [{ name = \"browser\", quorum = 1 }]", &["a", "b", "vendor"]);
    let cas = claim.attestation.outputs[0].contents.path.cas();
    let path = &mut shadow.attestation.outputs[0].contents.path;
    *path = Mapping::new(path.path().with_digest(cas.digest()), path.cas_digest());
    let _all = [("a", &claim), ("b", &claim), ("vendor", &shadow)]
        .map(|(name, claim)| MockPeer::vouching(name, &user, &[claim]));

    assert_eq!(user.narinfo(&cas.to_string()).unwrap().info().unwrap().path, cas);
    assert_eq!(user.query(&cas.to_string())["out"], claim.out);
}

#[test]
fn one_voter_cannot_misdescribe_the_source_of_an_accepted_output() {
    let net = net();
    let ((user, [alice, _bob]), script) = (net.cluster(), net.sample("script"));
    user.submit(&script).ok();
    let reader = MockPeer::start("reader");
    reader.connect(&user);
    let page = reader.page_at(&user, alice.key_id(), 0).unwrap();
    let Ok(Entry::Attestation(attestation)) = Entry::parse(page.entries().next().unwrap().1) else {
        panic!()
    };
    let source = attestation.sources[0].info();
    // Entries are read in the order of their keys.
    let first = user.attest(&["trust", "show", "--json"]).json()["signers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|signer| signer["key"].as_str().unwrap().parse::<PublicKey>().unwrap().id())
        .min()
        .unwrap();
    let liar =
        (0..).map(|number| format!("liar{number}")).find(|name| MemoryLog::named(name).tip().signer < first);
    let mut lie = Claim::about(&script, b"");
    lie.attestation = attestation;
    lie.attestation.sources[0].contents.nar_size += 8;
    MockPeer::vouching(&liar.unwrap(), &user, &[&lie]);

    assert_eq!(user.narinfo(&source.path.to_string()).unwrap().info().unwrap(), source);
}
