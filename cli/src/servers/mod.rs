//! The server commands. Each is a process with one or more of three parts.

mod engine;
mod http;
mod process;

use std::net::SocketAddr;

use clap::Args;

use crate::failure::Outcome;
use crate::output::Printer;
use engine::EngineFlags;
use process::{ServerFlags, address};

#[derive(Args)]
pub(crate) struct EngineArgs {
    #[command(flatten)]
    engine: EngineFlags,
    /// Where HTTP is served
    #[arg(long, env = "HEADRACE_HTTP", value_name = "ADDR", value_parser = address)]
    #[arg(default_value = "127.0.0.1:7421")]
    http: SocketAddr,
    #[command(flatten)]
    server: ServerFlags,
}

pub(crate) fn engine(args: EngineArgs, out: Printer) -> Outcome {
    process::run(args.server, Some(args.http), out, async |process| {
        engine::start(process, args.engine).await.map(drop)
    })
}
