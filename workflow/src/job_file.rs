//! Jobs as JSON objects, whose keys are the names of the flags of `headrace enqueue`.

use base64::prelude::{BASE64_STANDARD, Engine};
use headrace_wire::limits::MAX_BATCH_JOBS;
use headrace_wire::{JobSpec, Properties, properties_from_table};
use serde::Deserialize;
use serde_path_to_error::Segment;

use crate::source::{FileError, SourceFile};
use crate::spelling::{PathStep, UnknownName};
use crate::values::{
    Attempts, CollapseWhen, HumanDuration, HumanDurations, Payload, Priority, Time, one_or_many,
};

/// Why a job file gives no batch.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum JobFileError {
    /// A line is not a valid job.
    #[error(transparent)]
    BadJob(FileError),
    /// The file has more jobs than one batch may hold.
    #[error(transparent)]
    TooManyJobs(FileError),
}

/// Why a JSON object is not a valid job.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct JobError {
    cause: String,
    /// What a job file's error says instead, if a key seems misspelled.
    suggestion: Option<String>,
}

impl JobError {
    fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), suggestion: None }
    }
}

/// Reads a file that has one job a line, each as [`parse_job`] does.
pub fn parse(source: &SourceFile, defaults: &JobSpec) -> Result<Vec<JobSpec>, JobFileError> {
    let mut jobs = Vec::new();
    for (line, number) in source.text().lines().map(str::trim).zip(1..) {
        if line.is_empty() {
            continue;
        }
        if jobs.len() == MAX_BATCH_JOBS {
            let cause = format!("a batch is at most {MAX_BATCH_JOBS} jobs; split the file");
            return Err(JobFileError::TooManyJobs(source.error(number, cause)));
        }
        let job =
            parse_job(line, defaults).map_err(|error| error.suggestion.unwrap_or(error.cause));
        jobs.push(job.map_err(|cause| JobFileError::BadJob(source.error(number, cause)))?);
    }
    Ok(jobs)
}

/// Reads and validates one job. A single value replaces that of `defaults`, and a list adds to it.
pub fn parse_job(json: &str, defaults: &JobSpec) -> Result<JobSpec, JobError> {
    let job = parse_fields(json)?.apply_to(defaults.clone()).map_err(JobError::new)?;
    job.validate().map_err(|refusal| JobError::new(refusal.message))?;
    Ok(job)
}

