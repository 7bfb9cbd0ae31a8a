//! A small data folder of each format, which every later version must read.
//!
//! With `HEADRACE_WRITE_FORMAT=DIR`, the test saves what this version writes, for a new format.

use std::fs;
use std::path::Path;
use std::time::Duration;

use headrace_wire::codec::Batch;
use headrace_wire::{Claim, JobSpec, Lease, Reply, Report, Request, Schedule, State};

use super::disk::SimDisk;
use super::rig::Rig;
use crate::storage::disk::Disk;

const DISK_BYTES: u64 = 1 << 20;

type Start = fn(SimDisk) -> Rig;

/// The subfolder of each kind of engine, and how it starts.
const KINDS: [(&str, Start); 2] =
    [("alone", Rig::on), ("member", |disk| Rig::member_on(disk, 100))];

fn jobs(round: &str) -> Request {
    let job = |name: &str| JobSpec::default().id(format!("{name}-{round}")).payload(name);
    Request::Enqueue(Batch(vec![
        job("done").queue("mail"),
        job("running").lock(round).set("nightly").priority(-3),
        job("waiting").after(vec![format!("running-{round}")]).group("ants"),
        job("pending").property("gpu", "1").attr("urgency", "high").unique(round),
    ]))
}

fn claim(rig: &mut Rig, id: String) -> Lease {
    let claim = Claim::default().id(id).ttl(Duration::from_secs(600));
    let Reply::Claimed(mut jobs) = rig.call(Request::Claim(claim.into())) else { panic!() };
    jobs.remove(0).lease
}

/// The same jobs twice: in the snapshot, and in the log after it.
fn write(start: Start) -> SimDisk {
    let mut rig = start(SimDisk::new(1, DISK_BYTES));
    for round in ["snapshot", "log"] {
        rig.call(jobs(round));
        let lease = claim(&mut rig, format!("done-{round}"));
        rig.call(Request::Report(Report::default().lease(lease).result("sent")));
        claim(&mut rig, format!("running-{round}"));
        let schedule = Schedule::default().name(round).cron("0 0 1 1 *");
        rig.call(Request::PutSchedule(Box::new(schedule.jobs(vec![JobSpec::default()]))));
        if round == "snapshot" {
            rig.machine.node.journal.hasten_snapshot();
            for _ in 0..3 {
                rig.call(Request::Ping);
            }
        }
    }
    rig.machine.stop().unwrap();
    rig.disk
}

fn check(disk: SimDisk, start: Start) {
    assert!(disk.list().unwrap().iter().any(|name| name.ends_with(".snap")));
    let mut rig = start(disk);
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
fn what_this_version_writes_is_read() {
    for (kind, start) in KINDS {
        let disk = write(start);
        if let Some(folder) = std::env::var_os("HEADRACE_WRITE_FORMAT") {
            let folder = Path::new(&folder).join(kind);
            fs::create_dir_all(&folder).unwrap();
            for name in disk.list().unwrap() {
                fs::write(folder.join(&name), &**disk.read(&name).unwrap()).unwrap();
            }
        }
        check(disk, start);
    }
}

#[test]
fn format_1_is_read() {
    for (kind, start) in KINDS {
        let disk = SimDisk::new(1, DISK_BYTES);
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1").join(kind);
        for file in fs::read_dir(folder).unwrap() {
            let file = file.unwrap();
            let mut copy = disk.create(file.file_name().to_str().unwrap()).unwrap();
            copy.write(0, &fs::read(file.path()).unwrap()).unwrap();
        }
        check(disk, start);
    }
}
