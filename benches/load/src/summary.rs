//! The figures of one run.

use std::time::Duration;

/// The rate and the latencies of one run. Percentiles are exact, to the microsecond.
#[derive(Clone, Debug)]
pub struct Summary {
    /// Jobs that went through the whole cycle.
    pub jobs: u64,
    /// How long that took.
    pub elapsed: Duration,
    sorted_us: Vec<u32>,
}

impl Summary {
    /// Summarizes latencies in microseconds.
    pub fn new(jobs: u64, elapsed: Duration, mut latencies_us: Vec<u32>) -> Self {
        latencies_us.sort_unstable();
        Self { jobs, elapsed, sorted_us: latencies_us }
    }

    /// Whole cycles a second.
    pub fn jobs_per_second(&self) -> f64 {
        self.jobs as f64 / self.elapsed.as_secs_f64().max(f64::EPSILON)
    }

    /// The least latency that this share of the samples stayed within; 1.0 gives the longest.
    pub fn latency_ms(&self, quantile: f64) -> f64 {
        let rank = (quantile * self.sorted_us.len() as f64).ceil() as usize;
        self.sorted_us.get(rank.saturating_sub(1)).map_or(0.0, |&us| f64::from(us) / 1000.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let latencies_us = (1..=200).rev().map(|ms| ms * 1000).collect();
        let summary = Summary::new(50, Duration::from_secs(2), latencies_us);
        assert_eq!([0.5, 0.99, 1.0].map(|share| summary.latency_ms(share)), [100.0, 198.0, 200.0]);
        assert_eq!(summary.jobs_per_second(), 25.0);
    }
}
