//! What setup and checks keep on the machine, and `nix.conf`.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    (attest_node::fuzz::MACHINE.run)(data);
});
