//! The `headrace` binary: the servers, and a client for everything that they do.

mod args;
mod commands;
mod config;
mod connection;
mod credentials;
mod data_folder;
mod error;
mod host;
mod input;
mod logging;
mod output;
mod run;
mod servers;
mod signals;
mod top;
mod work;

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    args::Cli::from_env().run().map_or_else(error::CliError::report, |()| ExitCode::SUCCESS)
}
