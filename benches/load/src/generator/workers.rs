//! The cycle with the client's own [`Worker`] in place of the generator's claims and completions.

use std::sync::Arc;
use std::time::Instant;

use headrace_client::{Bytes, Job, Worker};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{Generator, LOST_JOB_TIMEOUT, touched};
use crate::{Error, HeadraceConnection, Result, Summary};

/// The serial numbers that the handlers have seen, or the first fault in a job.
type Handled = watch::Sender<Result<Vec<u64>>>;

impl Generator<HeadraceConnection> {
    /// Takes `jobs` jobs through the cycle. The tasks only enqueue. Beside them each connection has
    /// a worker with as many slots as it has tasks, whose handler only checks its job. Latency is
    /// that of an enqueue.
    pub async fn run_on_workers(&mut self, jobs: u64) -> Result<Summary> {
        let handled = Handled::new(Ok(touched(jobs as usize)));
        let (mut workers, started) = (JoinSet::new(), Instant::now());
        for connection in &self.connections {
            let slots = self.pipeline as u32;
            workers.spawn(work(Arc::clone(connection), slots, handled.clone(), jobs));
        }
        let mut run = self.phases(jobs);
        run.enqueue().await?;
        let progress = || handled.borrow().as_ref().map_or(0, Vec::len);
        loop {
            let before = progress();
            match timeout(LOST_JOB_TIMEOUT, workers.join_next()).await {
                Ok(Some(ended)) => ended.map_err(|error| Error::Aborted(error.to_string()))??,
                Ok(None) => break,
                Err(_) if progress() > before => {}
                Err(_) => return Err(Error::Inconsistent("a job reached no worker".into())),
            }
        }
        // A worker ends only once the engine has answered its reports.
        run.elapsed = started.elapsed();
        run.finish_with(&handled.send_replace(Ok(Vec::new()))?)
    }
}

async fn work(
    connection: Arc<HeadraceConnection>,
    slots: u32,
    handled: Handled,
    jobs: u64,
) -> Result<()> {
    let is_over =
        move |seen: &Result<Vec<u64>>| !matches!(seen, Ok(all) if (all.len() as u64) < jobs);
    let mut news = handled.subscribe();
    let worker = Worker::new(connection.client().clone(), connection.worker()).slots(slots);
    let handler = move |job: Job| {
        let checked = connection.check_job(&job);
        handled.send_if_modified(|seen| {
            match (&mut *seen, checked) {
                (Ok(serials), Ok(serial)) => serials.push(serial),
                (Ok(_), Err(fault)) => *seen = Err(fault),
                (Err(_), _) => {}
            }
            is_over(seen)
        });
        std::future::ready(Ok(Bytes::new()))
    };
    Ok(worker.run(handler, async { drop(news.wait_for(is_over).await) }).await?)
}
