//! What is measured. Every run gets a new server, and the things compared take turns, so that a
//! slow spell of the machine falls on all of them.

mod backlog;
mod cycle;
mod disk;
mod failover;
mod graphs;
mod matching;
mod memory;
mod remote;
mod shapes;
mod soak;
mod stalls;
pub(crate) mod waiting;

use anyhow::{Context, Result};
use clap::ValueEnum;
use headrace_client::{Client, JobSpec};
use headrace_load::JobKind;

use crate::report::{Recorder, Report};
use crate::settings::{Settings, name};
use crate::system::{Server, System};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Scenario {
    /// The disk's own sync latency and bandwidth.
    Disk,
    /// The job cycle at 16 connections with 64 requests in flight each.
    Pipelined,
    /// The same with real jobs, against plain ones.
    Real,
    /// The same with limits on 100,000 keys, against plain jobs.
    Limits,
    /// The same with the client's `Worker`, against single requests.
    Worker,
    /// The job cycle with 64 jobs in each request.
    Batched,
    /// The job cycle at 64 connections with one request in flight each.
    Concurrent,
    /// The job cycle at one connection with one request in flight.
    Serial,
    /// Latency at fixed arrival rates.
    Latency,
    /// Memory for each pending job, and what is left once all are done.
    Memory,
    /// Resident memory of an engine that is filled to its limit.
    MemoryLimit,
    /// The longest stall during a snapshot of 1,000,000 jobs.
    Snapshot,
    /// Restart with 1,000,000 pending jobs.
    Restart,
    /// The time until writes resume when the leader of three nodes dies.
    Failover,
    /// What idle workers cost the leader of three nodes, and how soon all have failed over.
    Waiting,
    /// Throughput with 10,000,000 pending jobs against 100,000.
    Backlog,
    /// A claim behind 1,000,000 jobs that it cannot take, against 1,000.
    Unfit,
    /// A claim behind 1,000,000 jobs of a full key, against 1,000.
    FullKey,
    /// An enqueue with 10,000 idle workers, against 10.
    Idle,
    /// A claim among 50,000 shapes or 5,000 queues, against 500.
    Shapes,
    /// The longest ping while another client makes costly requests.
    Stalls,
    /// A chain, a fan-out and a fan-in of 100,000 jobs, against 10,000.
    Graphs,
    /// 10,000 worker connections with churn, for ten minutes.
    Soak,
    /// Small actions a second, beside bare process spawns.
    Actions,
    /// One small action, from Execute to its result.
    ActionLatency,
    /// Actions that share a folder of 20,000 or 200,000 files, against one of 20.
    Trees,
    /// Bazel with 50 tests that share 20,000 runfiles, beside its local sandbox.
    Runfiles,
    /// Small actions in a cached container image, beside the same on the host.
    Image,
    /// 100 actions whose tool takes 1 s to start, on persistent workers and without.
    Persistent,
    /// A large blob up and down, beside the hash and the disk.
    Blobs,
    /// A gateway's peak memory under ten clients with 200 compressed transfers each.
    GatewayMemory,
    /// A store of 10,000,000 small blobs, against 100,000: its size, its start and its rates.
    Store,
    /// Small blobs written a second, beside an earlier binary.
    SmallWrites,
    /// Requests for each small blob, and a cold FindMissingBlobs, on an S3 server 20 ms away.
    Bucket,
    /// Bazel with 1,000 trivial genrules, beside its local sandbox.
    Bazel,
}

impl Scenario {
    fn has_peers(self) -> bool {
        use Scenario::{Batched, Concurrent, Latency, Memory, Pipelined, Serial};
        matches!(self, Pipelined | Batched | Concurrent | Serial | Latency | Memory)
    }

    pub(crate) fn is_remote(self) -> bool {
        matches!(
            self,
            Self::Actions
                | Self::ActionLatency
                | Self::Trees
                | Self::Runfiles
                | Self::Image
                | Self::Persistent
                | Self::Blobs
                | Self::GatewayMemory
                | Self::Store
                | Self::SmallWrites
                | Self::Bucket
                | Self::Bazel
        )
    }

