//! The system of real packages, as stock Nix sees it.

use std::{collections::BTreeSet, env, fs, process::Command};

use attest_testnet::{
    Net, NixVersion, run,
    system::{SELFTEST_PASSED, System},
};

#[test]
fn stock_nix_installs_a_working_system_from_the_cache_with_one_path_planted() {
    // No node is started, so any program can stand for attest.
    let net = Net::new(env::current_exe().unwrap());
    let system = System::new(&net);
    let (top, planted, dead) = (system.top(), system.planted(), system.dead_source());
    assert_eq!(system.requests(), "");

    let laptop = net.store_with("laptop", NixVersion::Current);
    system.install(&laptop, &top.out).ok();
    system.selftest(&laptop, &top.out).ok().prints(SELFTEST_PASSED);
    let query = |what, path| laptop.nix_store(&["--query", what, path]).ok().text();
    let closure: BTreeSet<_> = query("--requisites", &top.out).lines().map(String::from).collect();
    assert_eq!(closure, system.runtime_closure());
    assert!(closure.contains(&system.unreproducible().out));
    assert!(!closure.iter().any(|path| path.ends_with("-dev")), "{closure:?}");
    let deriver = query("--deriver", &planted.package.out);
    assert!(deriver.ends_with(".drv") && deriver != planted.package.drv, "{deriver}");

    let builder = net.store_with("builder", NixVersion::Current);
    system.install(&builder, &system.package("toolchain").out).ok();
    builder.build(&planted.package);
    let [built, cached] = [&builder, &laptop].map(|store| store.real(&planted.package.out));
    let differences = run(Command::new("diff").arg("-rq").args([&built, &cached])).exits(1).text();
    assert_eq!(differences.lines().count(), 1, "{differences}");
    let [built, cached] = [built, cached].map(|path| fs::read(path.join(planted.file)).unwrap());
    assert!(cached == [&built, planted.addition.as_bytes()].concat());

    builder.instantiate(&dead);
    builder.nix_store(&["--realise", &dead.drv]).fails().says("404");
    system.install(&builder, &dead.out).ok();
}
