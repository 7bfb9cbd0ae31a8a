//! How long writes stop when the leader of three nodes dies.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use headrace_client::JobSpec;
use headrace_load::Mode;
use tokio::time::sleep;

use crate::load::Shape;
use crate::report::Recorder;
use crate::settings::Settings;
use crate::system::{Durability, System};

const BACKLOG_JOBS: u64 = 100_000;

pub(super) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    for _ in 0..settings.runs {
        // A frozen process closes no connection, like a machine that has lost its power.
        for (case, closes) in [("leader killed", true), ("leader frozen", false)] {
            let mut server = System::HeadraceCluster.start(settings, Durability::Synced).await?;
            let mut load = server.load(Shape::PIPELINED).await?;
            load.preload(settings.size(BACKLOG_JOBS)).await?;
            let client = server.options().connect().await?;
            let old = client.cluster().await?.node;
            // Any moment between two heartbeats, and between two pings.
            sleep(Duration::from_millis(fastrand::u64(..1000))).await;

            let leader = server.processes_mut().nth(old.into()).context("no such node")?;
            let started = Instant::now();
            if closes {
                leader.kill()
            } else {
                leader.freeze()?
            }
            client.enqueue(JobSpec::default().queue("after-the-failover")).await?;
            let seconds = started.elapsed().as_secs_f64();

            ensure!(client.cluster().await?.node != old, "node {old} still leads");
            load.run(Mode::Steady, 1000).await?;
            load.check().await?;
            out.add(case, "headrace-cluster", &[("seconds", seconds)]);
        }
    }
    Ok(())
}
