//! Compares the two dispatch modes, and both with bare process spawns.

#![allow(dead_code, unused_imports, reason = "this uses a part of the tests' rig")]

#[path = "../tests/executor/rig/mod.rs"]
mod rig;

use std::process::Command;
use std::time::{Duration, Instant};

use headrace_client::State;

use crate::rig::{Action, Health, Rig, open_folder_in, sh};

const SLOTS: u32 = 4;
const SMALL_SCRIPT: &str = "echo > out";
const SMALL_ACTIONS: u32 = 2000;
const ROUNDS: usize = 3;

fn main() {
    let inputs = |action: Action, index: u32| action.file(&format!("in{index}"), index.to_string());
    let small = (0..20).fold(sh(SMALL_SCRIPT).output("out"), inputs);
    let slow = |index: u32| sh("sleep 0.2").file("in", format!("new {index}"));
    let distant = Health::Distant(Duration::from_millis(100));
    println!("bare spawns: {:.0}/s", median(bare_rate));
    for mode in ["pull", "probe"] {
        let rate = median(|| action_rate(mode, Health::Good, SMALL_ACTIONS, |_| small.clone()));
        println!("{mode}, small actions with cached inputs: {rate:.0}/s");
        let rate = median(|| action_rate(mode, distant, 48, slow));
        println!("{mode}, 0.2 s actions with new inputs from a distant store: {rate:.1}/s");
    }
}

fn median(mut measure: impl FnMut() -> f64) -> f64 {
    let mut rates = [(); ROUNDS].map(|()| measure());
    rates.sort_by(f64::total_cmp);
    rates[ROUNDS / 2]
}

fn bare_rate() -> f64 {
    let started = Instant::now();
    std::thread::scope(|threads| {
        for _ in 0..SLOTS {
            threads.spawn(|| {
                let folder = tempfile::tempdir().unwrap();
                let mut command = Command::new("/bin/sh");
                command.args(["-ec", SMALL_SCRIPT]).env_clear().current_dir(&folder);
                (0..SMALL_ACTIONS / SLOTS)
                    .for_each(|_| assert!(command.status().unwrap().success()));
            });
        }
    });
    f64::from(SMALL_ACTIONS) / started.elapsed().as_secs_f64()
}

/// Two executors work off a backlog.
fn action_rate(mode: &str, store: Health, count: u32, action: impl Fn(u32) -> Action) -> f64 {
    let mut rig = Rig::bare(open_folder_in(std::env::temp_dir()).unwrap());
    *rig.observed.health.lock() = store;
    let ids: Vec<_> = (0..count).map(|index| rig.submit(action(index))).collect();
    let started = Instant::now();
    for name in ["a", "b"] {
        rig.start(name, &format!("dispatch = '{mode}'\nslots = {}", SLOTS / 2)).unwrap();
    }
    let completed = ids.iter().rev().all(|id| rig.end_of(id).state == State::Completed);
    let rate = f64::from(count) / started.elapsed().as_secs_f64();
    assert!(completed && ids.iter().all(|id| rig.finish(id).exits(0).job.history.len() == 1));
    rate
}
