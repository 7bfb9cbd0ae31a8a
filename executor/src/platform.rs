//! What an executor offers: what it detects of its machine, and what it is told.

use std::env::consts::{ARCH, OS};
use std::fs;
use std::num::NonZero;

use headrace_client::{Properties, WorkerSpec};

use crate::{Config, sandbox};

pub(crate) const WRAPPER_KEY: &str = "process-wrapper";
pub(crate) const MEMORY_KEY: &str = "max-mem";
/// The properties that say whether an action needs the network, with the values that say it does
/// and those that say it does not. The second is how BuildBuddy's users put it.
const NETWORK_KEYS: [(&str, &[&str], &[&str]); 2] =
    [("network", &["on"], &["off"]), ("dockerNetwork", &["standard", "bridge"], &["off"])];

pub(crate) fn slots(config: &Config) -> u32 {
    config.slots.unwrap_or_else(cores)
}

pub(crate) fn wants_network(properties: &Properties) -> bool {
    NETWORK_KEYS.iter().any(|(key, on, _)| properties.values(key).any(|value| on.contains(&value)))
}

pub(crate) fn describe(config: &Config, tag: &str) -> WorkerSpec {
    let mut properties = config.properties.clone();
    for (key, value) in detect(config).iter() {
        if config.properties.get(key).is_none() {
            properties.insert(key, value);
        }
    }
    let host = || format!("{}-{tag}", rustix::system::uname().nodename().to_string_lossy());
    let mut spec = WorkerSpec::default();
    spec.name = config.name.clone().unwrap_or_else(host);
    spec.queues = config.queues.clone();
    spec.selector = config.selector.clone();
    spec.properties = properties;
    spec.resources = config.resources.clone();
    spec.allow_unmatched = config.allow_unmatched;
    spec.kind = headrace_cas::job::KIND.into();
    spec
}

fn detect(config: &Config) -> Properties {
    // The REAPI lexicon's name, then Go's.
    let (isa, arch) = match ARCH {
        "x86_64" => ("x86-64", "amd64"),
        "aarch64" => ("arm-a64", "arm64"),
        other => (other, other),
    };
    let mut found: Properties =
        [("OSFamily", OS), ("ISA", isa), ("Arch", arch), ("Arch", ARCH)].into_iter().collect();
    found.insert("cores", cores().to_string());
    if let Some(bytes) = memory_bytes() {
        found.insert(MEMORY_KEY, bytes.to_string());
    }
    for name in config.process_wrappers.keys() {
        found.insert(WRAPPER_KEY, name);
    }
    for (key, on, off) in NETWORK_KEYS {
        for value in off.iter().chain(on.iter().filter(|_| config.allow_network)) {
            found.insert(key, *value);
        }
    }
    found
}

/// Honours the CPU affinity and a cgroup's quota.
fn cores() -> u32 {
    std::thread::available_parallelism().map_or(1, NonZero::get) as u32
}

fn memory_bytes() -> Option<u64> {
    let table = fs::read_to_string("/proc/meminfo").ok()?;
    let installed = sandbox::field(&table, "MemTotal:")? * 1024;
    Some(installed.min(sandbox::memory_limit_bytes().unwrap_or(u64::MAX)))
}
