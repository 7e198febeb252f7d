//! The binary cache's requests, and NARs from mirrors.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    (attest_node::fuzz::CACHE.run)(data);
});
