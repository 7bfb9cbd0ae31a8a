//! Runs of the simulated cluster.
//!
//! `HEADRACE_SIM_SEED` is the first seed, and `HEADRACE_SIM_CLUSTERS` the number of runs.

use std::panic::catch_unwind;

use super::world::{Tally, World};
use crate::sim::probes::CHECKS;
use crate::sim::tests::setting;

const QUICK_RUNS: u64 = 24;
/// Added, at most, while a probe has not had its chance.
const EXTRA_RUNS: u64 = 100;

fn run(seed: u64) -> Tally {
    catch_unwind(|| World::new(seed).run()).unwrap_or_else(|_| {
        panic!("to replay: HEADRACE_SIM_SEED={seed} cargo test -p headrace-engine --lib clusters")
    })
}

#[test]
fn clusters() {
    let seed = setting("HEADRACE_SIM_SEED");
    let runs = setting("HEADRACE_SIM_CLUSTERS").unwrap_or(seed.map_or(QUICK_RUNS, |_| 1));
    let mut total = Tally::new();
    let is_met = |total: &Tally, what| total.get(what).is_some_and(|count| *count > 0);
    let most_runs = if runs >= QUICK_RUNS { runs + EXTRA_RUNS } else { runs };
    let mut done = 0;
    while done < runs || (done < most_runs && !CHECKS.iter().all(|it| is_met(&total, *it))) {
        for (what, count) in run(seed.unwrap_or(0).wrapping_add(done)) {
            *total.entry(what).or_default() += count;
        }
        done += 1;
    }
    println!("{done} seeds: {total:#?}");
    let expected = [
        "audits",
        "clusters grown from a lone engine",
        "crashes",
        "disks lost",
        "downgrades",
        "folders repaired",
        "leaders that rebuilt their state",
        "leads handed over",
        "members added",
        "members removed",
        "partitions",
        "pauses",
        "power cuts of every node",
        "recycled segments",
        "resent requests",
        "snapshots sent",
        "stalled disks",
        "upgrades",
    ];
    for what in expected.into_iter().chain(CHECKS).filter(|_| runs >= QUICK_RUNS) {
        assert!(is_met(&total, what), "the runs had no {what}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(1), run(1));
}
