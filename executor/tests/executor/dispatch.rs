//! Which executor gets which action, in both modes.

use std::collections::BTreeSet;

use headrace_client::State;

use crate::rig::{Rig, Sleeper, eventually, sh};

const PROBE: &str = "dispatch = 'probe'";
const BOTH: [&str; 2] = ["dispatch = 'pull'", PROBE];

#[test]
fn a_fleet_runs_each_action_once() {
    for mode in BOTH {
        let mut rig = Rig::new(mode);
        for name in ["b", "c", "d"] {
            rig.start(name, &format!("{mode}\nslots = 2")).unwrap();
        }
        let ids: Vec<_> = (0..100).map(|index| rig.submit(sh(format!("echo {index}")))).collect();
        for (index, id) in ids.iter().enumerate() {
            let done = rig.finish(id).exits(0);
            assert_eq!((done.stdout, done.job.history.len()), (format!("{index}\n"), 1));
        }
    }
}

#[test]
fn slots_bound_how_many_run_and_all_are_used() {
    for mode in BOTH {
        let (rig, sleeper) =
            (Rig::new(&format!("{mode}\nslots = 3\ndrain_timeout = '0s'")), Sleeper::new());
        let ids = [(); 5].map(|()| rig.submit(sh(sleeper.gate())));
        sleeper.await_count(3);
        assert_eq!(ids.iter().filter(|id| rig.show(id).state == State::Pending).count(), 2);
    }
}

#[test]
fn an_action_goes_only_where_its_properties_are_offered() {
    for mode in BOTH {
        let mut rig = Rig::new(mode);
        let gpu = rig.submit(sh("true").property("gpu", "1"));
        assert_eq!(rig.run(sh("true").property("OSFamily", "linux")).metadata().worker, "main");
        assert_eq!(rig.show(&gpu).state, State::Pending);
        rig.start("big", &format!("{mode}\nproperties = {{ gpu = 1 }}")).unwrap();
        assert_eq!(rig.finish(&gpu).metadata().worker, "big");
    }
}

#[test]
fn an_action_that_waits_for_a_resource_blocks_no_other() {
    for mode in BOTH {
        let rig = Rig::new(&format!("{mode}\nslots = 2\nresources = {{ licence = 1 }}"));
        let sleeper = Sleeper::new();
        rig.submit(sh(sleeper.gate()).property("resource:licence", "1"));
        sleeper.await_count(1);
        let waiting = rig.submit(sh("true").property("resource:licence", "1"));
        rig.run(sh("true")).exits(0);
        assert_eq!(rig.show(&waiting).state, State::Pending);
        sleeper.wake();
        rig.finish(&waiting).exits(0);
    }
}

#[test]
fn a_busy_prober_fetches_ahead_and_an_idle_one_steals() {
    let (mut rig, sleeper) = (Rig::new(PROBE), Sleeper::new());
    rig.submit(sh(sleeper.gate()));
    sleeper.await_count(1);
    let first = rig.submit(sh("cat in").file("in", "ahead"));
    eventually("a prefetch", || (rig.observed.times_read("ahead") == 1).then_some(()));
    assert_eq!(rig.show(&first).state, State::Pending);

    // More than the first executor keeps, and all offered before the second exists.
    let mut ids: Vec<_> = (0..20).map(|_| rig.submit(sh("true"))).collect();
    ids.push(first);
    rig.start("thief", PROBE).unwrap();
    let workers: BTreeSet<_> =
        ids.iter().map(|id| rig.finish(id).metadata().worker.clone()).collect();
    assert_eq!(workers, ["thief".into()].into());

    rig.drain()();
    sleeper.wake();
    assert_eq!(rig.run(sh("true")).metadata().worker, "main", "stale offers hold nothing up");
}
