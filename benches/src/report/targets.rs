//! The figures that the project holds itself to.

use serde::{Deserialize, Serialize};

use super::Measurement;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Verdict {
    pub(super) target: String,
    pub(super) value: f64,
    pub(super) bound: Bound,
    pub(super) met: bool,
}

#[derive(Clone, Copy)]
enum Figure {
    Of(&'static str),
    /// The first subject's over the second's.
    Over(&'static str, &'static str),
    /// The larger size's over the smaller one's.
    Growth,
}

/// Each holds for every case of its scenario that has the metric.
const TARGETS: &[(&str, &str, Figure, Bound)] = {
    use {Bound::*, Figure::*};
    &[
        ("pipelined", "jobs_per_second", Over("headrace", "valkey"), AtLeast(12.0)),
        ("pipelined", "jobs_per_second", Over("headrace-cluster", "valkey"), AtLeast(1.0)),
        ("real", "jobs_per_second", Over("real jobs", "plain jobs"), AtLeast(0.6)),
        ("limits", "jobs_per_second", Over("limited jobs", "plain jobs"), AtLeast(0.5)),
        ("worker", "jobs_per_second", Over("Worker", "single requests"), AtLeast(0.7)),
        ("batched", "jobs_per_second", Over("headrace", "valkey"), AtLeast(8.0)),
        ("concurrent", "jobs_per_second", Over("headrace", "valkey"), AtLeast(2.0)),
        ("serial", "jobs_per_second", Over("headrace", "valkey"), AtLeast(1.25)),
        ("memory", "bytes_per_job", Of("headrace"), AtMost(130.0)),
        ("memory", "bytes_per_job", Of("headrace, real jobs"), AtMost(300.0)),
        // A tenth of the jobs are retained, and the empty engine takes some memory too.
        ("memory", "resident_mib", Over("worked off", "at its peak"), AtMost(0.3)),
        ("memory-limit", "share_of_limit", Of("headrace"), AtMost(1.25)),
        ("snapshot", "max_ms", Of("during a snapshot"), AtMost(50.0)),
        ("restart", "seconds", Of("headrace"), AtMost(2.0)),
        ("failover", "seconds", Of("headrace-cluster"), AtMost(2.0)),
        ("waiting", "leader_cores", Of("headrace-cluster"), AtMost(0.25)),
        ("waiting", "seconds", Of("headrace-cluster"), AtMost(2.0)),
        ("backlog", "jobs_per_second", Growth, AtLeast(0.7)),
        ("unfit", "server_cpu_us", Growth, AtMost(2.0)),
        ("full-key", "server_cpu_us", Growth, AtMost(2.0)),
        ("idle", "server_cpu_us", Growth, AtMost(2.0)),
        ("shapes", "server_cpu_us", Growth, AtMost(3.0)),
        ("stalls", "max_ms", Of("another client"), AtMost(20.0)),
        // The cost is that of one job, so a linear graph gives 1 and a quadratic one 10.
        ("graphs", "server_cpu_us", Growth, AtMost(2.0)),
        ("soak", "peak_mib", Growth, AtMost(1.1)),
        ("actions", "actions_per_second", Over("headrace", "bare spawns"), AtLeast(0.3)),
        ("trees", "mean_ms", Over("20,000 files", "20 files"), AtMost(5.0)),
        ("trees", "mean_ms", Over("200,000 files", "20 files"), AtMost(10.0)),
        ("runfiles", "seconds", Over("headrace", "local sandbox"), AtMost(0.5)),
        ("action-latency", "p50_ms", Of("headrace"), AtMost(8.0)),
        ("image", "ms_per_action", Over("in an image", "on the host"), AtMost(1.5)),
        ("persistent", "seconds", Over("plain", "persistent"), AtLeast(10.0)),
        ("store", "disk_bytes_per_blob", Of("the large store"), AtMost(700.0)),
        ("store", "memory_bytes_per_blob", Of("the large store"), AtMost(30.0)),
        ("store", "seconds", Of("the large store"), AtMost(2.0)),
        ("store", "blobs_per_second", Growth, AtLeast(0.5)),
        ("bucket", "requests_per_blob", Of("in batches"), AtMost(1.0)),
        ("bucket", "seconds", Of("a cold gateway"), AtMost(3.0)),
        ("small-writes", "blobs_per_second", Over("headrace", "baseline"), AtLeast(3.0)),
        ("gateway-memory", "share_of_limit", Of("headrace"), AtMost(1.0)),
        ("bazel", "seconds", Over("headrace", "local sandbox"), AtMost(1.0)),
    ]
};

pub(super) fn judge(measurements: &[Measurement]) -> Vec<Verdict> {
    let mut verdicts = Vec::new();
    for &(scenario, metric, figure, bound) in TARGETS {
        let rows = measurements.iter().filter(|m| m.scenario == scenario && m.metric == metric);
        for case in super::group_by(rows, |row| &row.case) {
            let named = |subject| case.iter().find(|row| row.subject == subject);
            let (subject, base) = match figure {
                Figure::Of(subject) => (named(subject), None),
                Figure::Over(subject, peer) => (named(subject), Some(named(peer))),
                Figure::Growth => (case.get(1), Some(case.first())),
            };
            let (what, value) = match (subject, base) {
                (Some(row), None) => (row.subject.clone(), row.median),
                (Some(row), Some(Some(base))) if base.median > 0.0 => {
                    (format!("{} over {}", row.subject, base.subject), row.median / base.median)
                }
                _ => continue,
            };
            let met = match bound {
                Bound::AtLeast(least) => value >= least,
                Bound::AtMost(most) => value <= most,
            };
            let target = format!("{scenario}, {}: {metric}, {what}", case[0].case);
            verdicts.push(Verdict { target, value, bound, met });
        }
    }
    verdicts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_are_judged_case_by_case_and_need_both_sides() {
        let measurements = [
            ("pipelined", "phased", "valkey", "jobs_per_second", 40.0),
            ("pipelined", "phased", "headrace", "jobs_per_second", 480.0),
            ("pipelined", "steady", "headrace", "jobs_per_second", 360.0),
            ("pipelined", "steady", "valkey", "jobs_per_second", 40.0),
            ("serial", "steady", "headrace", "jobs_per_second", 5.0),
            ("unfit", "claim", "few", "server_cpu_us", 1.0),
            ("unfit", "claim", "many", "server_cpu_us", 3.0),
        ]
        .map(|(scenario, case, subject, metric, median)| {
            let [scenario, case, subject, metric] =
                [scenario, case, subject, metric].map(String::from);
            Measurement { scenario, case, subject, metric, median, samples: vec![median] }
        });
        let verdicts: Vec<_> = judge(&measurements).iter().map(|v| (v.value, v.met)).collect();
        assert_eq!(verdicts, [(12.0, true), (9.0, false), (3.0, false)]);
    }
}
