//! The web page's requests.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    (attest_node::fuzz::CALLS.run)(data);
});
