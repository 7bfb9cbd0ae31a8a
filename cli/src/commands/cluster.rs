//! `cluster`: the members of a replicated engine.

use std::time::Duration;

use clap::{Args, Subcommand};
use headrace_client::{Client, ClusterInfo, ConnectError, Error, MemberInfo, MemberRole};
use headrace_http::views;

use crate::args::examples;
use crate::connection::ConnectionFlags;
use crate::error::{CliError, CliResult};
use crate::output::Printer;

/// Long enough for an election. After that, one node's view is of more use than more waiting.
const STATUS_WAIT: Duration = Duration::from_secs(3);

#[derive(Args)]
#[command(after_help = examples!(
    "cluster status --engine 10.0.0.1:7420,10.0.0.2:7420",
    "cluster add 4=10.0.0.4:7420",
    "cluster transfer 2"
))]
pub(crate) struct ClusterArgs {
    #[command(subcommand)]
    command: ClusterCommand,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(Subcommand)]
enum ClusterCommand {
    /// List the members; fails if none leads
    Status,
    /// Expect a node at an address; it votes once it has caught up
    Add {
        /// The node's number and address, as in its own --peer
        #[arg(value_name = "N=ADDR", value_parser = peer)]
        peer: (u16, String),
    },
    /// Remove a member; a leader first hands over
    Remove {
        /// The node's number
        node: u16,
    },
    /// Make another node the leader
    Transfer {
        /// The node's number [default: the follower that is furthest on]
        node: Option<u16>,
    },
}

/// A node's number and address.
pub(crate) fn peer(text: &str) -> Result<(u16, String), String> {
    let peer = text.split_once('=').and_then(|(node, at)| Some((node.parse().ok()?, at.into())));
    peer.ok_or_else(|| "write it as N=HOST:PORT with N up to 65535, such as 1=10.0.0.1:7420".into())
}

pub(crate) async fn run(args: ClusterArgs, out: Printer) -> CliResult {
    let mut options = args.connection.options()?;
    if matches!(args.command, ClusterCommand::Status) {
        options = options.connect_timeout(STATUS_WAIT);
    }
    let connected = options.connect_detailed().await;
    if let (ClusterCommand::Status, Err(Error::NoLeader { cluster, .. })) =
        (&args.command, connected.as_ref().map_err(ConnectError::error))
    {
        print(cluster, out)?;
    }
    let client = connected?;
    let cluster = match args.command {
        ClusterCommand::Status => client.cluster().await?,
        ClusterCommand::Add { peer: (node, address) } => client.add_member(node, address).await?,
        ClusterCommand::Remove { node } => client.remove_member(node).await?,
        ClusterCommand::Transfer { node: Some(node) } => client.transfer_lead(node).await?,
        ClusterCommand::Transfer { node: None } => {
            client.transfer_lead(best_follower(&client).await?).await?
        }
    };
    print(&cluster, out)
}

async fn best_follower(client: &Client) -> CliResult<u16> {
    let can_lead = |member: &MemberInfo| member.role == MemberRole::Follower && member.reachable;
    let followers = client.cluster().await?.members.into_iter().filter(can_lead);
    let best = followers.min_by_key(|member| member.behind);
    best.map(|member| member.node)
        .ok_or_else(|| CliError::new("no follower is up to take the lead"))
}

fn print(cluster: &ClusterInfo, out: Printer) -> CliResult {
    if cluster.members.is_empty() {
        out.note("The engine runs alone.");
        if cluster.feature_level > 0 {
            out.note(format_args!("Its feature level is {}.", cluster.feature_level));
        }
    } else if !cluster.notice.is_empty() {
        out.note(format_args!("Note: {}.", cluster.notice));
    }
    let columns = [
        "node",
        "address",
        "role",
        "reachable",
        "behind",
        "disk_full",
        "term",
        "feature_level",
        "supported_level",
    ];
    out.table(&columns, cluster.members.iter().map(|member| views::member(cluster, member)))
}
