//! A lone engine's folder that the release wrote opens whole.

use std::fs;

use crate::Version::{Current, Released};
use crate::assert_refused_as_newer;
use crate::contents::{Contents, Report, force_snapshots};
use crate::harness::{Farm, Http, eventually};

/// A released engine with one group of jobs in its snapshot, and one in the log after that.
fn with_a_snapshot() -> (Farm, [Contents; 2]) {
    let farm = Farm::start(&Released.binary(), "engine", "");
    let run = |line: &str| farm.run(line);
    let early = Contents::fill("early-", &run);
    force_snapshots(&run, &[Http::of(&farm.server)]);
    let late = Contents::fill("late-", &run);
    (farm, [early, late])
}

/// Starts the current engine on the folder, and returns what `log verify` says of it.
fn upgrade(farm: &mut Farm, before: &Report, contents: &[Contents]) -> serde_json::Value {
    let verified = farm.switch_to(&Current.binary()).one("log verify --data data");
    assert_eq!(verified["torn_bytes"], 0);
    farm.restart();
    let run = |line: &str| farm.run(line);
    before.assert_kept_in(&Report::read(&run));
    contents.iter().for_each(|contents| contents.carry_on(&run));

    // The folder now holds what both versions wrote.
    let carried_on = Report::read(&run);
    farm.restart();
    carried_on.assert_kept_in(&Report::read(&|line| farm.run(line)));
    verified
}

#[test]
fn the_log_of_a_killed_engine_opens_whole() {
    let mut farm = Farm::start(&Released.binary(), "engine", "");
    let contents = Contents::fill("log-", &|line| farm.run(line));
    let before = Report::read(&|line| farm.run(line));
    farm.server.kill();
    assert_eq!(upgrade(&mut farm, &before, &[contents])["snapshot_bytes"], 0);
}

#[test]
fn a_snapshot_and_the_log_after_it_open_whole() {
    let (mut farm, contents) = with_a_snapshot();
    let before = Report::read(&|line| farm.run(line));
    farm.server.terminate().exits(0);
    assert!(upgrade(&mut farm, &before, &contents)["snapshot_bytes"].as_u64() > Some(0));
}

#[test]
fn a_backup_is_restored_whole() {
    let (mut farm, contents) = with_a_snapshot();
    let before = Report::read(&|line| farm.run(line));
    farm.one("backup --data data saved");
    farm.server.kill();
    fs::remove_dir_all(farm.path("data")).unwrap();
    farm.switch_to(&Current.binary()).one("restore --data data saved");
    upgrade(&mut farm, &before, &contents);
}

#[test]
fn a_schedule_still_fires_with_its_jobs() {
    let mut farm = Farm::start(&Released.binary(), "engine", "");
    farm.one("schedule put often --cron '* * * * *' --queue ticks --payload tick");
    farm.server.kill();
    farm.switch_to(&Current.binary()).restart();
    let fired = |farm: &Farm| farm.run("list --queue ticks").exits(0).lines().len();
    let before = fired(&farm);
    eventually("a tick", || (fired(&farm) > before).then_some(()));
    assert_eq!(farm.one("claim --queue ticks")["payload"], "tick");
}

#[test]
fn the_release_refuses_an_upgraded_folder_by_name() {
    let mut farm = Farm::start(&Released.binary(), "engine", "");
    farm.one("enqueue --id old");
    farm.switch_to(&Current.binary()).restart();
    farm.one("enqueue --id new");
    farm.server.kill();
    farm.switch_to(&Released.binary());
    let start = "engine --listen 127.0.0.1:0 --http 127.0.0.1:0";
    for line in [start, "log verify", "log repair --apply", "backup saved"] {
        let mut command = farm.command(&format!("{line} --data data"));
        assert_refused_as_newer(&mut command, &farm.path("data"));
    }
}

#[test]
fn a_folder_that_is_held_at_the_releases_level_goes_back_whole() {
    let mut farm = Farm::start(&Current.binary(), "engine", "[engine]\nmax_feature_level = 1");
    let run = |line: &str| farm.run(line);
    let early = Contents::fill("early-", &run);
    force_snapshots(&run, &[Http::of(&farm.server)]);
    let late = Contents::fill("late-", &run);
    // The release's command reads both times, since a newer one prints more fields.
    farm.switch_to(&Released.binary());
    let before = Report::read(&|line: &str| farm.run(line));

    farm.write("headrace.toml", "");
    farm.restart();
    let run = |line: &str| farm.run(line);
    before.assert_kept_in(&Report::read(&run));
    [early, late].iter().for_each(|contents| contents.carry_on(&run));
}
