//! The server commands. Each is a process with one or more of three components.

mod engine;
mod executor;
mod gateway;
mod process;

use std::net::{Ipv4Addr, SocketAddr};

use clap::Args;
use headrace_access::Scope;
use headrace_cas::{Cas, RetryPolicy};

use crate::connection::ConnectionFlags;
use crate::credentials::CertificateFlags;
use crate::error::CliResult;
use crate::output::Printer;
use engine::EngineFlags;
use executor::ExecutorFlags;
use gateway::GatewayFlags;
use process::{ServerFlags, address};

#[derive(Args)]
pub(crate) struct EngineArgs {
    #[command(flatten)]
    engine: EngineFlags,
    /// Where HTTP is served [default: 127.0.0.1:7421, or a free port if a peer shares the machine]
    #[arg(long, env = "HEADRACE_HTTP", value_name = "ADDR", value_parser = address)]
    http: Option<SocketAddr>,
    #[command(flatten)]
    server: ServerFlags,
}

impl EngineArgs {
    fn http(&self) -> Option<SocketAddr> {
        let port = if self.engine.shares_its_machine() { 0 } else { 7421 };
        self.http.or(Some((Ipv4Addr::LOCALHOST, port).into()))
    }
}

// What a server has that runs apart from its engine.
#[derive(Args)]
struct StandaloneFlags {
    #[command(flatten)]
    connection: ConnectionFlags,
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
    standalone: StandaloneFlags,
}

#[derive(Args)]
pub(crate) struct ExecutorArgs {
    /// The gateway that holds the blobs, or several that share a store, in order of preference;
    /// grpcs:// for TLS
    #[arg(long, env = "HEADRACE_CAS", value_name = "grpc://ADDR[,…]", value_delimiter = ',')]
    #[arg(default_value = "grpc://127.0.0.1:8980")]
    cas: Vec<String>,
    #[command(flatten)]
    certificate: CertificateFlags,
    #[command(flatten)]
    standalone: StandaloneFlags,
    #[command(flatten)]
    executor: ExecutorFlags,
}

pub(crate) fn up(args: UpArgs, out: Printer) -> CliResult {
    let (http, EngineArgs { engine, server, .. }) = (args.engine.http(), args.engine);
    process::run(server, Scope::All, http, out, async |process| {
        let socket = gateway::listen(process, args.gateway).await?;
        let engine = engine::start(process, engine).await?;
        let cas = gateway::start(process, socket, engine.clone()).await?;
        executor::start(process, args.executor, engine, cas).await
    })
}

pub(crate) fn engine(args: EngineArgs, out: Printer) -> CliResult {
    // Huge pages keep about 30 MB resident and unused. `up` keeps them: its actions would inherit this.
    _ = rustix::thread::disable_transparent_huge_pages(true);
    let http = args.http();
    process::run(args.server, Scope::Engine, http, out, async |process| {
        engine::start(process, args.engine).await.map(drop)
    })
}

pub(crate) fn gateway(args: GatewayArgs, out: Printer) -> CliResult {
    // As for the engine. Here they would make whole megabytes resident for each small buffer.
    _ = rustix::thread::disable_transparent_huge_pages(true);
    let StandaloneFlags { connection, http, server } = args.standalone;
    process::run(server, Scope::Gateway, http, out, async |process| {
        let socket = gateway::listen(process, args.gateway).await?;
        gateway::start(process, socket, connection.options()?).await.map(drop)
    })
}

pub(crate) fn executor(args: ExecutorArgs, out: Printer) -> CliResult {
    let StandaloneFlags { connection, http, server } = args.standalone;
    process::run(server, Scope::Executor, http, out, async |process| {
        let credentials = connection.credentials.load()?;
        let engine = connection.options_with(credentials.clone());
        let credentials = args.certificate.add_to(credentials)?;
        let cas = Cas::connect_as(&args.cas.join(","), credentials, RetryPolicy::default())?;
        let private = [&connection.credentials.token_file, &args.certificate.tls_key];
        process.config.executor.hide.extend(private.into_iter().flatten().cloned());
        executor::start(process, args.executor, engine, cas).await
    })
}
