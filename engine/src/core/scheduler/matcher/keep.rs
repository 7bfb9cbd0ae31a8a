//! Buildfarm's rules for whether a worker keeps a job, applied before the job leaves its queue.

use headrace_wire::WorkerSpec;

use super::demand::counted;

/// The property that pins a job to the worker of that name.
pub(crate) const WORKER_KEY: &str = "Worker";

/// Whether one property of a job lets `worker` take it. The first rule that applies decides.
///
/// A worker's name is not part of its profile, so a pin passes here unless the worker gives
/// [`WORKER_KEY`] a value itself, and the claim checks the name.
pub(super) fn accepts(worker: &WorkerSpec, key: &str, value: &str) -> bool {
    let offered = &worker.properties;
    let within = |size_key| {
        let total = offered.values(size_key).filter_map(|total| total.parse::<u64>().ok()).max()?;
        Some(value.parse::<u64>().is_ok_and(|wanted| wanted <= total))
    };
    match key {
        "cores" | "min-cores" => within("cores").unwrap_or(false),
        "min-mem" | "max-mem" => within("max-mem").unwrap_or(true),
        "max-cores" | "choose-queue" => true,
        _ if offered.get(key).is_some() => {
            offered.contains(key, value) || offered.contains(key, "*")
        }
        WORKER_KEY => true,
        _ => match counted(key).and_then(|name| worker.resources.get(name)) {
            Some(&total) => value.parse().unwrap_or(1) <= total,
            None => worker.allow_unmatched,
        },
    }
}
