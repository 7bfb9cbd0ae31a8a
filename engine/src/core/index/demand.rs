//! Cores, memory and counted resources: what a job holds and what a worker has.

use std::collections::BTreeMap;
use std::fmt;

use headrace_wire::{Properties, Refusal, Size, WorkerSpec};

const RESOURCE_PREFIX: &str = "resource:";
const MILLIS_PER_CORE: u64 = 1000;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resource {
    /// In thousandths of a core.
    Cpu,
    /// In bytes.
    Memory,
    Counted(String),
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cpu => f.write_str("cpu"),
            Self::Memory => f.write_str("memory"),
            Self::Counted(name) => write!(f, "{RESOURCE_PREFIX}{name}"),
        }
    }
}

impl Resource {
    /// An amount of this resource in words.
    pub(crate) fn describe(&self, amount: u64) -> String {
        let scaled = |unit: u64| (amount as f64 / unit as f64 * 100.0).round() / 100.0;
        match self {
            Self::Cpu if amount == MILLIS_PER_CORE => "1 core".into(),
            Self::Cpu => format!("{} cores", scaled(MILLIS_PER_CORE)),
            Self::Memory => {
                let units =
                    [("GiB", 1 << 30), ("GB", 1_000_000_000), ("MiB", 1 << 20), ("bytes", 1)];
                let exact = units[..2].iter().find(|(_, unit)| amount.is_multiple_of(*unit));
                let (name, unit) =
                    exact.or(units.iter().find(|(_, unit)| amount >= *unit)).unwrap_or(&units[3]);
                format!("{} {name} of memory", scaled(*unit))
            }
            Self::Counted(_) => format!("{amount} of {self}"),
        }
    }
}

/// The counted resource that a property asks for. The plural is how Bazel and BuildBuddy put it.
pub(super) fn counted(key: &str) -> Option<&str> {
    key.strip_prefix(RESOURCE_PREFIX).or_else(|| key.strip_prefix("resources:"))
}

/// An amount of each resource. A worker is not limited in one that it leaves out.
pub(crate) type Amounts = BTreeMap<Resource, u64>;

/// The highest value of any of `keys`.
fn highest(properties: &Properties, keys: &[&str]) -> Result<Option<u64>, Refusal> {
    let mut highest = None;
    for (key, value) in properties.iter().filter(|(key, _)| keys.contains(key)) {
        let number = value.parse::<u64>().map_err(|_| {
            let unit = if key.ends_with("mem") { "bytes" } else { "cores" };
            Refusal::invalid(format!("property {key}={value:?} is not a whole number of {unit}"))
        })?;
        highest = highest.max(Some(number));
    }
    Ok(highest)
}

pub(super) fn capacity(worker: &WorkerSpec) -> Result<Amounts, Refusal> {
    let counted =
        worker.resources.iter().map(|(name, &total)| (Resource::Counted(name.clone()), total));
    let cpu = highest(&worker.properties, &["cores"])?.map(|n| n.saturating_mul(MILLIS_PER_CORE));
    let memory = highest(&worker.properties, &["max-mem"])?;
    let sized = [(Resource::Cpu, cpu), (Resource::Memory, memory)];
    Ok(sized.into_iter().filter_map(|(key, total)| Some((key, total?))).chain(counted).collect())
}

/// What a job holds on its worker while it runs.
#[derive(Clone, Debug, Default)]
pub(crate) struct Demand(pub(crate) Amounts);

impl Demand {
    /// What the properties state wins over what was `learned`.
    pub(crate) fn of(properties: &Properties, learned: Size) -> Result<Self, Refusal> {
        let cores = highest(properties, &["cores", "min-cores"])?;
        let limit = highest(properties, &["max-mem"])?;
        let mut amounts = Amounts::from([
            (
                Resource::Cpu,
                cores.map_or(learned.cpu_millis, |n| n.saturating_mul(MILLIS_PER_CORE)),
            ),
            (
                Resource::Memory,
                highest(properties, &["min-mem"])?.or(limit).unwrap_or(learned.memory_bytes),
            ),
        ]);
        // As in Buildfarm, a bare `X` also takes the resource X, on a worker that has one.
        for (key, value) in properties.iter() {
            let name = counted(key).unwrap_or(key);
            let amount = amounts.entry(Resource::Counted(name.into())).or_default();
            *amount = amount.saturating_add(value.parse().unwrap_or(1));
        }
        amounts.retain(|_, amount| *amount > 0);
        Ok(Self(amounts))
    }

    /// A counted resource of which the worker's whole stock is too little.
    pub(super) fn exceeds(&self, capacity: &Amounts) -> bool {
        self.0.iter().any(|(resource, amount)| {
            matches!(resource, Resource::Counted(_))
                && capacity.get(resource).is_some_and(|total| amount > total)
        })
    }

    /// Rounds a measurement up to one of a few sizes, so that shapes stay few.
    pub(crate) fn bucket(used: Size) -> Size {
        let round = |amount: u64, least: u64| match amount {
            0 => 0,
            _ => least * amount.min(1 << 60).div_ceil(least).next_power_of_two(),
        };
        // A run that kept one core busy often measures a little over it.
        let cpu_millis = used.cpu_millis - used.cpu_millis / 10;
        Size::default()
            .memory_bytes(round(used.memory_bytes, 32 << 20))
            .cpu_millis(round(cpu_millis, MILLIS_PER_CORE / 4))
    }
}
