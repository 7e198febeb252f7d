//! Whatever Nix may print, given to each reader of it.

use std::{collections::BTreeSet, os::unix::process::ExitStatusExt, process::ExitStatus};

use attest_protocol::{flake::Attribute, nix::StorePath, record::Outcome};

use super::{
    About,
    build::Watcher,
    evaluate::{Locked, locked, walk},
    is_machine_fault, printed,
    process::cause,
    session::wire::{self, Wire},
};
use crate::{fuzz::Target, home::store_folder};

pub(crate) const TARGET: Target = Target { name: "nix", seeds, run };

fn run(data: &[u8]) -> bool {
    let (text, failed) = (String::from_utf8_lossy(data), ExitStatus::from_raw(1 << 8));
    assert!(!cause(&text, failed).contains(char::is_control));

    let ran = Watcher::of(data).ended(failed);
    assert!(ran.error.is_some_and(|error| !error.is_empty()) && !ran.log.contains('\x1b'));

    let about = About { version: printed::version(&text), settings: printed::settings(&text) };
    assert!(about.version.len() <= attest_protocol::limits::NAME_BYTES);
    let locked = locked::parse(&text).and_then(|metadata| Locked::new(metadata, true)).inspect(|locked| {
        assert!(locked.other_pin().is_none_or(|other| Ok(other) != locked.pin));
        assert_eq!(locked.question_pin().is_ok(), locked.pin.is_ok());
        assert!(locked.local_input().is_none_or(|name| !name.contains(char::is_control)));
    });
    [
        !ran.built.is_empty(),
        !printed::to_be_fetched(&text).is_empty(),
        walk::told(&text, "mark").is_some(),
        !is_machine_fault(&text, &text, true),
        about.release().is_some(),
        about.builds_for("x86_64-linux"),
        printed::paths::<Vec<StorePath>>(&text).is_ok(),
        printed::registrations(&text).is_some(),
        closure(&text).is_some(),
        session(data).is_ok(),
        locked.is_ok_and(|locked| locked.pin.is_ok()),
        serde_json::from_str::<Vec<(Attribute, Outcome)>>(&text).is_ok(),
        text.contains('?') && store_folder(&text).is_ok(),
    ]
    .contains(&true)
}

fn session(said: &[u8]) -> anyhow::Result<()> {
    let drv = [format!("/nix/store/{}-p.drv", "0".repeat(32)).parse()?];
    let (mut wire, mut watcher) = (Wire::greet(said, std::io::sink())?, Watcher::new(None));
    let built = wire.build(&drv[0], &["out"], &mut |line| watcher.hear(line));
    assert!(!watcher.ended(ExitStatus::default()).log.contains('\x1b'));
    built?;
    assert!(wire.missing(&drv)?.len() <= 1);
    assert!(wire.closure(&drv)?.len() <= said.len());
    wire.add_text("p", b"text", &drv).map(drop)
}

fn closure(json: &str) -> Option<()> {
    for (path, listed) in printed::listed(json)? {
        assert!(listed.registered(path).info.references.is_sorted());
    }
    let listed = printed::listed(json)?;
    let roots = Vec::from_iter(listed.keys().next_back().cloned());
    let closure = printed::dependencies_first(listed, &roots)?;
    let paths: BTreeSet<_> = closure.iter().map(|info| &info.path).collect();
    assert_eq!(paths.len(), closure.len());
    assert!(closure.iter().flat_map(|info| &info.references).chain(&roots).all(|it| paths.contains(it)));
    Some(())
}

fn seeds() -> Vec<Vec<u8>> {
    let [a, b] = ["0", "1"].map(|digit| format!("/nix/store/{}-p.drv", digit.repeat(32)));
    let (hex, sri, rev) = ("ab".repeat(32), format!("sha256-{}=", "A".repeat(43)), "c".repeat(40));
    let info = format!(r#""narHash":"{sri}","narSize":8,"ultimate":true,"references":["{a}"]"#);
    let locked =
        format!(r#"{{"type":"git","url":"https://h/r","rev":"{rev}","narHash":"{sri}","revCount":1}}"#);
    let log = [
        format!(r#"{{"action":"start","type":105,"fields":["{a}","",1,1]}}"#),
        r#"{"action":"result","type":101,"fields":["\u001b[1mcc"]}"#.into(),
        r#"{"action":"msg","level":0,"msg":"error: it may not be deterministic;\nLast 1 log lines:\n> x"}"#
            .into(),
    ];
    let seeds = [
        format!("{a}!out,dev\n{b}\n"),
        format!("{b}\n{hex}\n8\n\n2\n{b}\n{a}\n"),
        format!(r#"[{{"path":"{a}",{info}}},{{"path":"{b}",{info}}}]"#),
        format!(r#"{{"{a}":{{{info}}},"{b}":{{{info}}}}}"#),
        format!(
            r#"{{"url":"git+https://h/r?rev={rev}","locked":{locked},"locks":{{"nodes":{{"n":{{"locked":{locked}}}}}}}}}"#
        ),
        r#"[[["packages"],{"other":["p"]}]]"#.into(),
        log.map(|line| format!("@nix {line}\n")).concat(),
        "nix-store (Nix) 2.26.3\n".into(),
        "nix-store (Lix, like Nix) 2.95.3\nSystem type: x86_64-linux\n".into(),
        format!("this path will be fetched (0.00 MiB download):\n  {a}\n"),
        r#"trace: mark[["p"],{"found":"x"}]"#.into(),
        "builder failed with exit code 1".into(),
        "extra-platforms = i686-linux x86_64-linux\nstore =\n".into(),
        "local://?root=/r&real=/r/s&store=/nix/store".into(),
    ];
    seeds.map(String::into_bytes).into_iter().chain([wire::sample(&a)]).collect()
}
