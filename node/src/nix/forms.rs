//! What the driver reads, in the forms of the Nixes that the tests cannot run. Each is made from the format
//! strings in the source of Nix 2.35.2, Lix 2.95.3 or Determinate Nix 3.22.2.

use std::{os::unix::process::ExitStatusExt, process::ExitStatus};

use serde_json::json;

use super::{About, Locked, Ran, build::Watcher, is_machine_fault, printed};

const DRV: &str = "/nix/store/00000000000000000000000000000000-p.drv";
const OUT: &str = "/nix/store/11111111111111111111111111111111-p";
const HASH: &str = "sha256-AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";

#[test]
fn versions() {
    for (printed, shown, release) in [
        ("nix-store (Nix) 2.35.2\n", "2.35.2", (2, 35)),
        ("nix-store (Nix) 2.36.0pre20260822_88b09c6\n", "2.36.0pre20260822_88b09c6", (2, 36)),
        ("nix-store (Determinate Nix 3.22.2) 2.35.2\n", "2.35.2 (Determinate Nix 3.22.2)", (2, 35)),
        (
            "nix-store (Lix, like Nix) 2.95.3\nSystem type: x86_64-linux\nFeatures: gc, signed-caches\n",
            "2.95.3 (Lix)",
            (2, 95),
        ),
    ] {
        let about = About { version: printed::version(printed), settings: Default::default() };
        assert_eq!((about.version.as_str(), about.release()), (shown, Some(release)));
    }
}

fn failed_with(error: &str) -> Ran {
    let lines = [
        json!({ "action": "start", "id": 1, "level": 3, "parent": 0, "text": "building", "type": 105, "fields": [DRV, "", 1, 1] }),
        json!({ "action": "start", "id": 2, "level": 3, "type": 105, "fields": [DRV, "ssh://far", 1, 1] }),
        json!({ "action": "result", "id": 1, "type": 101, "fields": ["cc -c a.c"] }),
        // Determinate Nix adds results with an object in place of the fields.
        json!({ "action": "result", "id": 1, "type": 110, "payload": { "success": false } }),
        json!({ "action": "msg", "level": 0, "msg": format!("\x1b[31;1merror:\x1b[0m {error}"), "raw_msg": error }),
    ];
    let log = String::from_iter(lines.map(|line| format!("@nix {line}\n")));
    Watcher::of(log.as_bytes()).ended(ExitStatus::from_raw(100 << 8))
}

#[test]
fn failures_of_derivations_and_of_machines() {
    let cannot = |reason: &str| {
        format!("Cannot build '{DRV}'.\n       Reason: {reason}.\n       Output paths:\n         {OUT}")
    };
    let disk = "\n       note: build failure may have been caused by lack of free disk space";
    for (error, is_the_machines) in [
        (cannot("builder failed with exit code 2"), false),
        (cannot("builder failed due to signal 11 (Segmentation fault)"), false),
        (cannot("builder failed due to signal 9 (Killed)"), true),
        (cannot("builder failed with exit code 1") + disk, true),
        (
            format!(
                "builder for '{DRV}' failed with exit code 1;\n       last 1 log lines:\n       > cc\n       For full logs, run:"
            ),
            false,
        ),
        (
            format!(
                "builder for '{DRV}' failed with exit code 1;\n       last 1 log lines:\n       > cc{disk}"
            ),
            true,
        ),
        (
            format!(
                "the fixed-output derivation '{DRV}' must not reference store paths but 1 such references were found"
            ),
            false,
        ),
        (format!("building of '{DRV}' timed out after 5 seconds"), false),
        ("program '/etc/nix/upload' failed with exit code 1".into(), true),
        ("Nix daemon disconnected unexpectedly (maybe it crashed?)".into(), true),
    ] {
        let ran = failed_with(&error);
        assert_eq!((ran.built.len(), ran.log.as_str()), (1, "cc -c a.c\n"));
        assert_eq!(is_machine_fault(&ran.error.unwrap(), &ran.log, false), is_the_machines, "{error}");
    }
    for how in [format!("output \"{OUT}\" differs"), format!("outputs differ\n  output '{OUT}' differs")] {
        assert!(failed_with(&format!("derivation '{DRV}' may not be deterministic: {how}")).differs);
    }
}

#[test]
fn lists_of_paths() {
    let lix = json!([{ "path": OUT, "narHash": HASH, "narSize": 8, "references": [], "deriver": DRV, "ultimate": true, "valid": true }]);
    let nix = json!({ OUT: {
        "narHash": HASH, "narSize": 8, "references": [], "deriver": DRV, "ultimate": true,
        "ca": null, "signatures": [], "storeDir": "/nix/store", "version": 1, "provenance": null,
    } });
    for listed in [lix, nix].map(|json| printed::listed(&json.to_string()).unwrap()) {
        let (path, only) = listed.into_iter().next().unwrap();
        assert!(only.ultimate && only.registered(path).deriver.is_some_and(|drv| drv.to_string() == DRV));
    }
    for heading in [
        "this path will be fetched (0.01 MiB download, 0.02 MiB unpacked):",
        "these 2 paths will be fetched (1.2 KiB download, 3.4 KiB unpacked):",
    ] {
        let said = format!("{heading}\n  {OUT}\ndon't know how to build these paths:\n  {DRV}\n");
        assert_eq!(Vec::from_iter(printed::to_be_fetched(&said)), [OUT.parse().unwrap()]);
    }
}

#[test]
fn flakes_without_a_hash_or_a_path_and_with_a_count_of_zero() {
    let rev = "c".repeat(40);
    let read = |locked| {
        Locked::new(
            json!({ "url": format!("git+https://h/r?rev={rev}&shallow=1"), "locked": locked, "locks": {} }),
            true,
        )
        .unwrap()
    };
    assert_eq!(read(json!({ "type": "git", "rev": rev })).pin, Err("gets no hash from this Nix"));
    let pin = read(json!({ "type": "git", "rev": rev, "narHash": HASH, "revCount": 0, "__final": true }))
        .question_pin()
        .unwrap();
    assert_eq!((pin.origin.as_str(), pin.rev_count), ("git+shallow", None));
}
