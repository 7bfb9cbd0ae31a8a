//! What a run measures, and at what size.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};

use crate::scenarios::Scenario;
use crate::system::System;

pub(crate) const PAYLOAD_BYTES: usize = 256;

#[derive(Args)]
pub(crate) struct Settings {
    /// What to measure [default: all, but remote execution only with --headrace].
    #[arg(long = "only", value_name = "SCENARIO", value_delimiter = ',')]
    scenarios: Vec<Scenario>,
    /// Which servers to compare [default: all].
    #[arg(long, value_name = "SYSTEM", value_delimiter = ',')]
    systems: Vec<System>,
    /// Runs behind each median.
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    pub(crate) runs: u32,
    /// Divide sizes and durations by this, to try the scenarios quickly.
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=1000))]
    pub(crate) shrink: u32,
    /// Where the servers keep their data: a folder on the disk to be measured.
    #[arg(long, value_name = "DIR", default_value = "target/bench/data")]
    pub(crate) data: PathBuf,
    /// Where results.json and the charts go.
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    pub(crate) out: PathBuf,
    /// Measure this `headrace` binary, not the engine that is built into this program.
    #[arg(long, value_name = "FILE")]
    pub(crate) headrace: Option<PathBuf>,
    /// An earlier `headrace` binary, with which `small-writes` compares.
    #[arg(long, value_name = "FILE")]
    pub(crate) baseline: Option<PathBuf>,
    /// Settings that your Bazel needs, such as local copies of its rules.
    #[arg(long, value_name = "FILE")]
    pub(crate) bazelrc: Option<PathBuf>,
}

impl Settings {
    pub(crate) fn scenarios(&self) -> Vec<Scenario> {
        let skips_remote = self.scenarios.is_empty() && self.headrace.is_none();
        let all = all_if_empty(&self.scenarios).iter().copied();
        all.filter(|scenario| !(skips_remote && scenario.is_remote())).collect()
    }

    pub(crate) fn systems(&self) -> &[System] {
        all_if_empty(&self.systems)
    }

    pub(crate) fn size(&self, full: u64) -> u64 {
        full.div_ceil(self.shrink.into())
    }

    pub(crate) fn duration(&self, full_seconds: u64) -> Duration {
        Duration::from_secs(full_seconds) / self.shrink
    }
}

fn all_if_empty<T: ValueEnum>(chosen: &[T]) -> &[T] {
    if chosen.is_empty() { T::value_variants() } else { chosen }
}

/// A value's name on the command line and in the results.
pub(crate) fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}
