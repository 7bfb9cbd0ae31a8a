//! The JSON form of what the engine says, in HTTP replies and in the output of `headrace --json`.
//!
//! Scripts depend on it, so a field may be added but never changes.

use std::num::NonZeroU32;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use headrace_client::{
    Attempt, Change, Claimed, ClusterInfo, Collapse, Enqueued, EnqueuedAs, JobInfo, JobStatus,
    MemberInfo, MissedTicks, Move, Properties, QueueStats, ScheduleInfo, SetInfo, WorkerInfo,
};
use serde_json::{Map, Value, json};

/// Where a job stands after a command.
pub fn status(job: &JobStatus) -> Value {
    json!({"id": job.id, "queue": job.queue, "state": job.state.as_str()})
}

/// What became of a job that was enqueued.
pub fn enqueued(job: &Enqueued) -> Value {
    let outcome = match job.outcome {
        EnqueuedAs::Existing => "existing",
        EnqueuedAs::Merged => "merged",
        _ => "created",
    };
    json!({"id": job.id, "queue": job.queue, "state": job.state.as_str(), "outcome": outcome})
}

/// A job as the worker that claimed it sees it.
pub fn claimed(job: &Claimed) -> Value {
    let mut view = json!({
        "id": job.lease.id,
        "queue": job.queue,
        // Text, because JSON readers that use doubles would round a large token.
        "lease": job.lease.token.to_string(),
        "attempt": job.attempt,
        "ttl_ms": millis(job.ttl),
        "properties": properties(&job.properties),
        "attrs": properties(&job.attrs),
    });
    put_bytes(&mut view, "payload", &job.payload);
    view
}

/// A job in a listing, which has no payload or result.
pub fn job_summary(job: &JobInfo) -> Value {
    let spec = &job.spec;
    json!({
        "id": spec.id,
        "queue": spec.queue,
        "state": job.state.as_str(),
        "reason": job.reason,
        "priority": spec.priority,
        "group": spec.group,
        "set": spec.set,
        "attempt": job.attempt,
        "attempts": spec.attempts,
        "worker": job.history.last().map_or("", |attempt| &attempt.worker),
        "properties": properties(&spec.properties),
        "attrs": properties(&spec.attrs),
        "created_at": time(job.created_ms),
        "finished_at": job.finished_ms.map(time),
    })
}

/// A job in full, with its attempts.
pub fn job(job: &JobInfo) -> Value {
    let spec = &job.spec;
    let known = |amount: u64| (amount > 0).then_some(amount);
    let collapse = match spec.collapse {
        Collapse::OnEnqueue => Some("on-enqueue"),
        Collapse::WhenTriggered => Some("when-triggered"),
        _ => None,
    };
    let details = [
        ("kind", json!(spec.kind)),
        ("unique", json!(spec.unique)),
        ("delay_ms", json!(known(millis(spec.delay)))),
        ("deadline_ms", json!(spec.deadline.map(millis))),
        ("after", json!(spec.after)),
        ("after_resolved", json!(spec.after_resolved)),
        ("cancel_with_dependency", json!(spec.cancel_with_dependency)),
        ("lock", json!(spec.lock)),
        ("share_lock", json!(spec.share_lock)),
        ("blocked_by", json!(spec.blocked_by)),
        ("collapse", json!(collapse)),
        ("run_window", json!(spec.windows.run)),
        ("freeze_window", json!(spec.windows.freeze)),
        ("zone", json!(spec.windows.zone)),
        ("affinity", json!(spec.affinity)),
        ("size_key", json!(spec.size_key)),
        ("learned_memory_bytes", json!(known(job.size.memory_bytes))),
        ("learned_cpu_millis", json!(known(job.size.cpu_millis))),
        ("unwatched_grace_ms", json!(spec.unwatched_grace.map(millis))),
        ("unmatched_grace_ms", json!(spec.unmatched_grace.map(millis))),
        ("limits", spec.limits.iter().map(ToString::to_string).collect()),
        ("rates", spec.rates.iter().map(ToString::to_string).collect()),
        ("fifo", json!(spec.fifo)),
        ("run_at", json!(known(spec.run_at_ms).map(time))),
        ("timeout_ms", json!(known(millis(spec.timeout)))),
        ("backoff_ms", spec.backoff.iter().copied().map(millis).collect()),
        ("held_by", json!(job.held_by)),
        ("held_until", json!(job.held_until_ms.map(time))),
    ];
    let mut view = job_summary(job);
    for (key, value) in details {
        view[key] = value;
    }
    put_bytes(&mut view, "payload", &spec.payload);
    put_bytes(&mut view, "progress", &job.progress);
    put_bytes(&mut view, "result", &job.result);
    view["history"] = job.history.iter().map(attempt).collect();
    view
}

