//! The packed entries in the database.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    (attest_node::fuzz::RUNS.run)(data);
});
