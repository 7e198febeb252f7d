//! A file for each command, or for a mistake that any of them can meet.

mod audit;
mod bad_input;
mod build;
mod cas;
mod check;
mod db;
mod diff;
mod doctor;
mod eval;
mod gc;
mod hook;
mod invite;
mod node;
mod proof;
mod rebuild;
mod saved_files;
mod search;
mod setup;
mod submit_runtime;
mod system_service;
mod targets;
