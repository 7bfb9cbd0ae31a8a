//! A job's definition, which has the same names as flags and as keys in a job file.

use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use headrace_engine::policy::properties_from_table;
use headrace_wire::{Collapse, JobSpec, Properties};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::input::values::{Attempts, Priority, Span, deserialize_as_flag, one_or_many, pair};

const PLACEMENT: &str = "Placement";
const TIME: &str = "Time";
const GRAPH: &str = "Dependencies and locks";

#[derive(Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct JobFields {
    /// The job's id; sending the same job again changes nothing [default: generated]
    #[arg(long, conflicts_with = "file")]
    id: Option<String>,
    /// Text for the worker
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, value_parser = Payload::from_flag)]
    payload: Option<Payload>,
    /// The payload's exact bytes, in base64
    #[arg(long, value_name = "BASE64", conflicts_with = "payload")]
    #[serde(alias = "payload-base64")]
    payload_base64: Option<String>,
    /// Merge into the unfinished job with this key, if there is one
    #[arg(long, value_name = "KEY")]
    unique: Option<String>,
    /// Runs that lease expiry and retried failures may spend [default: 5]
    #[arg(long, value_name = "N")]
    attempts: Option<Attempts>,

    /// The queue [default: chosen by the engine's rules]
    #[arg(long, value_name = "Q", help_heading = PLACEMENT)]
    queue: Option<String>,
    /// Lower runs first: a number, or highest (-3), very-high, high, medium (0), low, very-low, lowest (3)
    #[arg(long, value_name = "N", allow_negative_numbers = true, help_heading = PLACEMENT)]
    priority: Option<Priority>,
    /// Groups take turns at the workers
    #[arg(long, value_name = "G", help_heading = PLACEMENT)]
    group: Option<String>,
    /// Something that the worker must offer; repeatable
    #[arg(long = "property", value_name = "K=V", value_parser = pair, help_heading = PLACEMENT)]
    #[serde(alias = "property", deserialize_with = "pairs")]
    properties: Vec<(String, String)>,
    /// Something that routes and selectors match on; repeatable
    #[arg(long = "attr", value_name = "K=V", value_parser = pair, help_heading = PLACEMENT)]
    #[serde(alias = "attr", deserialize_with = "pairs")]
    attrs: Vec<(String, String)>,
    /// The payload's format; only a worker of the same kind gets the job
    #[arg(long, help_heading = PLACEMENT)]
    kind: Option<String>,
    /// Prefer the worker that last completed a job with this key
    #[arg(long, value_name = "KEY", help_heading = PLACEMENT)]
    affinity: Option<String>,
    /// Reserve the memory and CPU that the last job with this key used
    #[arg(long, value_name = "KEY", help_heading = PLACEMENT)]
    #[serde(alias = "size-key")]
    size_key: Option<String>,

    /// Wait this long before the job may run
    #[arg(long, value_name = "D", help_heading = TIME)]
    delay: Option<Span>,
    /// Expire the job if it has not finished this long from now
    #[arg(long, value_name = "D", help_heading = TIME)]
    deadline: Option<Span>,
    /// Start only in minutes that match this cron pattern; repeatable
    #[arg(long, value_name = "CRON", help_heading = TIME)]
    #[serde(alias = "run-window", deserialize_with = "one_or_many")]
    run_window: Vec<String>,
    /// Never start in minutes that match this cron pattern; repeatable
    #[arg(long, value_name = "CRON", help_heading = TIME)]
    #[serde(alias = "freeze-window", deserialize_with = "one_or_many")]
    freeze_window: Vec<String>,
    /// The IANA time zone of cron patterns [default: UTC]
    #[arg(long, help_heading = TIME)]
    pub(super) zone: Option<String>,
    /// Cancel the job once nobody has watched it for this long
    #[arg(long, value_name = "D", help_heading = TIME)]
    #[serde(alias = "unwatched-grace")]
    unwatched_grace: Option<Span>,
    /// Fail the job once no live worker could have taken it for this long
    #[arg(long, value_name = "D", help_heading = TIME)]
    #[serde(alias = "unmatched-grace")]
    unmatched_grace: Option<Span>,

    /// Wait until this job completes; repeatable
    #[arg(long, value_name = "ID", help_heading = GRAPH)]
    #[serde(deserialize_with = "one_or_many")]
    after: Vec<String>,
    /// Wait until this job ends in any way; repeatable
    #[arg(long, value_name = "ID", help_heading = GRAPH)]
    #[serde(alias = "after-resolved", deserialize_with = "one_or_many")]
    after_resolved: Vec<String>,
    /// End with an --after job that does not complete, rather than wait for its rerun
    #[arg(long, num_args = 0, default_missing_value = "true", help_heading = GRAPH)]
    #[serde(alias = "cancel-with-dependency")]
    cancel_with_dependency: Option<bool>,
    /// The job set to join
    #[arg(long, value_name = "NAME", help_heading = GRAPH)]
    set: Option<String>,
    /// Hold this key while running; one job holds a key at a time
    #[arg(long, value_name = "KEY", help_heading = GRAPH)]
    lock: Option<String>,
    /// Hold the lock as one unit with the jobs of the same set and lock
    #[arg(long, num_args = 0, default_missing_value = "true", help_heading = GRAPH)]
    #[serde(alias = "share-lock")]
    share_lock: Option<bool>,
    /// Do not start while a job holds this key; repeatable
    #[arg(long, value_name = "KEY", help_heading = GRAPH)]
    #[serde(alias = "blocked-by", deserialize_with = "one_or_many")]
    blocked_by: Vec<String>,
    /// Replace older unstarted jobs of the lock: now, or with =when-triggered once dependencies are met
    #[arg(long, value_name = "WHEN", help_heading = GRAPH)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "on-enqueue")]
    collapse: Option<CollapseWhen>,
}

