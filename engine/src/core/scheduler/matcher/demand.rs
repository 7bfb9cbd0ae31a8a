//! Cores, memory and counted resources: what a job holds and what a worker has.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use headrace_wire::{Properties, Refusal, Size, WorkerSpec};

use crate::core::collections::Bound;

const RESOURCE_PREFIX: &str = "resource:";
const MILLIS_PER_CORE: u64 = 1000;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Resource {
    /// In thousandths of a core.
    Cpu,
    /// In bytes.
    Memory,
    Counted(Arc<str>),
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

/// An amount of each resource, in order. A worker is not limited in one that it leaves out.
#[derive(Clone, Debug, Default)]
pub(crate) struct Amounts(Box<[(Resource, u64)]>);

impl Amounts {
    #[inline]
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&Resource, u64)> {
        self.0.iter().map(|(resource, amount)| (resource, *amount))
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn get(&self, resource: &Resource) -> Option<u64> {
        Some(self.0[self.0.binary_search_by(|(own, _)| own.cmp(resource)).ok()?].1)
    }
}

/// The amounts that jobs mostly differ in: CPU, memory, and one counted resource. An index of them
/// lets a claim pass many jobs that have no room in one step.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Footprint(pub(super) [u64; 3]);

impl Bound for Footprint {
    const CHUNK: usize = 128;
    const HIGHEST: Self = Self([u64::MAX; 3]);

    #[inline]
    fn lowest(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at].min(other.0[at])))
    }

    #[inline]
    fn is_within(self, limit: Self) -> bool {
        (0..3).fold(true, |within, at| within & (self.0[at] <= limit.0[at]))
    }
}

fn number(key: &str, value: &str) -> Result<u64, Refusal> {
    value.parse().map_err(|_| {
        let unit = if key.ends_with("mem") { "bytes" } else { "cores" };
        Refusal::invalid(format!("property {key}={value:?} is not a whole number of {unit}"))
    })
}

/// The highest value of any of `keys`.
fn highest(properties: &Properties, keys: &[&str]) -> Result<Option<u64>, Refusal> {
    let mut given = properties.iter().filter(|(key, _)| keys.contains(key));
    given.try_fold(None, |highest, (key, value)| Ok(highest.max(Some(number(key, value)?))))
}

pub(super) fn capacity(worker: &WorkerSpec) -> Result<Amounts, Refusal> {
    let counted = worker
        .resources
        .iter()
        .map(|(name, &total)| (Resource::Counted(name.as_str().into()), total));
    let cpu = highest(&worker.properties, &["cores"])?.map(|n| n.saturating_mul(MILLIS_PER_CORE));
    let memory = highest(&worker.properties, &["max-mem"])?;
    let sized = [(Resource::Cpu, cpu), (Resource::Memory, memory)];
    let stated = sized.into_iter().filter_map(|(key, total)| Some((key, total?)));
    Ok(Amounts(stated.chain(counted).collect()))
}

/// What a job holds on its worker while it runs.
#[derive(Clone, Debug, Default)]
pub(crate) struct Demand(pub(crate) Amounts);

impl Demand {
    /// Refuses the properties that [`Self::of`] would.
    #[inline]
    pub(crate) fn check<'a>(
        properties: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> Result<(), Refusal> {
        properties
            .filter(|(key, _)| matches!(*key, "cores" | "min-cores" | "min-mem" | "max-mem"))
            .try_for_each(|(key, value)| number(key, value).map(drop))
    }

    /// What the properties state wins over what was `learned`.
    pub(crate) fn of(properties: &Properties, learned: Size) -> Result<Self, Refusal> {
        let cores = highest(properties, &["cores", "min-cores"])?;
        let limit = highest(properties, &["max-mem"])?;
        let mut amounts = BTreeMap::from([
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
        Ok(Self(Amounts(amounts.into_iter().filter(|(_, amount)| *amount > 0).collect())))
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
