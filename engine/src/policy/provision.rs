//! A provisioned queue: which jobs it takes, and which workers serve it.

use std::collections::BTreeSet;
use std::fmt;

use headrace_wire::Properties;

use super::{PairList, QueueConfig};

const ANY: &str = "*";

#[derive(Debug)]
pub(super) struct Provision {
    pub(super) name: String,
    pub(super) max_depth: Option<u64>,
    pub(super) attrs: Properties,
    required: Properties,
    /// Keys that a job may have with any value, or not at all.
    optional: BTreeSet<String>,
    allow_unmatched: bool,
}

/// The property pair that keeps a job out of a queue.
pub(super) enum Mismatch<'a> {
    Missing(&'a str, &'a str),
    Unmatched(&'a str, &'a str),
}

impl Provision {
    pub(super) fn new(config: QueueConfig) -> Self {
        let takes_all = config.properties.get(ANY).is_some();
        let pairs = || config.properties.iter().filter(|_| !takes_all);
        let optional: BTreeSet<String> =
            pairs().filter(|&(_, value)| value == ANY).map(|(key, _)| key.into()).collect();
        Self {
            required: pairs().filter(|(key, _)| !optional.contains(*key)).collect(),
            optional,
            allow_unmatched: config.allow_unmatched || takes_all,
            name: config.name,
            max_depth: config.max_depth,
            attrs: config.attrs,
        }
    }

    /// `None` if the queue takes a job with these properties.
    pub(super) fn mismatch<'a>(&'a self, job: impl PairList<'a>) -> Option<Mismatch<'a>> {
        if let Some((key, value)) = self.required.iter().find(|(k, v)| !job.contains(k, v)) {
            return Some(Mismatch::Missing(key, value));
        }
        if self.allow_unmatched {
            return None;
        }
        let listed = |key, value| self.optional.contains(key) || self.required.contains(key, value);
        job.pairs()
            .find(|&(k, v)| !listed(k, v))
            .map(|(key, value)| Mismatch::Unmatched(key, value))
    }

    /// Whether this queue takes every job that `later` takes.
    pub(super) fn covers(&self, later: &Self) -> bool {
        let takes_extras = !later.allow_unmatched && later.optional.is_subset(&self.optional);
        self.mismatch(&later.required).is_none() && (self.allow_unmatched || takes_extras)
    }

    pub(super) fn is_served_by(&self, worker: &Properties) -> bool {
        let number = |key| worker.get(key).and_then(|value| value.parse::<u64>().ok());
        self.required.iter().all(|(key, value)| {
            let fits = |size: u64| value.parse().is_ok_and(|wanted: u64| wanted <= size);
            match key {
                _ if worker.contains(key, value) || worker.contains(key, ANY) => true,
                // A worker states sizes under other keys than jobs ask for them.
                "cores" | "min-cores" => number("cores").is_some_and(fits),
                "min-mem" | "max-mem" => number("max-mem").is_none_or(fits),
                // These are not among a worker's properties; its claim checks them for each job.
                "max-cores" => true,
                "Worker" => worker.get(key).is_none(),
                _ => key.starts_with("resource:"),
            }
        })
    }
}

impl fmt::Display for Mismatch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing(key, value) => write!(f, "requires {key}={value}"),
            Self::Unmatched(key, value) => {
                write!(f, "does not list {key}={value:.80}, and allow_unmatched is off")
            }
        }
    }
}
