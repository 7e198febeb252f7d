//! The attest node.
