//! The engine as a component of a server process.

use std::net::SocketAddr;
use std::pin::pin;

use clap::Args;
use headrace_access::{Access, Listener};
use headrace_engine::{Cluster, Engine, Error, Options, SyncMode};
use tokio::task::spawn_blocking;

use super::process::{ServerProcess, address, cannot_listen};
use crate::commands::cluster::peer;
use crate::config::Config;
use crate::error::CliResult;

#[derive(Args)]
pub(super) struct EngineFlags {
    /// Where the engine listens; port 0 picks a free one
    #[arg(long, env = "HEADRACE_LISTEN", value_name = "ADDR", value_parser = address)]
    #[arg(default_value = "127.0.0.1:7420")]
    listen: SocketAddr,
    /// When the log is synced: always (before each reply), interval or never
    #[arg(long, env = "HEADRACE_SYNC", value_name = "WHEN", default_value = "always")]
    sync: SyncMode,
    /// Most open connections [default: 50000]
    #[arg(long, env = "HEADRACE_MAX_CONNECTIONS", value_name = "N")]
    max_connections: Option<std::num::NonZeroUsize>,
    /// This engine's number in a cluster
    #[arg(long, env = "HEADRACE_NODE", value_name = "N", requires = "peers")]
    node: Option<u16>,
    /// A member's number and address; give every member, this one too
    #[arg(long = "peer", env = "HEADRACE_PEERS", value_name = "N=ADDR", requires = "node")]
    #[arg(value_parser = peer, value_delimiter = ',')]
    peers: Vec<(u16, String)>,
}

impl EngineFlags {
    fn own_address(&self) -> Option<&String> {
        self.peers.iter().find(|(node, _)| Some(*node) == self.node).map(|(_, address)| address)
    }

    /// Whether another member runs on this machine, and so would want the same default ports.
    pub(super) fn shares_its_machine(&self) -> bool {
        let host = |address: &'_ String| {
            let host = address.rsplit_once(':').map_or("", |(host, _)| host);
            let is_loopback = host.starts_with("127.") || host == "[::1]";
            if is_loopback { "localhost" } else { host }.to_owned()
        };
        let own = self.own_address().map(host);
        self.peers.iter().filter(|(_, address)| Some(host(address)) == own).count() > 1
    }
}

/// A member's components must reach whichever node leads, and so go as its peers do.
fn connection(
    flags: &EngineFlags,
    bound: SocketAddr,
    access: Access,
) -> CliResult<headrace_client::Options> {
    let Some(own) = flags.own_address() else {
        return Ok(
            headrace_client::Options::new(bound.to_string()).credentials(access.own_credentials())
        );
    };
    let credentials = access.peer_credentials()?;
    // Its certificate has the name by which the peers know it.
    let address = if credentials.tls.is_some() { own.clone() } else { bound.to_string() };
    Ok(headrace_client::Options::new(address).credentials(credentials).token_from(move || {
        let token = access.peer_credentials().ok().and_then(|now| now.token);
        token.map(|token| token.expose().into()).unwrap_or_default()
    }))
}

/// Returns how the other components of this process reach it, once the engine has recovered.
pub(super) async fn start(
    process: &mut ServerProcess,
    flags: EngineFlags,
) -> CliResult<headrace_client::Options> {
    crate::data_folder::check_start(&process.flags.data)?;
    let policy = process.config.policy.clone();
    policy.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    let listen = process.check_listen_address(Listener::Engine, "--listen", flags.listen)?;
    let mut options =
        Options::new(&process.flags.data).listen(listen).sync(flags.sync).policy(policy);
    let access = process.access()?;
    options = options.access(access.clone());
    if let Some(max) = flags.max_connections {
        options = options.max_connections(max.get());
    }
    if let Some(node) = flags.node {
        options = options.cluster(Cluster::new(node, flags.peers.clone())?);
    }
    if let Some(path) = process.flags.config.path_to_reload() {
        let access = access.clone();
        options = options.on_reload(move || Ok(Config::reload(&path, &access)?.policy));
    }
    let engine = spawn_blocking(|| Engine::start(options)).await?.map_err(|error| match error {
        Error::Listen { .. } => cannot_listen("--listen", error),
        _ => error.into(),
    })?;

    let (bound, handle) = (engine.local_addr(), engine.handle());
    process.listening("engine", bound);
    let connection = connection(&flags, bound, access)?;
    process.components.engine = Some(handle.clone());
    process.connection = Some(connection.clone());
    process.add(|stop| async move {
        let mut ended = pin!(spawn_blocking(|| engine.wait()));
        tokio::select! {
            ended = &mut ended => return Ok(ended??),
            () = stop => {
                crate::logging::expect_disconnection();
                handle.stop();
            }
        }
        Ok(ended.await??)
    });
    Ok(connection)
}
