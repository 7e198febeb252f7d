//! Settings, invites, addresses and small files.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    (attest_node::fuzz::HOME.run)(data);
});