impl JobFields {
    /// Lays these fields over `job`: a single value replaces its own, and a list adds to it.
    pub(super) fn over(self, mut job: JobSpec) -> Result<JobSpec, String> {
        fn replace<T>(field: &mut T, value: Option<T>) {
            if let Some(value) = value {
                *field = value;
            }
        }
        fn merge(field: &mut Properties, pairs: Vec<(String, String)>) {
            let own = field.iter().map(|(key, value)| (key.to_owned(), value.to_owned()));
            *field = own.chain(pairs).collect();
        }
        let payload = match (self.payload, self.payload_base64) {
            (_, Some(encoded)) => Some(
                BASE64_STANDARD.decode(encoded).map_err(|e| format!("bad base64 payload: {e}"))?,
            ),
            (text, None) => text.map(|Payload(text)| text.into_bytes()),
        };
        let duration = |span: Option<Span>| span.map(|span| span.0);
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
        Ok(job)
    }
}

/// In a job file, a string gives its text, and any other JSON value is kept as written.
#[derive(Clone)]
pub(crate) struct Payload(pub(crate) String);

impl Payload {
    fn from_flag(text: &str) -> Result<Self, std::convert::Infallible> {
        Ok(Self(text.into()))
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let json = <&RawValue>::deserialize(input)?.get();
        if !json.starts_with('"') {
            return Ok(Self(json.into()));
        }
        let not_text = |_| D::Error::custom("the payload is not Unicode; use `payload_base64`");
        serde_json::from_str(json).map(Self).map_err(not_text)
    }
}

#[derive(Clone, Copy)]
struct CollapseWhen(Collapse);

impl FromStr for CollapseWhen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "false" => Ok(Self(Collapse::Never)),
            "true" | "on-enqueue" => Ok(Self(Collapse::OnEnqueue)),
            "when-triggered" => Ok(Self(Collapse::WhenTriggered)),
            _ => Err("collapse is true, false, on-enqueue or when-triggered"),
        }
    }
}

deserialize_as_flag!(CollapseWhen);

fn pairs<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<(String, String)>, D::Error> {
    let table = properties_from_table(input)?;
    Ok(table.iter().map(|(key, value)| (key.into(), value.into())).collect())
}
