//! Whole closures from an xz cache.

use std::collections::HashMap;

use attest_protocol::nix::{
    StorePath,
    cas::{self, Subject},
};
use attest_protocol::record::Mapping;
use attest_testnet::{Claim, Must, Store, system::System};

use super::{ROUND_TRIP, Role, Scene, far_link::far};
use crate::{Bench, measure::times, transfer::dependents};

/// The system of real packages.
pub(crate) fn system(bench: &Bench) {
    let net = bench.net();
    let (system, origin) = (System::new(&net), net.store("origin"));
    let top = if bench.tiny { system.dead_source() } else { system.top() }.out;
    system.install(&origin, &top).ok();
    let (url, claims) = (system.cache_url(), claims(&origin, &top));
    let scene = Scene { net: &net, url: &url, key: system.cache_key(), top: &top, claims: &claims };
    measure(bench, "the real system", &scene);
}

/// Many small paths.
pub(crate) fn paths(bench: &Bench) {
    let (net, paths) = (bench.net(), bench.size(200, 3));
    let package = dependents(&net, paths - 2, "one");
    let cache = net.cache("cache-1", &[&package]);
    let claims = claims(&cache.store, &package.out);
    let scene = Scene { net: &net, url: cache.url(), key: cache.key(), top: &package.out, claims: &claims };
    measure(bench, &format!("{paths} paths"), &scene);
}

fn measure(bench: &Bench, what: &str, near: &Scene) {
    let far = Scene { url: &far(near.url, ROUND_TRIP), ..*near };
    for (scene, distance) in [(&far, format!("{ROUND_TRIP:?} away")), (near, "with no delay".to_owned())] {
        for (role, name) in Role::ALL {
            let work = format!("Stock Nix installing {what}, from an xz cache {distance} that is {name}");
            times(&work, scene.installs(bench, 7, role), "Nix on that cache", "");
        }
    }
}

/// What a builder would say of a closure, had it built just these bytes.
fn claims(store: &Store, top: &str) -> Vec<Claim> {
    let query = |what, path: &str| store.nix_store(&["--query", what, path]).ok().text();
    let mut known: HashMap<String, Mapping> = HashMap::new();
    // Nix lists dependencies first.
    let claim = |out: &str| {
        let (path, nar): (StorePath, _) = (out.parse().must("read a path"), store.nar(out));
        let referred = query("--references", out);
        let mut references = Vec::from_iter(referred.lines().filter_map(|it| known.get(it).cloned()));
        references.sort();
        let self_reference = referred.lines().any(|it| it == out);
        let subject = Subject { path: &path, references: &references, self_reference };
        let contents = cas::describe(subject, &|sink| sink.write_all(&nar)).must("describe a NAR");
        known.insert(out.to_owned(), contents.path.clone());
        let mut attestation = Claim::new(path.name(), b"").attestation;
        attestation.outputs[0].contents = contents;
        Claim { out: out.to_owned(), nar, attestation }
    };
    query("--requisites", top).lines().map(claim).collect()
}
