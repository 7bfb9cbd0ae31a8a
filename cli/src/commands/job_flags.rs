//! A job's definition as flags. Each has the name of a key in a job file.

use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use headrace_wire::{Collapse, JobSpec, Limit, Properties, Rate, Windows};
use headrace_workflow::values::{
    Attempts, CollapseWhen, HumanDuration, HumanDurations, Priority, Time,
};

use crate::error::{CliError, CliResult};
use crate::input::pair;

const PLACEMENT: &str = "Placement";
const TIME: &str = "Time";
const FLOW: &str = "Flow control";
const GRAPH: &str = "Dependencies and locks";

#[derive(Args)]
pub(super) struct JobFlags {
    /// The job's id; sending the same job again changes nothing [default: generated]
    #[arg(long, conflicts_with = "file")]
    id: Option<String>,
    /// Text for the worker
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    payload: Option<String>,
    /// The payload's exact bytes, in base64
    #[arg(long, value_name = "BASE64", conflicts_with = "payload")]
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
    properties: Vec<(String, String)>,
    /// Something that routes and selectors match on; repeatable
    #[arg(long = "attr", value_name = "K=V", value_parser = pair, help_heading = PLACEMENT)]
    attrs: Vec<(String, String)>,
    /// The payload's format; only a worker of the same kind gets the job
    #[arg(long, help_heading = PLACEMENT)]
    kind: Option<String>,
    /// Prefer the worker that last completed a job with this key
    #[arg(long, value_name = "KEY", help_heading = PLACEMENT)]
    affinity: Option<String>,
    /// Reserve the memory and CPU that the last job with this key used
    #[arg(long, value_name = "KEY", help_heading = PLACEMENT)]
    size_key: Option<String>,

    /// Wait this long before the job may run
    #[arg(long, value_name = "D", help_heading = TIME)]
    delay: Option<HumanDuration>,
    /// Wait until this time, in RFC 3339
    #[arg(long, value_name = "TIME", help_heading = TIME)]
    run_at: Option<Time>,
    /// End each attempt that runs this long, whatever its renewals
    #[arg(long, value_name = "D", help_heading = TIME)]
    timeout: Option<HumanDuration>,
    /// The waits before retries; the last repeats [default: doubles from 1s to 5m]
    #[arg(long, value_name = "D,...", help_heading = TIME)]
    backoff: Option<HumanDurations>,
    /// Expire the job if it has not finished this long from now
    #[arg(long, value_name = "D", help_heading = TIME)]
    deadline: Option<HumanDuration>,
    /// Start only in minutes that match this cron pattern; repeatable
    #[arg(long, value_name = "CRON", help_heading = TIME)]
    run_window: Vec<String>,
    /// Never start in minutes that match this cron pattern; repeatable
    #[arg(long, value_name = "CRON", help_heading = TIME)]
    freeze_window: Vec<String>,
    /// The IANA time zone of cron patterns [default: UTC]
    #[arg(long, help_heading = TIME)]
    pub(super) zone: Option<String>,
    /// Cancel the job once nobody has watched it for this long
    #[arg(long, value_name = "D", help_heading = TIME)]
    unwatched_grace: Option<HumanDuration>,
    /// Fail the job once no live worker could have taken it for this long
    #[arg(long, value_name = "D", help_heading = TIME)]
    unmatched_grace: Option<HumanDuration>,

    /// Start only while fewer than N running jobs have this key; repeatable
    #[arg(long = "limit", value_name = "KEY=N", help_heading = FLOW)]
    limits: Vec<Limit>,
    /// At most N jobs with this key start in any span of D; repeatable
    #[arg(long = "rate", value_name = "KEY=N/D", help_heading = FLOW)]
    rates: Vec<Rate>,
    /// Jobs with this key run one at a time in order of arrival, through retries too
    #[arg(long, value_name = "KEY", help_heading = FLOW)]
    fifo: Option<String>,

    /// Wait until this job completes; repeatable
    #[arg(long, value_name = "ID", help_heading = GRAPH)]
    after: Vec<String>,
    /// Wait until this job ends in any way; repeatable
    #[arg(long, value_name = "ID", help_heading = GRAPH)]
    after_resolved: Vec<String>,
    /// End with an --after job that does not complete, rather than wait for its rerun
    #[arg(long, help_heading = GRAPH)]
    cancel_with_dependency: bool,
    /// The job set to join
    #[arg(long, value_name = "NAME", help_heading = GRAPH)]
    set: Option<String>,
    /// Hold this key while running; one job holds a key at a time
    #[arg(long, value_name = "KEY", help_heading = GRAPH)]
    lock: Option<String>,
    /// Hold the lock as one unit with the jobs of the same set and lock
    #[arg(long, help_heading = GRAPH)]
    share_lock: bool,
    /// Do not start while a job holds this key; repeatable
    #[arg(long, value_name = "KEY", help_heading = GRAPH)]
    blocked_by: Vec<String>,
    /// Replace older unstarted jobs of the lock: now, or with =when-triggered once dependencies are met
    #[arg(long, value_name = "WHEN", help_heading = GRAPH)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "on-enqueue")]
    collapse: Option<CollapseWhen>,
}

