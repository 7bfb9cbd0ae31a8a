//! The check that each job completes exactly once.

use crate::{Error, Result};

/// Which jobs have been enqueued, and which of them have completed.
#[derive(Debug, Default)]
pub struct Tally {
    completed: Vec<bool>,
    completions: u64,
}

impl Tally {
    /// Notes that `jobs` more are being enqueued, and returns the first one's serial number.
    pub fn issue(&mut self, jobs: u64) -> u64 {
        let first = self.completed.len();
        self.completed.resize(first + jobs as usize, false);
        first as u64
    }

    /// Notes a completion, which must be the first of a job that was enqueued.
    pub fn complete(&mut self, serial: u64) -> Result<()> {
        let fault = match self.completed.get_mut(serial as usize) {
            None => "was never enqueued",
            Some(true) => "completed twice",
            Some(completed) => {
                *completed = true;
                self.completions += 1;
                return Ok(());
            }
        };
        Err(Error::Inconsistent(format!("job {serial} {fault}")))
    }

    /// Jobs that have completed.
    pub fn completed(&self) -> u64 {
        self.completions
    }

    /// Jobs that have not.
    pub fn unfinished(&self) -> u64 {
        self.completed.len() as u64 - self.completions
    }

    /// Compares with the server's own counts.
    pub fn check(&self, unfinished: u64, completed: u64) -> Result<()> {
        if (unfinished, completed) == (self.unfinished(), self.completed()) {
            return Ok(());
        }
        Err(Error::Inconsistent(format!(
            "the server counts {unfinished} unfinished and {completed} completed jobs, \
             not {} and {}",
            self.unfinished(),
            self.completed()
        )))
    }
}
