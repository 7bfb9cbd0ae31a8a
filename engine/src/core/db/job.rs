//! A job as the database stores it.

use std::fmt;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use compact_str::CompactString;
use headrace_wire::limits::{DEFAULT_ATTEMPTS, MAX_NAME_BYTES};
use headrace_wire::{AttemptEnd, JobSpec, Outcome, Size, State, sparse_serde};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::runs::Runs;
use crate::core::collections::{prefetch, prefetch_all};

/// A job's place in the database. It is reused once the job is forgotten.
pub(crate) type Slot = u32;

pub(crate) static NO_RULES: LazyLock<JobSpec> = LazyLock::new(JobSpec::default);
static NO_PROGRESS: LazyLock<Progress> = LazyLock::new(Progress::default);

/// A job's id and payload in one allocation: the id's length, the id, the payload.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct IdAndPayload(Option<Arc<[u8]>>);

impl IdAndPayload {
    /// `id` must be a checked name.
    pub(crate) fn new(id: &str, payload: &[u8]) -> Self {
        let mut bytes = Arc::new_uninit_slice(1 + id.len() + payload.len());
        let place = Arc::get_mut(&mut bytes).expect("it is new");
        place[0].write(id.len().try_into().expect("a name is at most 255 bytes"));
        place[1..=id.len()].write_copy_of_slice(id.as_bytes());
        place[1 + id.len()..].write_copy_of_slice(payload);
        // SAFETY: the three writes cover it.
        Self(Some(unsafe { bytes.assume_init() }))
    }

    fn bytes(&self) -> &[u8] {
        self.0.as_deref().unwrap_or(&[0])
    }

    pub(crate) fn id_bytes(&self) -> &[u8] {
        let bytes = self.bytes();
        &bytes[1..1 + usize::from(bytes[0])]
    }

    pub(crate) fn id(&self) -> &str {
        // SAFETY: a body is made only from a `&str` that fits its length byte, or by a decoder that
        // checks the id.
        unsafe { str::from_utf8_unchecked(self.id_bytes()) }
    }

    pub(crate) fn payload(&self) -> &[u8] {
        let bytes = self.bytes();
        &bytes[1 + usize::from(bytes[0])..]
    }
}

impl fmt::Debug for IdAndPayload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} with {} payload bytes", self.id(), self.payload().len())
    }
}

impl Serialize for IdAndPayload {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bytes(self.bytes())
    }
}

impl<'de> Deserialize<'de> for IdAndPayload {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let bytes = <&[u8]>::deserialize(input)?;
        let id = bytes.split_first().and_then(|(&len, rest)| rest.get(..usize::from(len)));
        match id.map(str::from_utf8) {
            Some(Ok(_)) => Ok(Self(Some(bytes.into()))),
            _ => Err(D::Error::custom("a job's id is malformed")),
        }
    }
}

/// The size of this struct is most of what a pending job costs, so all that is rare is boxed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Job {
    pub(crate) body: IdAndPayload,
    /// The position at which the job arrived, or was last rerun.
    pub(crate) seq: u64,
    pub(crate) created_ms: u64,
    /// Locks and windows are not counted here: a `Pending` job that they hold back is *shown* as
    /// waiting.
    pub(crate) state: State,
    pub(crate) queue: u32,
    pub(crate) group: u32,
    pub(crate) priority: i32,
    /// As the producer gave it: zero is the default.
    pub(crate) attempts: u16,
    /// The producer named no queue, so a migration may move the job.
    pub(crate) routed: bool,
    /// The rest of the definition, with the fields above left empty.
    pub(crate) rules: Option<Arc<JobSpec>>,
    pub(crate) progress: Option<Box<Progress>>,
}

sparse_serde!(Job {
    body,
    seq,
    created_ms,
    state,
    queue,
    group,
    priority,
    attempts,
    routed,
    rules,
    progress,
});

/// What has happened to a job.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Progress {
    /// The latest leases, oldest first. While the job runs, the last one is live.
    pub(crate) runs: Runs,
    pub(crate) spent_attempts: u32,
    /// It, or a job that it shares its lock with, has had a lease since it arrived.
    pub(crate) started: bool,
    pub(crate) finished_ms: u64,
    pub(crate) result: Bytes,
    pub(crate) reason: String,
    /// A waiting job is held until this time.
    pub(crate) due_ms: u64,
    pub(crate) deadline_ms: Option<u64>,
    pub(crate) unmet_dependencies: u32,
    pub(crate) dependents: Vec<Edge>,
    pub(crate) size: Size,
    /// The priority in its definition, once that has been changed.
    pub(crate) first_priority: Option<i32>,
    pub(crate) forced: bool,
    pub(crate) unmatched: bool,
    /// Its sequence number is that of a rerun.
    pub(crate) rerun: bool,
    /// When it last became pending, if that was after its enqueue.
    pub(crate) ready_ms: u64,
    /// A newer job of its lock started before it.
    pub(crate) overtaken: bool,
    pub(crate) aliases: Vec<Alias>,
}

sparse_serde!(Progress {
    runs,
    spent_attempts,
    started,
    finished_ms,
    result,
    reason,
    due_ms,
    deadline_ms,
    unmet_dependencies,
    dependents,
    size,
    first_priority,
    forced,
    unmatched,
    rerun,
    ready_ms,
    overtaken,
    aliases,
});

/// One lease.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Run {
    pub(crate) token: u64,
    pub(crate) worker: CompactString,
    /// With `request`, lets a resent claim find the lease.
    pub(crate) session: u64,
    pub(crate) request: u64,
    pub(crate) ttl_ms: u64,
    pub(crate) started_ms: u64,
    pub(crate) ended_ms: u64,
    pub(crate) ending: Option<Ending>,
    /// When a restart granted the grace period, unless a renewal has come since.
    pub(crate) graced_ms: Option<u64>,
}

