//! Tests of the test tools themselves.

mod simulator;
mod system;
