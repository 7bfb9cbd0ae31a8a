//! Arrivals at a fixed rate, whatever the server does.

use std::num::NonZeroU32;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use crate::{Error, Result};

/// Lets jobs start on a fixed timetable. Turns that nobody takes pile up.
#[derive(Debug)]
pub struct Pacer {
    timetable: Timetable,
    turns: Arc<Semaphore>,
}

#[derive(Clone, Copy, Debug)]
struct Timetable {
    start: Instant,
    jobs_per_second: NonZeroU32,
}

impl Timetable {
    fn due(self, index: u64) -> Instant {
        self.start + Duration::from_secs(index) / self.jobs_per_second.get()
    }

    fn release(self, jobs: u64, turns: &Weak<Semaphore>) {
        let mut released = 0;
        while released < jobs {
            std::thread::sleep(self.due(released).saturating_duration_since(Instant::now()));
            let now = Instant::now();
            let due = (released..jobs).take_while(|&index| self.due(index) <= now).count();
            let Some(turns) = turns.upgrade() else { return };
            turns.add_permits(due);
            released += due as u64;
        }
    }
}

impl Pacer {
    /// Starts the timetable now. It runs on a thread, because Tokio's timer would add up to a
    /// millisecond to each latency.
    pub fn start(jobs: u64, jobs_per_second: NonZeroU32) -> Result<Self> {
        let timetable = Timetable { start: Instant::now(), jobs_per_second };
        let turns = Arc::new(Semaphore::new(0));
        let weak = Arc::downgrade(&turns);
        std::thread::Builder::new()
            .spawn(move || timetable.release(jobs, &weak))
            .map_err(|error| Error::Aborted(format!("cannot start the pacer: {error}")))?;
        Ok(Self { timetable, turns })
    }

    /// Waits until one more job is due.
    pub async fn turn(&self) {
        self.turns(1).await;
    }

    /// Waits until so many more jobs are due.
    pub(crate) async fn turns(&self, jobs: u32) {
        if let Ok(turns) = self.turns.acquire_many(jobs).await {
            turns.forget();
        }
    }

    /// When the job with this index is due.
    pub fn due(&self, index: u64) -> Instant {
        self.timetable.due(index)
    }
}