    async fn measure(self, settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
        use crate::load::Shape;
        match self {
            Self::Disk => disk::measure(settings, out),
            Self::Pipelined => cycle::throughput(settings, Shape::PIPELINED, out).await,
            Self::Real => cycle::against_plain(settings, ("real jobs", JobKind::Real), out).await,
            Self::Limits => {
                cycle::against_plain(settings, ("limited jobs", JobKind::Limited), out).await
            }
            Self::Worker => cycle::worker(settings, out).await,
            Self::Batched => cycle::batched(settings, out).await,
            Self::Concurrent => cycle::throughput(settings, Shape(64, 1), out).await,
            Self::Serial => cycle::throughput(settings, Shape(1, 1), out).await,
            Self::Latency => cycle::latency(settings, out).await,
            Self::Memory => memory::backlog(settings, out).await,
            Self::MemoryLimit => memory::limit(settings, out).await,
            Self::Snapshot => backlog::snapshot(settings, out).await,
            Self::Restart => backlog::restart(settings, out).await,
            Self::Failover => failover::measure(settings, out).await,
            Self::Waiting => waiting::measure(settings, out).await,
            Self::Backlog => backlog::throughput(settings, out).await,
            Self::Unfit => matching::behind(settings, matching::Obstacle::Unfit, out).await,
            Self::FullKey => matching::behind(settings, matching::Obstacle::FullKey, out).await,
            Self::Idle => matching::idle(settings, out).await,
            Self::Shapes => shapes::measure(settings, out).await,
            Self::Stalls => stalls::measure(settings, out).await,
            Self::Graphs => graphs::measure(settings, out).await,
            Self::Soak => soak::measure(settings, out).await,
            Self::Actions => remote::actions::throughput(settings, out).await,
            Self::ActionLatency => remote::actions::latency(settings, out).await,
            Self::Trees => remote::trees::measure(settings, out).await,
            Self::Runfiles => remote::bazel::runfiles(settings, out).await,
            Self::Image => remote::images::measure(settings, out).await,
            Self::Persistent => remote::persistent::measure(settings, out).await,
            Self::Blobs => remote::blobs::measure(settings, out).await,
            Self::Store => remote::store::growth(settings, out).await,
            Self::SmallWrites => remote::store::writes(settings, out).await,
            Self::Bucket => remote::bucket::measure(settings, out).await,
            Self::GatewayMemory => remote::memory::measure(settings, out).await,
            Self::Bazel => remote::bazel::genrules(settings, out).await,
        }
    }
}

pub(crate) async fn run(settings: &Settings) -> Result<()> {
    if settings.scenarios().iter().any(|scenario| scenario.is_remote()) {
        remote::program(settings)?;
    }
    for folder in [&settings.data, &settings.out] {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
    }
    // Or each run, and each thread of bare spawns, would pay for the files that others deleted.
    headrace_cas::store::spread_subfolders(&settings.data);
    let compares = settings.scenarios().iter().any(|scenario| scenario.has_peers());
    let systems = if compares { settings.systems() } else { &[System::Headrace] };
    let mut report = Report::new(settings, systems)?;
    for scenario in settings.scenarios() {
        let name = name(&scenario);
        let measured = scenario.measure(settings, &mut report.recorder(&name)).await;
        // What is done so far survives a later failure.
        report.write(&settings.out)?;
        measured.with_context(|| format!("the scenario `{name}` failed"))?;
    }
    report.print()
}

/// Enqueues a backlog of jobs that the generator does not make.
async fn enqueue_all(client: &Client, jobs: impl Iterator<Item = JobSpec>) -> Result<()> {
    const BATCH_JOBS: usize = 10_000;
    let mut jobs = jobs.peekable();
    while jobs.peek().is_some() {
        client.enqueue_batch(jobs.by_ref().take(BATCH_JOBS).collect()).await?;
    }
    Ok(())
}

/// What a piece of work cost, in microseconds for each job.
struct Cost {
    server_cpu_us: f64,
    generator_cpu_us: f64,
    wall_us: f64,
}

async fn cost<T, E>(
    server: &Server,
    jobs: u64,
    work: impl Future<Output = Result<T, E>>,
) -> Result<(T, Cost)>
where
    anyhow::Error: From<E>,
{
    let cpu =
        || -> Result<_> { Ok([server.cpu_time()?, crate::process::cpu_time(std::process::id())?]) };
    let (before, started) = (cpu()?, std::time::Instant::now());
    let value = work.await?;
    let (elapsed, after) = (started.elapsed(), cpu()?);
    let each_us = |total: std::time::Duration| total.as_secs_f64() * 1e6 / jobs as f64;
    let [server_cpu_us, generator_cpu_us] =
        [0, 1].map(|side| each_us(after[side].saturating_sub(before[side])));
    Ok((value, Cost { server_cpu_us, generator_cpu_us, wall_us: each_us(elapsed) }))
}

impl Cost {
    fn record(&self, case: &str, subject: &str, out: &mut Recorder<'_>) {
        let figures = [
            ("server_cpu_us", self.server_cpu_us),
            ("generator_cpu_us", self.generator_cpu_us),
            ("wall_us", self.wall_us),
        ];
        out.add(case, subject, &figures);
    }
}
