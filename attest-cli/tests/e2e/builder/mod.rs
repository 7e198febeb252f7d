//! What a builder takes on, and what it signs.

mod daemon;
mod evidence;
mod fixed_outputs;
mod flake_fallback;
mod flake_requests;
mod own_machine;
mod processes;
mod requests;
mod sandbox;
mod shared_store;
