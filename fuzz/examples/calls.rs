//! Calls on the control socket.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    (attest_node::fuzz::CALLS.run)(data);
});
