//! How a job's reserved attributes change the matching of its properties.

use headrace_wire::{Properties, Refusal, Size, WorkerSpec, matching};

use super::keep::accepts;

/// See [`headrace_wire::matching`] for the meaning of each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Terms {
    optional: Vec<String>,
    offered: Vec<String>,
    sized_by: Vec<String>,
    pub(crate) needs: Properties,
    avoids: Properties,
    pub(crate) size: Size,
}

impl Terms {
    /// Whether an attribute may be one of the terms.
    #[inline]
    pub(crate) fn may_read(key: &str) -> bool {
        key.starts_with("headrace.") && key != matching::TENANT
    }

    pub(crate) fn of(attrs: &Properties) -> Result<Self, Refusal> {
        let malformed = |key, value: &str, form| {
            Refusal::invalid(format!("attribute {key}={value:.80} is not {form}"))
        };
        let amount = |key| match attrs.get(key) {
            Some(value) => {
                value.parse::<u64>().map_err(|_| malformed(key, value, "a whole number"))
            }
            None => Ok(0),
        };
        let pairs = |key| -> Result<Properties, Refusal> {
            attrs
                .values(key)
                .map(|pair| pair.split_once('=').ok_or_else(|| malformed(key, pair, "KEY=VALUE")))
                .collect()
        };
        Ok(Self {
            optional: attrs.values(matching::OPTIONAL).map(Into::into).collect(),
            offered: attrs.values(matching::OFFERED).map(Into::into).collect(),
            sized_by: attrs.values(matching::SIZED_BY).map(Into::into).collect(),
            needs: pairs(matching::NEEDS)?,
            avoids: pairs(matching::AVOIDS)?,
            size: Size::default()
                .cpu_millis(amount(matching::CPU_MILLIS)?)
                .memory_bytes(amount(matching::MEMORY_BYTES)?),
        })
    }

    /// What the job states, and else what was learned.
    pub(super) fn size_or(&self, learned: Size) -> Size {
        let either = |stated: u64, learned| if stated > 0 { stated } else { learned };
        Size::default()
            .cpu_millis(either(self.size.cpu_millis, learned.cpu_millis))
            .memory_bytes(either(self.size.memory_bytes, learned.memory_bytes))
    }

    /// Whether one property of the job lets `worker` take it.
    pub(crate) fn accepts(&self, worker: &WorkerSpec, key: &str, value: &str) -> bool {
        let is_in = |keys: &[String]| keys.iter().any(|listed| listed == key);
        let mentioned = || worker.properties.get(key).is_some();
        if is_in(&self.offered) {
            mentioned() && accepts(worker, key, value)
        } else {
            (is_in(&self.optional) && (value.is_empty() || !mentioned()))
                || accepts(worker, key, value)
        }
    }

    /// Whether the worker is large enough. Too few cores only slow a job down, so they never rule
    /// one out. Nor does memory, if the worker's own settings say that it takes such jobs.
    pub(crate) fn has_memory(&self, worker: &WorkerSpec) -> bool {
        self.size.memory_bytes == 0
            || accepts(worker, "min-mem", &self.size.memory_bytes.to_string())
            || worker.allow_unmatched
            || self.sized_by.iter().any(|key| worker.properties.get(key).is_some())
    }

    /// Whether the worker offers something that rules it out.
    pub(crate) fn avoid(&self, worker: &WorkerSpec) -> bool {
        self.avoids.iter().any(|(key, value)| worker.properties.contains(key, value))
    }

    /// Whether `worker` may take a job with these terms and properties.
    pub(super) fn admit(&self, worker: &WorkerSpec, properties: &Properties) -> bool {
        properties.iter().all(|(key, value)| self.accepts(worker, key, value))
            && self.needs.iter().all(|(key, value)| worker.properties.contains(key, value))
            && !self.avoid(worker)
            && self.has_memory(worker)
            && kept_for(worker, properties).is_none()
    }
}

/// A property that an exclusive worker is kept for, and that the job lacks.
pub(crate) fn kept_for<'a>(worker: &'a WorkerSpec, properties: &Properties) -> Option<&'a str> {
    let lacks = |key: &&str| properties.values(key).all(str::is_empty);
    worker.properties.values(matching::EXCLUSIVE).find(lacks)
}
