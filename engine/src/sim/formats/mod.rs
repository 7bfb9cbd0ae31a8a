//! Data folders that each release wrote, which every later one must open with the same state.
//!
//! `tests/formats/VERSION/complete` holds:
//!
//! | Name | What it is |
//! |---|---|
//! | `alone`, `member` | Folders whose log has every event, and whose snapshot has every item |
//! | `state.txt` | What a client saw when that release opened either of them |
//! | `alone.items`, `member.items` | The snapshot that the release would have replaced each with |
//!
//! To make these for a release, extend [`history`] to its new events and items, and run these tests
//! with `HEADRACE_WRITE_FORMAT` set to the new folder.

mod history;
mod state;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::Duration;

use headrace_fixtures::{Fixtures, UNRELEASED};
use headrace_wire::{Claim, Lease, Reply, Report, Request, State};

use super::disk::SimDisk;
use super::rig::Rig;
use crate::cluster::formats::{events_in, holds_items};
use crate::core::formats::{events, items};
use crate::storage::disk::Disk;
use crate::storage::{self, Record};

/// Starts an engine on a disk, at a wall time.
type Start = fn(SimDisk, u64) -> Rig;

/// The subfolder of each kind of engine, and how it starts.
const KINDS: [(&str, Start); 2] =
    [("alone", Rig::on_at), ("member", |disk, wall_ms| Rig::member_on_at(disk, 1000, wall_ms))];

/// Starts at the last time that the folder has logged.
fn resume(start: Start, disk: SimDisk) -> Rig {
    let wall_ms = state::restored(&disk).clock_ms();
    start(disk, wall_ms)
}

fn fixtures() -> Fixtures {
    Fixtures::of(env!("CARGO_MANIFEST_DIR"))
}

/// A small one, because the files of the log grow with the disk.
fn empty_disk() -> SimDisk {
    SimDisk::new(1, 4 << 20)
}

fn load(folder: &Path) -> SimDisk {
    let disk = empty_disk();
    for file in fs::read_dir(folder).unwrap_or_else(|error| panic!("{folder:?}: {error}")) {
        let file = file.unwrap();
        let mut copy = disk.create(file.file_name().to_str().unwrap()).unwrap();
        copy.write(0, &fs::read(file.path()).unwrap()).unwrap();
    }
    disk
}

fn save(disk: &SimDisk, folder: &Path) {
    fs::create_dir_all(folder.parent().unwrap()).unwrap();
    fs::create_dir(folder).expect("a recorded folder is never replaced");
    for name in disk.list().unwrap() {
        fs::write(folder.join(&name), &**disk.read(&name).unwrap()).unwrap();
    }
    fs::write(folder.with_extension("items"), state::compacted(disk)).unwrap();
}

/// Checks that a folder has each kind of event and item that there was in `version`.
fn assert_complete(disk: &SimDisk, version: u32) {
    let (mut log, mut snapshot) = (Vec::new(), Vec::new());
    let mut gather = |record: Record<'_>, _| {
        match record {
            Record::Events(batch) => log.extend(events_in(batch)),
            Record::Chunk(chunk) if holds_items(chunk) => snapshot.extend(chunk),
            Record::Chunk(_) => {}
        }
        Ok(())
    };
    storage::scan(&disk.folder(), &mut gather).unwrap();
    let variant = |meaning: String| meaning.split(' ').next().unwrap().to_owned();
    for (name, format, bytes) in [("events", events(), log), ("items", items(), snapshot)] {
        let samples = (1..=version).flat_map(|version| fixtures().samples(name, version));
        let known: BTreeSet<_> = samples.map(|sample| variant(sample.meaning)).collect();
        let missing = &known - &format.meanings(&bytes).into_iter().map(variant).collect();
        assert!(!known.is_empty() && missing.is_empty(), "the folder lacks the {name} {missing:?}");
    }
}

fn assert_same_lines(found: &[String], recorded: &[String]) {
    found.iter().zip(recorded).for_each(|(found, recorded)| assert_eq!(found, recorded));
    assert_eq!(found.len(), recorded.len());
}

#[test]
fn the_folders_of_each_release_open_with_the_recorded_state() {
    for (version, (kind, start)) in (1..UNRELEASED).flat_map(|it| KINDS.map(|kind| (it, kind))) {
        let folder = fixtures().folder(version).join("complete");
        let disk = load(&folder.join(kind));
        assert_complete(&disk, version);

        let recorded = state::rewritten(&fs::read(folder.join(format!("{kind}.items"))).unwrap());
        assert_same_lines(
            &items().meanings(&state::compacted(&disk)),
            &items().meanings(&recorded),
        );

        let recorded = fs::read_to_string(folder.join("state.txt")).unwrap();
        let recorded: Vec<_> = recorded.lines().map(String::from).collect();
        assert_same_lines(&state::seen_by_client(&mut resume(start, disk), version), &recorded);
    }
}

#[test]
fn this_version_writes_folders_that_open_with_the_same_state() {
    let target = std::env::var_os("HEADRACE_WRITE_FORMAT");
    let target = target.as_deref().map(Path::new);
    let [alone, member] = KINDS.map(|(kind, start)| {
        let mut rig = history::write(start);
        rig.machine.stop().unwrap();
        assert_complete(&rig.disk, if target.is_some() { UNRELEASED } else { UNRELEASED - 1 });
        target.inspect(|target| save(&rig.disk, &target.join(kind)));
        state::seen_by_client(&mut resume(start, rig.disk), UNRELEASED)
    });
    assert_same_lines(&member, &alone);
    target.inspect(|target| fs::write(target.join("state.txt"), alone.join("\n") + "\n").unwrap());
}

fn claim(rig: &mut Rig, id: String) -> Lease {
    let claim = Claim::default().id(id).ttl(Duration::from_secs(600));
    let Reply::Claimed(mut jobs) = rig.call(Request::Claim(claim.into())) else { panic!() };
    jobs.remove(0).lease
}

/// The same four jobs stand in the snapshot, and in the log after it.
fn check_small(disk: SimDisk, start: Start) {
    assert!(disk.list().unwrap().iter().any(|name| name.ends_with(".snap")));
    let mut rig = resume(start, disk);
    for round in ["snapshot", "log"] {
        let [done, running, waiting, pending] =
            ["done", "running", "waiting", "pending"].map(|name| {
                let reply = rig.call(Request::Show(format!("{name}-{round}")));
                let Reply::Job(job) = reply else { panic!("{reply:?}") };
                assert_eq!(job.spec.payload, name);
                job
            });
        assert_eq!(
            (done.state, &*done.spec.queue, &*done.result),
            (State::Completed, "mail", &b"sent"[..])
        );
        assert_eq!((running.state, running.spec.priority), (State::Running, -3));
        assert_eq!((waiting.state, &*waiting.spec.group), (State::Waiting, "ants"));
        assert_eq!(
            (pending.state, pending.spec.properties.get("gpu")),
            (State::Pending, Some("1"))
        );

        let lease = Lease::default().id(running.spec.id).token(running.history[0].lease);
        rig.call(Request::Report(Report::default().lease(lease)));
        claim(&mut rig, waiting.spec.id);
    }
    assert!(matches!(rig.call(Request::Schedules), Reply::Schedules(all) if all.len() == 2));
}

#[test]
fn work_goes_on_in_the_small_folders_of_format_1() {
    for (kind, start) in KINDS {
        check_small(load(&fixtures().folder(1).join(kind)), start);
    }
}
