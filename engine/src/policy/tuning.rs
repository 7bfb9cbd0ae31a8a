//! The engine's time and size settings.

use bytesize::ByteSize;
use headrace_wire::limits::MAX_DURATION;
use serde::Deserialize;

use super::PolicyError;

/// Settings that change how long the engine waits and how much it keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tuning {
    /// How long a finished job is kept.
    pub retention_ms: u64,
    /// How many finished jobs are kept.
    pub retention_jobs: u64,
    /// Past this much state, enqueues are refused.
    pub max_memory_bytes: u64,
    /// The wait before a job's first retry.
    pub backoff_base_ms: u64,
    /// The longest wait before a retry.
    pub backoff_max_ms: u64,
    /// How long smaller jobs may pass one that is too big for what is free.
    pub starvation_ms: u64,
    /// How long a job waits for the worker that it prefers.
    pub affinity_wait_ms: u64,
    /// How long a silent worker stays in the registry.
    pub worker_timeout_ms: u64,
    /// Most requests that wait at once. A client may have only as many as it leaves free.
    pub max_waiters: u64,
    /// The feature level does not rise past this, which keeps the way back to an older release open.
    pub max_feature_level: u32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            retention_ms: 24 * 3_600_000,
            retention_jobs: 100_000,
            max_memory_bytes: 8 << 30,
            backoff_base_ms: 1000,
            backoff_max_ms: 5 * 60_000,
            starvation_ms: 10_000,
            affinity_wait_ms: 2000,
            worker_timeout_ms: 30_000,
            max_waiters: 400_000,
            max_feature_level: u32::MAX,
        }
    }
}

/// The `[engine]` table: [`Tuning`] with units written out, and extra query attributes.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EngineConfig {
    pub(super) attributes: Vec<String>,
    retention: Option<String>,
    retention_jobs: Option<u64>,
    max_memory: Option<ByteSize>,
    backoff_base: Option<String>,
    backoff_max: Option<String>,
    starvation: Option<String>,
    affinity_wait: Option<String>,
    worker_timeout: Option<String>,
    max_waiters: Option<u64>,
    max_feature_level: Option<u32>,
}

impl EngineConfig {
    pub(super) fn tuning(&self) -> Result<Tuning, PolicyError> {
        let error = |key, cause: &str| PolicyError::new("engine", None, key, cause);
        let mut tuning = Tuning::default();
        for (key, text, ms) in [
            ("retention", &self.retention, &mut tuning.retention_ms),
            ("backoff_base", &self.backoff_base, &mut tuning.backoff_base_ms),
            ("backoff_max", &self.backoff_max, &mut tuning.backoff_max_ms),
            ("starvation", &self.starvation, &mut tuning.starvation_ms),
            ("affinity_wait", &self.affinity_wait, &mut tuning.affinity_wait_ms),
            ("worker_timeout", &self.worker_timeout, &mut tuning.worker_timeout_ms),
        ] {
            let Some(text) = text else { continue };
            match humantime::parse_duration(text) {
                Ok(duration) if duration <= MAX_DURATION => *ms = duration.as_millis() as u64,
                Ok(_) => return Err(error(key, "is over the limit of ten years")),
                Err(_) => return Err(error(key, "write a duration such as 500ms, 30s, 5m or 24h")),
            }
        }
        tuning.retention_jobs = self.retention_jobs.unwrap_or(tuning.retention_jobs);
        tuning.max_memory_bytes = self.max_memory.map_or(tuning.max_memory_bytes, |size| size.0);
        tuning.max_waiters = self.max_waiters.unwrap_or(tuning.max_waiters);
        tuning.max_feature_level = self.max_feature_level.unwrap_or(tuning.max_feature_level);
        for (key, value) in [
            ("max_feature_level", tuning.max_feature_level.into()),
            ("max_memory", tuning.max_memory_bytes),
            ("max_waiters", tuning.max_waiters),
            ("worker_timeout", tuning.worker_timeout_ms),
        ] {
            if value == 0 {
                return Err(error(key, "must be more than zero"));
            }
        }
        if tuning.backoff_base_ms > tuning.backoff_max_ms {
            match self.backoff_base {
                Some(_) => return Err(error("backoff_base", "is longer than `backoff_max`")),
                None => tuning.backoff_base_ms = tuning.backoff_max_ms,
            }
        }
        Ok(tuning)
    }
}