fn parse_fields(json: &str) -> Result<JobFields, JobError> {
    if !(json.starts_with('{') && json.ends_with('}')) {
        return Err(JobError::new("each line must be one whole JSON object"));
    }
    let mut input = serde_json::Deserializer::from_str(json);
    let placed = |error: &serde_json::Error| error.to_string().replace(" at line 1 ", " at ");
    let fields = serde_path_to_error::deserialize(&mut input).map_err(|error| {
        let (path, cause) = (error.path(), placed(error.inner()));
        match path.iter().next() {
            Some(Segment::Map { key }) if error.inner().is_data() => {
                match UnknownName::find::<JobFields>(&[PathStep::Key(key)]) {
                    Some(unknown) => JobError { cause, suggestion: unknown.suggestion() },
                    None => JobError::new(format!("`{path}`: {cause}")),
                }
            }
            _ => JobError::new(cause),
        }
    })?;
    input.end().map_err(|error| JobError::new(placed(&error)))?;
    Ok(fields)
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct JobFields {
    id: Option<String>,
    payload: Option<Payload>,
    #[serde(alias = "payload-base64")]
    payload_base64: Option<String>,
    unique: Option<String>,
    attempts: Option<Attempts>,

    queue: Option<String>,
    priority: Option<Priority>,
    group: Option<String>,
    #[serde(alias = "property", deserialize_with = "properties_from_table")]
    properties: Properties,
    #[serde(alias = "attr", deserialize_with = "properties_from_table")]
    attrs: Properties,
    kind: Option<String>,
    affinity: Option<String>,
    #[serde(alias = "size-key")]
    size_key: Option<String>,

    delay: Option<HumanDuration>,
    deadline: Option<HumanDuration>,
    #[serde(alias = "run-window", deserialize_with = "one_or_many")]
    run_window: Vec<String>,
    #[serde(alias = "freeze-window", deserialize_with = "one_or_many")]
    freeze_window: Vec<String>,
    zone: Option<String>,
    #[serde(alias = "unwatched-grace")]
    unwatched_grace: Option<HumanDuration>,
    #[serde(alias = "unmatched-grace")]
    unmatched_grace: Option<HumanDuration>,

    #[serde(deserialize_with = "one_or_many")]
    after: Vec<String>,
    #[serde(alias = "after-resolved", deserialize_with = "one_or_many")]
    after_resolved: Vec<String>,
    #[serde(alias = "cancel-with-dependency")]
    cancel_with_dependency: Option<bool>,
    set: Option<String>,
    lock: Option<String>,
    #[serde(alias = "share-lock")]
    share_lock: Option<bool>,
    #[serde(alias = "blocked-by", deserialize_with = "one_or_many")]
    blocked_by: Vec<String>,
    collapse: Option<CollapseWhen>,

    #[serde(alias = "limit", deserialize_with = "one_or_many")]
    limits: Vec<String>,
    #[serde(alias = "rate", deserialize_with = "one_or_many")]
    rates: Vec<String>,
    fifo: Option<String>,
    #[serde(alias = "run-at")]
    run_at: Option<Time>,
    timeout: Option<HumanDuration>,
    #[serde(deserialize_with = "one_or_many")]
    backoff: Vec<String>,
}

impl JobFields {
    fn apply_to(self, mut job: JobSpec) -> Result<JobSpec, String> {
        fn replace<T>(field: &mut T, value: Option<T>) {
            if let Some(value) = value {
                *field = value;
            }
        }
        fn merge(field: &mut Properties, added: Properties) {
            *field = field.iter().chain(added.iter()).collect();
        }
        let payload = match (self.payload, self.payload_base64) {
            (_, Some(encoded)) => Some(
                BASE64_STANDARD.decode(encoded).map_err(|e| format!("bad base64 payload: {e}"))?,
            ),
            (text, None) => text.map(|Payload(text)| text.into_bytes()),
        };
        let duration = |span: Option<HumanDuration>| span.map(|span| span.0);
        replace(&mut job.id, self.id);
        replace(&mut job.payload, payload.map(Into::into));
        replace(&mut job.unique, self.unique);
        replace(&mut job.attempts, self.attempts.map(|attempts| attempts.0));
        replace(&mut job.queue, self.queue);
        replace(&mut job.priority, self.priority.map(|priority| priority.0));
        replace(&mut job.group, self.group);
        merge(&mut job.properties, self.properties);
        merge(&mut job.attrs, self.attrs);
        replace(&mut job.kind, self.kind);
        replace(&mut job.affinity, self.affinity);
        replace(&mut job.size_key, self.size_key);
        replace(&mut job.delay, duration(self.delay));
        job.deadline = duration(self.deadline).or(job.deadline);
        job.windows.run.extend(self.run_window);
        job.windows.freeze.extend(self.freeze_window);
        replace(&mut job.windows.zone, self.zone);
        job.unwatched_grace = duration(self.unwatched_grace).or(job.unwatched_grace);
        job.unmatched_grace = duration(self.unmatched_grace).or(job.unmatched_grace);
        job.after.extend(self.after);
        job.after_resolved.extend(self.after_resolved);
        replace(&mut job.cancel_with_dependency, self.cancel_with_dependency);
        replace(&mut job.set, self.set);
        replace(&mut job.lock, self.lock);
        replace(&mut job.share_lock, self.share_lock);
        job.blocked_by.extend(self.blocked_by);
        replace(&mut job.collapse, self.collapse.map(|when| when.0));
        for limit in self.limits {
            job.limits.push(limit.parse().map_err(|cause| format!("`limit`: {cause}"))?);
        }
        for rate in self.rates {
            job.rates.push(rate.parse().map_err(|cause| format!("`rate`: {cause}"))?);
        }
        replace(&mut job.fifo, self.fifo);
        replace(&mut job.run_at_ms, self.run_at.map(|time| time.0));
        replace(&mut job.timeout, duration(self.timeout));
        if !self.backoff.is_empty() {
            let waits = self.backoff.join(",").parse::<HumanDurations>();
            job.backoff = waits.map_err(|cause| format!("`backoff`: {cause}"))?.0;
        }
        Ok(job)
    }
}
