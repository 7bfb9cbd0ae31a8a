//! Runs of the simulation.
//!
//! `HEADRACE_SIM_SEED` replays one seed. `HEADRACE_SIM_CRASHES` goes on from that seed, or from 0,
//! until so many crashes have been survived.

use std::panic::catch_unwind;

use super::world::{Tally, World};

const QUICK_CRASHES: u64 = 500;

pub(super) fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

fn run(seed: u64) -> Tally {
    catch_unwind(|| World::new(seed).run()).unwrap_or_else(|_| {
        panic!("to replay: HEADRACE_SIM_SEED={seed} cargo test -p headrace-engine --lib simulation")
    })
}

#[test]
fn simulation() {
    let (seed, crashes) = (setting("HEADRACE_SIM_SEED"), setting("HEADRACE_SIM_CRASHES"));
    if let (Some(seed), None) = (seed, crashes) {
        return println!("{:?}", run(seed));
    }
    let (mut tallies, mut left) = (Vec::new(), crashes.unwrap_or(QUICK_CRASHES).max(QUICK_CRASHES));
    while left > 0 {
        let tally = run(seed.unwrap_or(0).wrapping_add(tallies.len() as u64));
        left = left.saturating_sub(tally.crashes);
        tallies.push(tally);
    }
    println!("{} seeds", tallies.len());
    let met = |what: &str, count: fn(&Tally) -> u64| {
        let total: u64 = tallies.iter().map(count).sum();
        println!("{total} {what}");
        assert!(total > 0, "the runs had no {what}");
    };
    met("crashes", |it| it.crashes);
    met("power cuts", |it| it.power_cuts);
    met("crashes in recovery", |it| it.crashes_in_recovery);
    met("failed syncs", |it| it.failed_syncs);
    met("starts refused for a flipped bit", |it| it.flips_refused);
    met("enqueues refused for a full disk", |it| it.refused_as_full);
    met("snapshots", |it| it.snapshots);
    met("recycled segments", |it| it.recycled_segments);
    met("resent requests", |it| it.resends);
    met("audits", |it| it.audits);
    met("requests and replies", |it| it.messages);
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..3 {
        assert_eq!(run(seed), run(seed));
    }
}