fn attempt(attempt: &Attempt) -> Value {
    json!({
        "lease": attempt.lease.to_string(),
        "worker": attempt.worker,
        "started_at": time(attempt.started_ms),
        "ended_at": attempt.ended_ms.map(time),
        "end": attempt.end.map(|end| end.as_str()),
        "reason": attempt.reason,
    })
}

/// A queue's counts.
pub fn queue(stats: &QueueStats) -> Value {
    json!({
        "queue": stats.queue,
        "waiting": stats.waiting,
        "pending": stats.pending,
        "running": stats.running,
        "completed": stats.completed,
        "failed": stats.failed,
        "cancelled": stats.cancelled,
        "collapsed": stats.collapsed,
        "expired": stats.expired,
        "paused": stats.paused,
        "oldest_pending_ms": millis(stats.oldest_pending),
    })
}

/// A job set's counts.
pub fn set(set: &SetInfo) -> Value {
    json!({
        "set": set.name,
        "queued": set.queued,
        "running": set.running,
        "completed": set.completed,
        "failed": set.failed,
        "cancelled": set.cancelled,
        "collapsed": set.collapsed,
        "expired": set.expired,
        "sealed": set.sealed,
        "resolved": set.is_resolved(),
    })
}

/// One member, with the state of its cluster.
pub fn member(cluster: &ClusterInfo, member: &MemberInfo) -> Value {
    json!({
        "node": member.node,
        "address": member.address,
        "role": member.role.as_str(),
        "reachable": member.reachable,
        "silent_ms": member.silent_for.map(millis),
        "behind": member.behind,
        "disk_full": member.disk_full,
        "term": cluster.term,
        "committed": cluster.committed,
        "notice": cluster.notice,
        "feature_level": NonZeroU32::new(cluster.feature_level),
        "supported_level": NonZeroU32::new(member.supported_level),
    })
}

/// A registered worker.
pub fn worker(worker: &WorkerInfo) -> Value {
    let resources = || worker.resources.iter();
    json!({
        "worker": worker.spec.name,
        "kind": worker.spec.kind,
        "queues": worker.spec.queues,
        "selector": worker.spec.selector,
        "properties": properties(&worker.spec.properties),
        "allow_unmatched": worker.spec.allow_unmatched,
        "running": worker.running,
        "waiting_claims": worker.waiting_claims,
        "total": resources().map(|used| (&used.name, used.total)).collect::<Value>(),
        "free": resources().map(|used| (&used.name, used.free)).collect::<Value>(),
        "silent_ms": millis(worker.silent_for),
        "quarantined": worker.quarantined,
    })
}

/// A schedule, with its last and next tick.
pub fn schedule(info: &ScheduleInfo) -> Value {
    let missed = match info.schedule.missed {
        MissedTicks::All => "all",
        MissedTicks::Skip => "skip",
        _ => "latest",
    };
    json!({
        "name": info.schedule.name,
        "cron": info.schedule.cron,
        "zone": if info.schedule.zone.is_empty() { "UTC" } else { &info.schedule.zone },
        "missed": missed,
        "jobs": info.job_count,
        "last_tick_at": info.last_tick_ms.map(time),
        "next_tick_at": info.next_tick_ms.map(time),
        "error": info.last_error,
    })
}

/// One change of a job's state.
pub fn change(change: &Change) -> Value {
    json!({
        "cursor": change.cursor,
        "at": time(change.at_ms),
        "id": change.id,
        "queue": change.queue,
        "set": change.set,
        "state": change.state.as_str(),
        "set_resolved": change.set_resolved,
    })
}

/// The jobs that a migration moves from one queue to another.
pub fn queue_move(moved: &Move) -> Value {
    json!({"from": moved.from, "to": moved.to, "jobs": moved.jobs})
}

/// A key with one value gives text, and one with several a list.
pub fn properties(pairs: &Properties) -> Value {
    let mut object = Map::new();
    for (key, _) in pairs.iter() {
        object.entry(key).or_insert_with(|| match pairs.values(key).collect::<Vec<_>>()[..] {
            [value] => value.into(),
            ref values => values.into(),
        });
    }
    object.into()
}

/// Sets `key` to the bytes as text. Where that loses something, `KEY_base64` has them exactly.
pub fn put_bytes(view: &mut Value, key: &str, bytes: &[u8]) {
    view[key] = String::from_utf8_lossy(bytes).into();
    if str::from_utf8(bytes).is_err() {
        view[format!("{key}_base64")] = BASE64_STANDARD.encode(bytes).into();
    }
}

/// RFC 3339 in UTC, with milliseconds.
pub fn time(unix_ms: u64) -> String {
    const END_OF_9999_MS: u64 = 253_402_300_799_999;
    let since_epoch = Duration::from_millis(unix_ms.min(END_OF_9999_MS));
    humantime::format_rfc3339_millis(std::time::UNIX_EPOCH + since_epoch).to_string()
}

/// The present, in the form of [`time`].
pub fn now() -> String {
    time(crate::history::now_ms())
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}
