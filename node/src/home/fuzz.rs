//! Any bytes in place of a settings file, an invite, an address or a small file of `data/`.

#![expect(clippy::unwrap_used, reason = "a panic is how a target reports a find")]

use std::sync::LazyLock;

use attest_protocol::{
    PublicKey, SecretKey, decode, encode,
    log::{Extension, Timestamp},
    text,
    trust::{Ledger, MemoryLog, Policy, Trust},
};
use libp2p::identity::Keypair;

use super::{
    address::{Address, Scope},
    cache_url::CacheUrl,
    config::Config,
    edit::{self, Edit},
    sign_mark::read_mark,
    values::parse_host_and_port,
};
use crate::{
    client::{Invite, invite::names, jobs},
    fuzz::Target,
    logs::marks::{self, Mark},
    serve::peers::presence,
    upstream::read_cache_info,
};

pub(crate) const TARGET: Target = Target { name: "home", seeds, run };

const PEER: &str = "/dns/h/udp/1/quic-v1/p2p/12D3KooWK99VoVxNE7XzyBwXEzW7xhK7Gpv85r9F3V3fyKSUKPH5";

static KEY: LazyLock<PublicKey> = LazyLock::new(|| SecretKey::from_seed("k", [1; 32]).unwrap().public());

fn run(data: &[u8]) -> bool {
    // Mutation would never make a checksum, so a mark's body is also read bare.
    if matches!(marks::parse(KEY.id(), data), Ok(Some(_)))
        || decode::<Mark>(data).is_ok()
        || Invite::of_bare_code(data).is_some()
    {
        return true;
    }
    let Ok(text) = text::decode_file(data) else { return false };
    assert!(jobs::targets_in(&text).iter().all(|target| !target.is_empty() && !target.starts_with('#')));
    if let Some((first, second)) = text.split_once('\n') {
        drop(
            names::check(first, [second].into_iter())
                .inspect_err(|error| assert!(error.to_string().is_ascii())),
        );
    }
    [
        config(&text).is_some(),
        policy(&text).is_some(),
        invite(&text).is_some(),
        address(&text).is_some(),
        CacheUrl::try_from(text.to_string()).is_ok(),
        text::parse_toml::<super::logins::Logins>(&text).is_ok(),
        read_cache_info(data).is_ok(),
        crate::builder::watch::reports::parse::<Vec<crate::builder::watch::RevisionSummary>>(data).is_ok(),
        text::parse_toml::<super::pairing::Codes>(&text).is_ok(),
        super::added::Added::parse(&text).is_ok(),
        super::PeerName::typed(&text).is_ok(),
        text.contains("://") && text.parse::<super::Destination>().is_ok(),
        parse_host_and_port(&text).is_ok(),
        super::machines::parse(&text).is_ok_and(|all| all.iter().any(|it| !it.systems.is_empty())),
        read_mark(&text).is_some_and(|(_, signed)| signed.is_some()),
        !presence::read(&text).is_empty(),
    ]
    .contains(&true)
}

fn edited(text: &str, edit: &Edit) -> Option<String> {
    edit::apply(&[edit], text, || Ok(Keypair::ed25519_from_bytes([9; 32])?.public().into())).ok()
}

/// An edit does what it says, and changes no other setting.
fn config(text: &str) -> Option<()> {
    let before = Config::parse(text).inspect_err(|error| assert!(!error.problem.contains('\n'))).ok()?;
    let after = |edit| Config::parse(&edited(text, &edit)?).ok();
    if let Some(mut after) = after(Edit::AddPeer(PEER.into())) {
        assert!(after.network.peers.nodes().contains(&PEER.parse().unwrap()));
        after.network.peers.0.truncate(before.network.peers.0.len());
        assert_eq!(after, before);
    }
    if let Some(mut after) = after(Edit::Allow(KEY.clone(), true)) {
        assert!(after.allowed(KEY.id()).is_some_and(|allow| allow.local_flakes));
        after.allow.retain(|allow| allow.key.id() != KEY.id());
        assert!(before.allow.iter().filter(|allow| allow.key.id() != KEY.id()).eq(&after.allow));
    }
    assert!(after(Edit::Disallow(KEY.clone())).is_none_or(|after| after.allowed(KEY.id()).is_none()));
    Some(())
}

