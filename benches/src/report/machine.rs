//! The hardware behind a run's figures.

use std::fs::read_to_string;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(super) struct Machine {
    cpu: String,
    cores: usize,
    memory: String,
    kernel: String,
    /// Of the data folder. On `tmpfs` a sync does nothing.
    filesystem: String,
    /// Over the minute before the run. Well above zero, other work has disturbed it.
    load_average: String,
}

impl Machine {
    pub(super) fn describe(data: &Path) -> Result<Self> {
        let field = |file: &str, key: &str| -> Result<String> {
            let text = read_to_string(file).context("the benchmarks need Linux's /proc")?;
            let value = text.lines().find_map(|line| line.strip_prefix(key)?.split_once(':'));
            Ok(value.map_or("unknown", |(_, value)| value.trim()).to_owned())
        };
        let (cpu, memory) =
            (field("/proc/cpuinfo", "model name")?, field("/proc/meminfo", "MemTotal")?);
        let (data, mounts) = (data.canonicalize()?, read_to_string("/proc/self/mounts")?);
        let mount = mounts
            .lines()
            .filter_map(|line| line.split_once(' ')?.1.split_once(' '))
            .filter(|(folder, _)| data.starts_with(folder))
            .max_by_key(|(folder, _)| folder.len());
        let first_word = |text: &str| text.split_whitespace().next().unwrap_or_default().to_owned();
        Ok(Self {
            cpu,
            cores: std::thread::available_parallelism()?.get(),
            memory,
            kernel: first_word(&read_to_string("/proc/sys/kernel/osrelease")?),
            filesystem: first_word(mount.map_or("unknown", |(_, rest)| rest)),
            load_average: format!("{:.2}", crate::process::load_average()?),
        })
    }
}

impl std::fmt::Display for Machine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { cpu, cores, memory, kernel, filesystem, load_average } = self;
        write!(f, "{cpu}, {cores} cores, {memory}, Linux {kernel}, {filesystem}, ")?;
        write!(f, "load average {load_average} at the start")
    }
}

/// The time of all cores since the boot, and how much of it a hypervisor gave to others.
#[derive(Clone, Copy)]
pub(super) struct Ticks {
    total: u64,
    stolen: u64,
}

impl Ticks {
    pub(super) fn now() -> Self {
        let text = read_to_string("/proc/stat").unwrap_or_default();
        // User, nice, system, idle, iowait, irq, softirq and steal.
        let fields = text.split_whitespace().skip(1).take(8).filter_map(|it| it.parse().ok());
        let fields: Vec<u64> = fields.collect();
        Self { total: fields.iter().sum(), stolen: fields.get(7).copied().unwrap_or(0) }
    }

    /// `None` if too little time has passed to tell.
    pub(super) fn stolen_percent_since(self, earlier: Self) -> Option<f64> {
        let total = self.total.checked_sub(earlier.total).filter(|&total| total >= 10)?;
        Some(100.0 * self.stolen.saturating_sub(earlier.stolen) as f64 / total as f64)
    }
}
