//! Remote execution, on a real `headrace up` with syncing and isolation on.

pub(super) mod actions;
pub(super) mod bazel;
pub(super) mod blobs;
pub(super) mod bucket;
pub(super) mod images;
pub(super) mod memory;
pub(super) mod persistent;
pub(super) mod store;
pub(super) mod trees;

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use headrace_cas::{Cas, RetryPolicy};
use headrace_client::Options;
use tempfile::TempDir;
use tonic::transport::{Channel, Endpoint};

use crate::process::{Process, free_addresses, load_average};
use crate::report::Recorder;
use crate::settings::Settings;

const SLOTS: u64 = 4;

pub(super) fn program(settings: &Settings) -> Result<&Path> {
    settings.headrace.as_deref().context("remote execution is measured only with --headrace FILE")
}

/// Dropping it kills the process, then deletes the folder.
struct Farm {
    _process: Process,
    engine: SocketAddr,
    grpc: SocketAddr,
    _folder: TempDir,
}

impl Farm {
    async fn start(settings: &Settings) -> Result<Self> {
        Self::start_with(settings, "").await
    }

    /// `more` is lines of the `[executor]` table.
    async fn start_with(settings: &Settings, more: &str) -> Result<Self> {
        let folder = tempfile::tempdir_in(&settings.data)?;
        let [engine, grpc] = free_addresses()?;
        let config = folder.path().join("headrace.toml");
        let table = format!("[executor]\nslots = {SLOTS}\nisolation = 'required'\n{more}");
        std::fs::write(&config, table)?;
        let mut command = Command::new(program(settings)?);
        command.args(["up", "--sync=always", "--http=127.0.0.1:0"]);
        command.args([format!("--listen={engine}"), format!("--grpc={grpc}")]);
        command.arg("--config").arg(config).arg("--data").arg(folder.path().join("data"));
        let mut process = Process::start(&mut command, grpc, folder.path().join("log")).await?;
        let client = Options::new(engine.to_string()).connect_lazy()?;
        let has_executor = async || client.workers().await.is_ok_and(|all| !all.is_empty());
        process.wait_until("start its executor", has_executor).await?;
        Ok(Self { _process: process, engine, grpc, _folder: folder })
    }

    fn url(&self) -> String {
        format!("grpc://{}", self.grpc)
    }

    fn cas(&self) -> Result<Cas> {
        Ok(Cas::connect(&self.url(), RetryPolicy::default())?)
    }

    async fn channel(&self) -> Result<Channel> {
        let endpoint = Endpoint::from_shared(format!("http://{}", self.grpc))?;
        let endpoint = endpoint.initial_stream_window_size(4 << 20).max_frame_size(256 << 10);
        Ok(endpoint.connect().await?)
    }

    /// Compares the number of actions sent with the engine's own count.
    async fn check_completed(&self, actions: u64) -> Result<()> {
        let client = Options::new(self.engine.to_string()).connect().await?;
        let completed: u64 = client.stats().await?.iter().map(|it| it.completed).sum();
        ensure!(completed == actions, "the engine completed {completed} jobs, not {actions}");
        Ok(())
    }
}

/// These figures depend on idle cores, so each sample comes with the machine's load.
fn record(
    out: &mut Recorder<'_>,
    case: &str,
    subject: &str,
    figures: &[(&str, f64)],
) -> Result<()> {
    out.add(case, subject, &[figures, &[("load_average", load_average()?)]].concat());
    Ok(())
}
