//! Workers: what they offer, and what the registry knows of them.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Properties;
use crate::record::record;

record! {
    /// Who a worker is and what it can run.
    pub struct WorkerSpec {
        /// Leases under one name share its cores, memory and resources. A job's `Worker` property
        /// matches it. When empty, the engine names the worker after its session.
        pub name: String,
        /// The queues to take from. With none and no selector, every queue whose required
        /// properties the worker offers.
        pub queues: Vec<String>,
        /// What it offers. `cores` and `max-mem` state its size; a value of `*` matches any.
        pub properties: Properties,
        /// Totals of the counted resources that jobs ask for as `resource:NAME`.
        pub resources: BTreeMap<String, u64>,
        /// Take jobs with properties that this worker does not mention.
        pub allow_unmatched: bool,
        /// A query in the language of routes: take only what it matches.
        pub selector: String,
        /// The [kind](field@crate::JobSpec::kind) of job that it runs.
        pub kind: String,
    }

    /// How much of one resource a worker's leases hold.
    pub struct ResourceUse {
        /// `cpu` (1000 is one core), `memory` (bytes), or `resource:NAME`.
        pub name: String,
        /// What the worker has.
        pub total: u64,
        /// What no lease holds.
        pub free: u64,
    }

    /// A worker in the registry.
    pub struct WorkerInfo {
        /// What it last said of itself. Only its name, once a listing has 16 MiB of these.
        pub spec: WorkerSpec,
        /// Its live leases.
        pub running: u64,
        /// Its claims that wait for a job.
        pub waiting_claims: u64,
        /// Its cores, memory and counted resources.
        pub resources: Vec<ResourceUse>,
        /// Time since its last claim, renewal or heartbeat.
        pub silent_for: Duration,
        /// It is handed no job.
        pub quarantined: bool,
    }
}

impl WorkerSpec {
    /// Adds one of the [`queues`](field@Self::queues).
    #[must_use]
    pub fn queue(mut self, queue: impl Into<String>) -> Self {
        self.queues.push(queue.into());
        self
    }

    /// Adds one of the [`properties`](field@Self::properties).
    #[must_use]
    pub fn property(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.properties.insert(key, value);
        self
    }

    /// Sets the total of one of the [`resources`](field@Self::resources).
    #[must_use]
    pub fn resource(mut self, name: impl Into<String>, total: u64) -> Self {
        self.resources.insert(name.into(), total);
        self
    }
}