fn policy(text: &str) -> Option<()> {
    Policy::parse(text).ok()?;
    let after = |edit| edited(text, &edit).and_then(|text| Policy::parse(&text).ok());
    let votes = |policy: &Policy| {
        let trust = Trust::new(policy.clone(), &Ledger::default());
        trust.unwrap().signer(KEY.id()).map(|signer| signer.operator.is_some())
    };
    for (edit, expected) in [
        (Edit::Trust(KEY.clone(), None), Some(true)),
        (Edit::Follow(KEY.clone()), Some(false)),
        (Edit::Distrust(KEY.clone()), None),
    ] {
        assert!(after(edit).is_none_or(|after| votes(&after) == expected));
    }
    Some(())
}

fn invite(text: &str) -> Option<()> {
    let written =
        Some(Invite::parse(text, "an invite").ok()?.to_string()).filter(|it| it.contains("\nquorum = "))?;
    assert_eq!(text::parse_toml::<Invite>(&written).unwrap().to_string(), written);
    Some(())
}

fn address(text: &str) -> Option<()> {
    let address: Address = text.parse().ok()?;
    assert_eq!(address.to_string().parse::<Address>().unwrap(), address);
    let moved = address.with_port(7);
    assert_eq!((Scope::of(&moved.0), moved.peer()), (Scope::of(&address.0), address.peer()));
    assert!(moved.socket().ok().is_none_or(|socket| socket.port() == 7));
    Some(())
}

fn seeds() -> Vec<Vec<u8>> {
    let key = &*KEY;
    let seeds = [
        format!(
            "version = 1\nnix.store = '/s'\n[network]\nlisten = ['/ip6/::/tcp/1']\nrelays = ['{PEER}']\n\
             [http]\nlisten = 'localhost:1'\n[builder]\njobs = 2\ntimeout = '1h 5s'\nkeep = '1.5 GiB'\n\
             [hook]\nexclude = ['p*']\n[cache]\nmirrors = ['https://h/c?priority=1']\n\
             [flakes]\nmemory = '1 GB'\n[[allow]]\nkey = '{key}'\n"
        ),
        format!("network = {{ peers = ['{PEER}'] }} # a\nallow = [{{ key = '{key}' }}]\n"),
        format!(
            "quorum = 1\nmax_age = '1d 2h'\nfollow = ['{key}']\nsigner = [{{ key = '{key}', until = 2 }}]\n"
        ),
        format!("quorum = 1\npeers = ['{PEER}']\n[[signer]]\nkey = '{key}'\noperator = 'o'\nuntil = 2\n"),
        format!("{PEER}/p2p-circuit/p2p/{}", PEER.rsplit('/').next().unwrap()),
        "/ip4/10.0.0.1/tcp/1".into(),
        "http://[::1]:1/c/".into(),
        "[::1]:1".into(), r#"{"version":1,"body":[{"id":"a","flake":"f","number":1,"revision":"r","seen":1,"state":"complete","share":0.5,
            "counts":{"reproduced":1,"differing":1,"uncompared":0,"failed":0,"waiting":0}}]}"#.into(),
        "ssh-ng://u@[::1]:2?remote-store=%2Fs a-b,c-d /k 2 1.5 kvm - YSBi # c\nh; ssh://i\n".into(),
        "[rebuild]\nquiet_hours = '8:00-23:00'\n[publish]\nto = '/p'\n".into(),
        "s3://b/p?endpoint=h:1&scheme=http&region=r".into(),
        "StoreDir: /nix/store\nPriority: 40\n".into(),
        format!(
            "unconfirmed = 'serve'\n[[cache]]\nurl = 'http://h?priority=1'\nkey = '{key}'\noperator = 'o'\n"
        ),
        format!("1 2-3 {} 00004\n", key.id()),
        format!("attest peers 1\n{PEER}\n"),
        format!("version = 1\n[[held]]\nbuilder = '{key}'\ncode = {:?}\nexpires = 1\n", [1; 16]),
        format!("Hello:\n```toml\nquorum = 1\npeers = ['{PEER}']\n```\n"),
    ];
    let mark = mark();
    [
        seeds.map(String::into_bytes).into(),
        vec![
            marks::to_bytes(key.id(), &mark),
            encode(&mark),
            Invite::bare_code(key.clone(), &PEER.parse().unwrap()),
        ],
    ]
    .concat()
}

fn mark() -> Mark {
    let (key, mut mark) = (SecretKey::from_seed("k", [1; 32]).unwrap(), Mark::default());
    let head = Extension::sign(&key, None, vec![vec![0]]).unwrap().head();
    mark.extent.update(&MemoryLog::default(), Some(head.checkpoint())).unwrap();
    Mark { timestamp: Some(Timestamp::sign(&key, &head, 1)), ..mark }
}