sparse_serde!(Run {
    token,
    worker,
    session,
    request,
    ttl_ms,
    started_ms,
    ended_ms,
    ending,
    graced_ms,
});

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ending {
    pub(crate) end: AttemptEnd,
    /// What the worker reported, if it was the worker that ended the lease.
    pub(crate) reported: Option<Outcome>,
    pub(crate) reason: String,
}

impl Ending {
    pub(crate) fn by_engine(end: AttemptEnd, reason: impl Into<String>) -> Self {
        Self { end, reported: None, reason: reason.into() }
    }

    pub(crate) fn spends_attempt(&self) -> bool {
        !matches!(self.end, AttemptEnd::Released | AttemptEnd::WorkerShutdown)
    }
}

/// A dependent, as the job that it waits for knows it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Edge {
    pub(crate) child: Slot,
    /// Tells the dependent from a later job in its slot, and from its own rerun.
    pub(crate) child_seq: u64,
    pub(crate) need: Need,
}

/// A dependency that was merged into its twin, and so never had the id by which it is named.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Alias {
    pub(crate) name: String,
    pub(crate) id: String,
}

/// What a dependent needs of the job that it waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Need {
    /// Completion, however many reruns that takes.
    Completion,
    /// Completion; any other ending ends the dependent too.
    CompletionOrCancel,
    AnyEnding,
}

impl Need {
    pub(crate) fn is_met_by(self, state: State) -> bool {
        state == State::Completed || (self == Self::AnyEnding && state.is_final())
    }

    pub(crate) fn is_broken_by(self, state: State) -> bool {
        self == Self::CompletionOrCancel && state.is_final() && state != State::Completed
    }
}

impl Job {
    pub(crate) fn id(&self) -> &str {
        self.body.id()
    }

    /// Starts to bring what the job points to into the cache.
    pub(crate) fn prefetch(&self) {
        self.body.bytes().iter().step_by(64).take(6).for_each(prefetch);
        if let Some(progress) = &self.progress {
            prefetch_all::<Progress>(progress);
        }
    }

    pub(crate) fn rules(&self) -> &JobSpec {
        self.rules.as_deref().unwrap_or_else(|| &NO_RULES)
    }

    pub(crate) fn progress(&self) -> &Progress {
        self.progress.as_deref().unwrap_or_else(|| &NO_PROGRESS)
    }

    pub(super) fn progress_mut(&mut self) -> &mut Progress {
        self.progress.get_or_insert_default()
    }

    pub(crate) fn live_run(&self) -> Option<&Run> {
        self.progress().runs.last().filter(|_| self.state == State::Running)
    }

    pub(crate) fn pending_since_ms(&self) -> u64 {
        self.created_ms.max(self.progress().ready_ms)
    }

    pub(crate) fn attempt_limit(&self) -> u32 {
        if self.attempts == 0 { DEFAULT_ATTEMPTS } else { self.attempts.into() }
    }

    /// The number of the running attempt, or of the last one spent.
    pub(crate) fn attempt(&self) -> u32 {
        self.progress().spent_attempts.saturating_add((self.state == State::Running).into())
    }

    pub(crate) fn is_triggered(&self) -> bool {
        self.progress().unmet_dependencies == 0
    }

    pub(crate) fn holds_lock(&self) -> bool {
        match self.rules.as_deref() {
            Some(rules) if rules.share_lock => self.progress().started && !self.state.is_final(),
            Some(rules) => !rules.lock.is_empty() && self.state == State::Running,
            None => false,
        }
    }

    /// An estimate of the memory that the job's progress takes.
    pub(crate) fn progress_bytes(&self) -> u64 {
        let Some(progress) = &self.progress else { return 0 };
        let reasons =
            progress.runs.iter().filter_map(|run| Some(run.ending.as_ref()?.reason.len()));
        (size_of::<Progress>()
            + progress.runs.len().saturating_sub(1) * size_of::<Run>()
            + reasons.sum::<usize>()
            + progress.dependents.len() * size_of::<Edge>()
            + progress.aliases.len() * (size_of::<Alias>() + 2 * MAX_NAME_BYTES)
            + progress.result.len()
            + progress.reason.len()) as u64
    }

    pub(crate) fn definition_bytes(&self) -> u64 {
        definition_bytes(self.body.bytes().len(), self.rules.as_deref())
    }
}

/// An estimate of the memory that a job takes before it runs, its share of the indexes included.
pub(crate) fn definition_bytes(body_bytes: usize, rules: Option<&JobSpec>) -> u64 {
    const FIXED_BYTES: usize = 176;
    const TEXT_BYTES: usize = 32;
    let rules_bytes = rules.map_or(0, |rules| {
        let keys = [&rules.unique, &rules.set, &rules.lock, &rules.affinity, &rules.size_key];
        let lists = [&rules.after, &rules.after_resolved, &rules.blocked_by];
        let windows = [&rules.windows.run, &rules.windows.freeze];
        let texts = keys.into_iter().chain(lists.into_iter().chain(windows).flatten());
        let pairs = rules.properties.iter().chain(rules.attrs.iter());
        size_of::<JobSpec>()
            + texts.map(|text| TEXT_BYTES + text.len()).sum::<usize>()
            + pairs.map(|(key, value)| 2 * TEXT_BYTES + key.len() + value.len()).sum::<usize>()
    });
    (FIXED_BYTES + body_bytes + rules_bytes) as u64
}
