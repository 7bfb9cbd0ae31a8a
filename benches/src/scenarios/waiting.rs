//! Many idle workers on three nodes: what they cost the leader, and how soon all have work from
//! its successor.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use headrace_client::{Claim, Client, JobSpec, Options, WorkerSpec};
use rustix::process::{Resource, getrlimit};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::process::{Process, allow_open_files};
use crate::report::Recorder;
use crate::settings::Settings;
use crate::system::{Durability, Server, System};

const QUEUE: &str = "farm";
const READY: &str = "all are connected";
/// The farm whose requests are made, by fewer workers that wait less long.
const FARM_WORKERS: u32 = 100_000;
/// As that of the client's `Worker`.
const CLAIM_WAIT: Duration = Duration::from_secs(20);
/// One address has about 28,000 ports from which to reach another.
const MAX_OPEN_FILES: u64 = 26_000;
/// A worker has a connection to each node, so one process could hold only a third of them.
const PROCESSES: u64 = 4;
const BATCH_JOBS: u64 = 1000;
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(120);

pub(super) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let files = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX).min(MAX_OPEN_FILES);
    allow_open_files(files)?;
    let each = settings.size((files - files / 20) / PROCESSES);
    let workers = each * PROCESSES;
    let short_wait = CLAIM_WAIT * u32::try_from(workers)? / FARM_WORKERS;
    for _ in 0..settings.runs {
        for (case, wait, failure, closes) in [
            ("claims of 20 s", CLAIM_WAIT / settings.shrink, "leader killed", true),
            ("the claims of 100,000 workers", short_wait, "leader frozen", false),
        ] {
            let mut server = System::HeadraceCluster.start(settings, Durability::Synced).await?;
            let client = server.options().connect().await?;
            let logs = tempfile::tempdir_in(&settings.data)?;
            let _farm = start_farm(&client, each, wait, logs.path()).await?;
            // Until the standby connections are open, and the first, shorter claims are over.
            sleep(wait + settings.duration(2)).await;

            let leader = usize::from(client.cluster().await?.node);
            let (before, started) = (cpu_times(&mut server)?, Instant::now());
            sleep(settings.duration(20)).await;
            let (after, elapsed) = (cpu_times(&mut server)?, started.elapsed());
            let cores =
                |node: usize| after[node].saturating_sub(before[node]).div_duration_f64(elapsed);
            ensure!(usize::from(client.cluster().await?.node) == leader, "the leader changed");
            let process = server.processes_mut().nth(leader).context("no such node")?;
            let figures = [
                ("leader_cores", cores(leader)),
                ("follower_cores", cores((leader + 1) % 3)),
                ("leader_mib", process.resident_bytes()? as f64 / f64::from(1 << 20)),
                ("workers", workers as f64),
            ];
            out.add(case, "headrace-cluster", &figures);

            let started = Instant::now();
            if closes {
                process.kill()
            } else {
                process.freeze()?
            }
            let first_write = give_each_a_job(&client, workers, started).await?;
            let seconds = started.elapsed().as_secs_f64();
            let next = usize::from(client.cluster().await?.node);
            let process = server.processes_mut().nth(next).context("no such node")?;
            let cpu = process.cpu_time()?.saturating_sub(after[next]);
            let figures = [
                ("seconds", seconds),
                ("first_write_seconds", first_write.as_secs_f64()),
                ("cpu_us_per_worker", cpu.as_secs_f64() * 1e6 / workers as f64),
            ];
            out.add(failure, "headrace-cluster", &figures);
        }
    }
    Ok(())
}

fn cpu_times(server: &mut Server) -> Result<Vec<Duration>> {
    server.processes_mut().map(|process| process.cpu_time()).collect()
}

async fn start_farm(
    client: &Client,
    each: u64,
    wait: Duration,
    logs: &Path,
) -> Result<Vec<Process>> {
    let cluster = client.cluster().await?;
    let address = &cluster.leader().context("there is no leader")?.address;
    let mut processes = Vec::new();
    for number in 0..PROCESSES {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["wait", address, &each.to_string(), &wait.as_millis().to_string()]);
        let log = logs.join(number.to_string());
        let mut process = Process::start(&mut command, address.parse()?, log.clone()).await?;
        let is_ready = async || std::fs::read_to_string(&log).is_ok_and(|it| it.contains(READY));
        process.wait_until("connect its workers", is_ready).await?;
        processes.push(process);
    }
    Ok(processes)
}

/// Returns once every worker has its job, with the time until the first jobs were accepted.
async fn give_each_a_job(client: &Client, workers: u64, started: Instant) -> Result<Duration> {
    let mut first_write = None;
    for first in (0..workers).step_by(BATCH_JOBS as usize) {
        let jobs = (first..workers).take(BATCH_JOBS as usize);
        client.enqueue_batch(jobs.map(|_| JobSpec::default().queue(QUEUE)).collect()).await?;
        first_write.get_or_insert(started.elapsed());
    }
    while client.stats().await?.iter().map(|queue| queue.running).sum::<u64>() < workers {
        ensure!(started.elapsed() < FAILOVER_TIMEOUT, "not every worker has come back");
        sleep(Duration::from_millis(5)).await;
    }
    first_write.context("there are no workers")
}

/// Workers that each wait for one job, and then keep it.
#[derive(Args)]
pub(crate) struct Waiters {
    address: String,
    count: u64,
    wait_ms: u64,
}

impl Waiters {
    /// Returns only if a worker fails.
    pub(crate) async fn run(self) -> Result<()> {
        let mut workers = JoinSet::new();
        for _ in 0..self.count {
            let client = Options::new(&self.address).connect().await?;
            workers.spawn(wait_for_a_job(client, Duration::from_millis(self.wait_ms)));
        }
        println!("{READY}");
        workers.join_next().await.context("there are no workers")??
    }
}

async fn wait_for_a_job(client: Client, wait: Duration) -> Result<()> {
    let worker = WorkerSpec::default().name(client.new_job_id()).queue(QUEUE);
    // Claims that end evenly are the worst case for the leader.
    let mut claim =
        Claim::default().worker(worker).ttl(FAILOVER_TIMEOUT).wait(wait.mul_f64(fastrand::f64()));
    while client.claim(&claim).await?.is_empty() {
        claim.wait = wait;
    }
    std::future::pending().await
}
