//! Real attest networks on loopback, for tests and the demo.
