//! The files of a published log.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    (attest_node::fuzz::PUBLISHED.run)(data);
});
