//! What load is put on a server, and the one generator that makes it for every system.

use anyhow::Result;
use headrace_load::{Generator, HeadraceConnection, JobKind, Mode, Summary};

use crate::peers::Peer;

/// Connections, and requests in flight on each.
#[derive(Clone, Copy)]
pub(crate) struct Shape(pub(crate) usize, pub(crate) usize);

impl Shape {
    pub(crate) const PIPELINED: Self = Self(16, 64);
}

#[derive(Clone, Copy)]
pub(crate) struct Workload {
    pub(crate) shape: Shape,
    /// Jobs in each request.
    pub(crate) batch: usize,
    /// Only Headrace has other jobs than plain ones.
    pub(crate) job: JobKind,
    /// Headrace's `Worker` claims and completes the jobs, as they are enqueued.
    pub(crate) on_workers: bool,
}

impl From<Shape> for Workload {
    fn from(shape: Shape) -> Self {
        Self { shape, batch: 1, job: JobKind::Plain, on_workers: false }
    }
}

impl Workload {
    pub(crate) fn jobs_in_flight(self) -> u64 {
        (self.shape.0 * self.shape.1 * self.batch) as u64
    }
}

/// A generator, and a spare handle on one of its connections.
pub(crate) enum Load {
    Headrace {
        generator: Generator<HeadraceConnection>,
        spare: Box<HeadraceConnection>,
        on_workers: bool,
    },
    Peer(Generator<Peer>, Peer),
}

impl Load {
    pub(crate) async fn preload(&mut self, jobs: u64) -> Result<()> {
        match self {
            Self::Headrace { generator, .. } => generator.preload(jobs).await?,
            Self::Peer(generator, _) => generator.preload(jobs).await?,
        }
        Ok(())
    }

    pub(crate) async fn work_off(&mut self) -> Result<()> {
        match self {
            Self::Headrace { generator, .. } => generator.work_off().await?,
            Self::Peer(generator, _) => generator.work_off().await?,
        }
        Ok(())
    }

    pub(crate) async fn run(&mut self, mode: Mode, jobs: u64) -> Result<Summary> {
        Ok(match self {
            Self::Headrace { generator, on_workers: true, .. } => {
                generator.run_on_workers(jobs).await?
            }
            Self::Headrace { generator, .. } => generator.run(mode, jobs).await?,
            Self::Peer(generator, _) => generator.run(mode, jobs).await?,
        })
    }

    /// Compares the generator's tally with the server's own counts.
    pub(crate) async fn check(&self) -> Result<()> {
        match self {
            Self::Headrace { generator, spare, .. } => spare.check(generator.tally()).await?,
            Self::Peer(generator, spare) => spare.check(generator.tally()).await?,
        }
        Ok(())
    }
}
