//! The gateway as a component of a server process.

use std::net::{SocketAddr, TcpListener};

use clap::Args;
use headrace_access::Listener;
use headrace_cas::Cas;
use headrace_client::Options;
use headrace_gateway::Gateway;

use super::process::{ServerProcess, address, cannot_listen};
use crate::error::CliResult;

#[derive(Args)]
pub(super) struct GatewayFlags {
    /// Where the Remote Execution API is served; port 0 picks a free one
    #[arg(long, env = "HEADRACE_GRPC", value_name = "ADDR", value_parser = address)]
    #[arg(default_value = "127.0.0.1:8980")]
    grpc: SocketAddr,
}

/// Takes the address before anything slow starts, so that clients wait and are not refused.
pub(super) async fn listen(
    process: &mut ServerProcess,
    flags: GatewayFlags,
) -> CliResult<TcpListener> {
    let address = process.check_listen_address(Listener::Grpc, "--grpc", flags.grpc)?;
    let socket = Gateway::listen(address).await.map_err(|error| cannot_listen("--grpc", error))?;
    process.grpc_socket = Some(socket.try_clone()?);
    Ok(socket)
}

/// Returns the gateway's store, for an executor in the same process.
pub(super) async fn start(
    process: &mut ServerProcess,
    socket: TcpListener,
    engine: Options,
) -> CliResult<Cas> {
    process.connection = Some(engine.clone());
    let client = engine.connect_lazy()?;
    let store = process.flags.data.join("store");
    let gateway = Gateway::open(socket, store, process.config.gateway.clone()).await?;
    let gateway = gateway.with_access(process.access()?);

    let (bound, cas) = (gateway.local_addr(), gateway.cas());
    process.listening("grpc", bound);
    process.components.gateway = Some(headrace_http::GatewayHandle::new(&gateway));
    let s = if process.config.access.tls.is_some() { "s" } else { "" };
    let flag = format!("--remote_executor=grpc{s}://{}", crate::host::reachable(bound));
    let token =
        if process.access()?.has_tokens() { " --remote_header=x-api-key=TOKEN" } else { "" };
    let line = format!("Build with: bazel build {flag}{token} //...");
    process.add_startup_info("bazel_flag", flag, line);
    process.add(|stop| async { Ok(gateway.serve(client, stop).await?) });
    Ok(cas)
}
