//! Benchmarks of Headrace, alone and beside other queue servers. See `docs/reference/performance.md`.

mod load;
mod peers;
mod process;
mod report;
mod scenarios;
mod settings;
mod system;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::{Parser, Subcommand};
use headrace_engine::policy::Policy;
use headrace_engine::{Cluster, Engine, SyncMode};
use tokio::signal::unix::{SignalKind, signal};

use crate::report::Report;
use crate::settings::Settings;

/// The allocator of the `headrace` binary, whose engine this program stands in for.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Starts each server on loopback, measures it, and writes JSON and charts.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Subcommand)]
enum Command {
    /// Prints the tables of an earlier run, and draws its charts again beside it.
    Chart {
        /// The run's results.json.
        file: PathBuf,
    },
    /// The engine under test, with the flags of `headrace engine`.
    #[command(hide = true)]
    Engine {
        #[arg(long)]
        data: PathBuf,
        #[arg(long)]
        listen: SocketAddr,
        #[arg(long)]
        sync: SyncMode,
        #[arg(long)]
        node: Option<u16>,
        #[arg(long)]
        peer: Vec<String>,
        #[arg(long)]
        config: Option<PathBuf>,
    },
    /// A part of the workers of the scenario `waiting`.
    #[command(hide = true)]
    Wait(scenarios::waiting::Waiters),
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    match arguments.command {
        Some(Command::Engine { data, listen, sync, node, peer, config }) => {
            let mut options = headrace_engine::Options::new(data).listen(listen).sync(sync);
            if let Some(file) = config {
                let config = toml::from_str(&std::fs::read_to_string(file)?)?;
                options = options.policy(Policy::new(config)?);
            }
            if let Some(node) = node {
                let peers = peer.iter().map(|peer| {
                    let (number, address) = peer.split_once('=').context("a peer is N=ADDR")?;
                    Ok((number.parse()?, address.into()))
                });
                options = options.cluster(Cluster::new(node, peers.collect::<Result<Vec<_>>>()?)?);
            }
            // As `headrace engine` does.
            rustix::thread::disable_transparent_huge_pages(true)?;
            Ok(Engine::start(options)?.wait()?)
        }
        Some(Command::Wait(waiters)) => tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(waiters.run()),
        Some(Command::Chart { file }) => {
            let report = Report::read(&file)?;
            report.draw(file.parent().context("the results are in no folder")?)?;
            report.print()
        }
        // One thread makes all the load, which leaves the other cores to the server.
        None => {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                // Dropping the run kills its servers.
                let mut terminate = signal(SignalKind::terminate())?;
                tokio::select! {
                    outcome = scenarios::run(&arguments.settings) => outcome,
                    _ = tokio::signal::ctrl_c() => bail!("interrupted"),
                    _ = terminate.recv() => bail!("terminated"),
                }
            })
        }
    }
}
