//! The server commands. Each is a process with one or more of three parts.

mod engine;
mod executor;
mod gateway;
mod process;

use std::net::SocketAddr;

use clap::Args;
use headrace_cas::{Cas, RetryPolicy};
use headrace_client::Options;

use crate::connection::Connection;
use crate::failure::Outcome;
use crate::output::Printer;
use engine::EngineFlags;
use executor::ExecutorFlags;
use gateway::GatewayFlags;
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

// What a server has that runs apart from its engine.
#[derive(Args)]
struct Apart {
    #[command(flatten)]
    connection: Connection,
    /// Where HTTP is served [default: nowhere]
    #[arg(long, env = "HEADRACE_HTTP", value_name = "ADDR", value_parser = address)]
    http: Option<SocketAddr>,
    #[command(flatten)]
    server: ServerFlags,
}

#[derive(Args)]
pub(crate) struct UpArgs {
    #[command(flatten)]
    gateway: GatewayFlags,
    #[command(flatten)]
    engine: EngineArgs,
    #[command(flatten)]
    executor: ExecutorFlags,
}

#[derive(Args)]
pub(crate) struct GatewayArgs {
    #[command(flatten)]
    gateway: GatewayFlags,
    #[command(flatten)]
    apart: Apart,
}

#[derive(Args)]
pub(crate) struct ExecutorArgs {
    /// The gateway that holds the blobs
    #[arg(long, env = "HEADRACE_CAS", value_name = "grpc://ADDR")]
    #[arg(default_value = "grpc://127.0.0.1:8980")]
    cas: String,
    #[command(flatten)]
    apart: Apart,
    #[command(flatten)]
    executor: ExecutorFlags,
}

pub(crate) fn up(args: UpArgs, out: Printer) -> Outcome {
    let EngineArgs { engine, http, server } = args.engine;
    process::run(server, Some(http), out, async |process| {
        let engine = Options::new(engine::start(process, engine).await?.to_string());
        let cas = gateway::start(process, args.gateway, engine.clone()).await?;
        executor::start(process, args.executor, engine, cas).await
    })
}

pub(crate) fn engine(args: EngineArgs, out: Printer) -> Outcome {
    process::run(args.server, Some(args.http), out, async |process| {
        engine::start(process, args.engine).await.map(drop)
    })
}

pub(crate) fn gateway(args: GatewayArgs, out: Printer) -> Outcome {
    let Apart { connection, http, server } = args.apart;
    process::run(server, http, out, async |process| {
        gateway::start(process, args.gateway, connection.options()).await.map(drop)
    })
}

pub(crate) fn executor(args: ExecutorArgs, out: Printer) -> Outcome {
    let Apart { connection, http, server } = args.apart;
    process::run(server, http, out, async |process| {
        let cas = Cas::connect(&args.cas, RetryPolicy::default())?;
        executor::start(process, args.executor, connection.options(), cas).await
    })
}
