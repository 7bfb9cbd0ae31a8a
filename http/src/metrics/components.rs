//! The metrics of an engine, its workers, a gateway and an executor.

use headrace_cas::Store;
use headrace_cas::store::Usage;
use headrace_client::{ClusterInfo, WorkerInfo};
use headrace_engine::{Health, Stats};
use headrace_gateway::{MemoryUsage, Shortage};

use super::text::PrometheusText;

pub(super) fn engine(text: &mut PrometheusText, health: Health, stats: &Stats) {
    let disk_full = u64::from(health == Health::DiskFull);
    for (name, help, value) in [
        ("engine_connections", "Open connections.", stats.connections),
        ("engine_requests_total", "Requests handled.", stats.requests),
        ("engine_log_batches_total", "Batches added to the log.", stats.log_batches),
        ("engine_log_written_bytes_total", "Bytes added to the log.", stats.log_written_bytes),
        ("engine_snapshots_total", "Snapshots written.", stats.snapshots),
        ("engine_disk_bytes", "The size of the engine's data.", stats.disk_bytes),
        ("engine_live_bytes", "About what a snapshot would take now.", stats.live_bytes),
        ("engine_disk_full", "Whether enqueues are refused for lack of disk.", disk_full),
        ("engine_syncs_total", "Syncs of the disk.", stats.syncs),
    ] {
        text.family(name, help).value(value);
    }
    text.family("engine_sync_seconds_total", "Time spent in those syncs.")
        .value(stats.sync_time_us as f64 / 1e6);
}

pub(super) fn cluster(text: &mut PrometheusText, cluster: &ClusterInfo) {
    if cluster.members.is_empty() {
        return;
    }
    let leads = cluster.leader().is_some_and(|leader| leader.node == cluster.node);
    let up = cluster.members.iter().filter(|member| member.reachable).count() as u64;
    text.family("cluster_leading", "Whether this node leads.").value(u8::from(leads));
    text.family("cluster_term", "Rises with each election.").value(cluster.term);
    text.family("cluster_members", "Members, by whether this node hears from them.")
        .by("state", &[("up", up), ("down", cluster.members.len() as u64 - up)]);
}

pub(super) fn workers(text: &mut PrometheusText, workers: &[WorkerInfo]) {
    let in_service = || workers.iter().filter(|worker| !worker.quarantined);
    let busy = in_service().filter(|worker| worker.running > 0).count() as u64;
    let idle = in_service().count() as u64 - busy;
    let quarantined = workers.len() as u64 - busy - idle;
    text.family("workers", "Workers in the registry.")
        .by("state", &[("busy", busy), ("idle", idle), ("quarantined", quarantined)]);
    for (name, help, resource, unit) in [
        ("worker_cores", "Cores of the workers in service.", "cpu", 1000.0),
        ("worker_memory_bytes", "Memory of the workers in service.", "memory", 1.0),
    ] {
        let all =
            in_service().flat_map(|worker| &worker.resources).filter(|it| it.name == resource);
        let (total, free) = all
            .fold((0.0, 0.0), |(total, free), it| (total + it.total as f64, free + it.free as f64));
        text.family(name, help)
            .sample(&[("state", "reserved")], (total - free) / unit)
            .sample(&[("state", "free")], free / unit);
    }
}

pub(super) fn gateway(text: &mut PrometheusText, counts: &headrace_gateway::Counts, store: &Usage) {
    text.family("gateway_cache_lookups_total", "Lookups in the action cache.")
        .by("result", &[("hit", counts.cache_hits), ("miss", counts.cache_misses)]);
    text.family("gateway_execution_results_total", "Results of actions that were executed.")
        .by("result", &[("succeeded", counts.succeeded), ("failed", counts.failed)]);
    for (name, help, value) in [
        ("gateway_executions_total", "Execute calls that needed a job.", counts.executions),
        ("gateway_open_executions", "Execute calls that wait for a result.", counts.open),
        ("store_limit_bytes", "The blob store's size limit.", store.max_bytes),
        ("store_used_bytes", "What its files take.", store.used_bytes),
        ("store_held_bytes", "What the inputs of live actions take.", store.held_bytes),
        ("store_files", "Blobs and cached results.", store.files),
        ("store_evicted_files_total", "Blobs and cached results evicted.", store.evicted_files),
    ] {
        text.family(name, help).value(value);
    }
}

pub(super) fn store(text: &mut PrometheusText, store: &Store, shortage: Shortage) {
    let (traffic, failing) = (store.traffic(), u64::from(store.bucket_failure().is_some()));
    text.family("store_lookups_total", "Blobs and cached results that were asked for.")
        .by("result", &[("hit", traffic.hits), ("miss", traffic.misses)]);
    let bucket = store.bucket_traffic().unwrap_or_default();
    text.family("bucket_lookups_total", "Those that the bucket was asked for.")
        .by("result", &[("hit", bucket.hits), ("miss", bucket.misses)]);
    for (name, help, value) in [
        ("store_calls_total", "Look-ups, reads and writes.", traffic.calls),
        ("store_errors_total", "Those calls that failed.", traffic.errors),
        ("store_read_bytes_total", "Bytes read, or opened for reading.", traffic.read_bytes),
        ("store_written_bytes_total", "Bytes written.", traffic.written_bytes),
        ("bucket_calls_total", "Look-ups, reads and writes in the bucket.", bucket.calls),
        ("bucket_errors_total", "Those calls that failed.", bucket.errors),
        ("bucket_read_bytes_total", "Bytes read from the bucket.", bucket.read_bytes),
        ("bucket_written_bytes_total", "Bytes written to the bucket.", bucket.written_bytes),
        ("store_bucket_failing", "Whether there is a bucket that cannot be used.", failing),
        ("store_waiting_actions", "Actions that wait for room.", shortage.waiting_actions),
        ("store_refusals_total", "Requests refused for lack of room.", shortage.refusals),
    ] {
        text.family(name, help).value(value);
    }
}

pub(super) fn memory(text: &mut PrometheusText, usage: MemoryUsage) {
    for (name, help, value) in [
        ("gateway_memory_budget_bytes", "The memory that requests may hold.", usage.max_bytes),
        ("gateway_memory_reserved_bytes", "What they have reserved.", usage.used_bytes),
        ("gateway_memory_waits_total", "Times that one waited for memory.", usage.waits),
    ] {
        text.family(name, help).value(value);
    }
}

pub(super) fn executor(text: &mut PrometheusText, counts: &headrace_executor::Counts) {
    let (busy, free) = (counts.running, counts.slots.saturating_sub(counts.running));
    text.family("executor_slots", "Places for an action.")
        .by("state", &[("busy", busy.into()), ("free", free.into())]);
    let attempts = [
        ("completed", counts.completed),
        ("failed", counts.failed),
        ("retried", counts.retried),
        ("interrupted", counts.interrupted),
    ];
    text.family("executor_attempts_total", "Attempts that have ended.").by("outcome", &attempts);
    text.family("executor_attempt_seconds_total", "The time that those attempts took.")
        .value(counts.attempt_time.as_secs_f64());
}