impl JobFlags {
    /// The job is not validated, because it may be only the defaults for a file's jobs.
    pub(super) fn job(self) -> CliResult<JobSpec> {
        let payload = match self.payload_base64 {
            Some(encoded) => (BASE64_STANDARD.decode(encoded))
                .map_err(|cause| CliError::new(format!("bad base64 payload: {cause}")))?,
            None => self.payload.unwrap_or_default().into_bytes(),
        };
        let duration = |flag: Option<HumanDuration>| flag.map(|flag| flag.0);
        let windows = Windows::default().run(self.run_window).freeze(self.freeze_window);
        Ok(JobSpec::default()
            .id(self.id.unwrap_or_default())
            .payload(payload)
            .unique(self.unique.unwrap_or_default())
            .attempts(self.attempts.map_or(0, |attempts| attempts.0))
            .queue(self.queue.unwrap_or_default())
            .priority(self.priority.map_or(0, |priority| priority.0))
            .group(self.group.unwrap_or_default())
            .properties(Properties::from_iter(self.properties))
            .attrs(Properties::from_iter(self.attrs))
            .kind(self.kind.unwrap_or_default())
            .affinity(self.affinity.unwrap_or_default())
            .size_key(self.size_key.unwrap_or_default())
            .delay(duration(self.delay).unwrap_or_default())
            .deadline(duration(self.deadline))
            .windows(windows.zone(self.zone.unwrap_or_default()))
            .unwatched_grace(duration(self.unwatched_grace))
            .unmatched_grace(duration(self.unmatched_grace))
            .run_at_ms(self.run_at.map_or(0, |time| time.0))
            .timeout(duration(self.timeout).unwrap_or_default())
            .backoff(self.backoff.map_or_else(Vec::new, |waits| waits.0))
            .limits(self.limits)
            .rates(self.rates)
            .fifo(self.fifo.unwrap_or_default())
            .after(self.after)
            .after_resolved(self.after_resolved)
            .cancel_with_dependency(self.cancel_with_dependency)
            .set(self.set.unwrap_or_default())
            .lock(self.lock.unwrap_or_default())
            .share_lock(self.share_lock)
            .blocked_by(self.blocked_by)
            .collapse(self.collapse.map_or(Collapse::Never, |when| when.0)))
    }
}

#[cfg(test)]
mod tests {
    use clap::{Arg, Args, Command, FromArgMatches};
    use headrace_workflow::job_file::parse_job;
    use serde_json::json;

    use super::{JobFlags, JobSpec};

    #[test]
    fn each_flag_gives_the_same_job_as_its_key_in_a_file() {
        let flags = JobFlags::augment_args(Command::new("enqueue"));
        let command = flags.clone().arg(Arg::new("file").long("file"));
        let parse = |words: &[&str]| {
            let matches = command.clone().get_matches_from([&["enqueue"], words].concat());
            JobFlags::from_arg_matches(&matches).unwrap().job().unwrap()
        };
        assert_eq!(parse(&[]), JobSpec::default());
        for flag in flags.get_arguments() {
            let name = flag.get_long().unwrap();
            let (text, value) = match flag.get_value_names().map(|names| names[0].as_str()) {
                _ if !flag.get_action().takes_values() => ("", json!(true)),
                Some("N") => ("=7", json!(7)),
                Some("D") => ("=7s", json!("7s")),
                Some("K=V") => ("=k=v", json!({"k": "v"})),
                Some("D,...") => ("=1s,2m", json!(["1s", "2m"])),
                Some("KEY=N") => ("=k=7", json!("k=7")),
                Some("KEY=N/D") => ("=k=7/s", json!(["k=7/1s"])),
                Some("TIME") => ("=2030-01-01T01:00:00+01:00", json!("2030-01-01T00:00:00Z")),
                Some("WHEN") => ("=when-triggered", json!("when-triggered")),
                _ => ("=text", json!("text")),
            };
            // Some fields are valid only for a job that has a lock and a set.
            let needed = ["lock", "set"].into_iter().filter(|&needed| needed != name);
            let needed: Vec<_> = needed.map(|needed| format!("--{needed}=x")).collect();
            let needed: Vec<_> = needed.iter().map(String::as_str).collect();
            let from_file = parse_job(&json!({name: value}).to_string(), &parse(&needed));
            let from_flag = parse(&[&needed[..], &[&format!("--{name}{text}")]].concat());
            assert_ne!(from_flag, parse(&needed), "--{name} changes nothing");
            assert_eq!(from_file, Ok(from_flag), "--{name}");
        }
    }
}
