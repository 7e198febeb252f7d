//! What Nix prints.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    (attest_node::fuzz::NIX.run)(data);
});
