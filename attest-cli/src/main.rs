//! The `attest` command. It parses, calls the node and prints.

#[macro_use]
mod print;

mod args;
mod commands;
mod exit;

use std::process::ExitCode;

use self::exit::Exit;

/// A look-up makes many small allocations, and glibc's heaps keep what threads have freed in them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let exit =
        commands::run().and_then(|exit| print::expect_written().map(|()| exit)).unwrap_or_else(|error| {
            let message = attest_protocol::text::one_line(&format!("{error:#}"));
            note!("{} {message}", console::style("error:").for_stderr().red().bold());
            match error {
                _ if error.is::<attest_node::flakes::Disputed>() => Exit::Disputed,
                _ if error.is::<attest_node::flakes::Undecided>() => Exit::Undecided,
                _ => Exit::Failed,
            }
        });
    ExitCode::from(exit as u8)
}
