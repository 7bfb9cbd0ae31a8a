//! Restarts, damage and compaction on a real file system.

use std::fs;

use headrace_engine::policy::Policy;
use headrace_engine::{Engine, Error, StorageError, SyncMode};
use headrace_wire::{Reply, Report, Request, State};
use tempfile::tempdir;

use crate::rig::{self, Client, files, wait_until};

#[test]
fn jobs_leases_and_counts_survive_restarts_in_every_sync_mode() {
    let data = tempdir().unwrap();
    let mut lease = None;
    for (round, mode) in (0..).zip(["always", "interval", "never", "always"]) {
        let mode: SyncMode = mode.parse().unwrap();
        let engine = Engine::start(rig::options(data.path()).sync(mode)).unwrap();
        let mut client = Client::connect(&engine);
        if let Some(lease) = lease.take() {
            let reply = client.call(Request::Report(Report::default().lease(lease)));
            assert!(matches!(reply, Reply::Status(job) if job.state == State::Completed));
        }
        let stats = client.stats();
        assert_eq!((stats.pending, stats.running, stats.completed), (2 * round, 0, round));
        (0..3).for_each(|n| client.enqueue(&format!("job-{}", 3 * round + n), vec![9; 100_000]));
        let claimed = client.claim(1).remove(0);
        assert_eq!(claimed.lease.id, format!("job-{round}"));
        lease = Some::<headrace_wire::Lease>(claimed.lease);
    }
}

#[test]
fn damage_in_the_log_stops_the_start_with_the_file_and_offset_and_changes_nothing() {
    for victim in ["payload-0", "payload-5", "payload-9"] {
        let data = tempdir().unwrap();
        let engine = rig::start(data.path());
        let mut client = Client::connect(&engine);
        (0..10).for_each(|n| client.enqueue("", format!("payload-{n}")));
        drop(engine);

        let (file, at) = rig::damage_log_at(data.path(), victim);
        let before = fs::read(&file).unwrap();
        let error = Engine::start(rig::options(data.path())).unwrap_err();
        let Error::Storage(StorageError::Damaged { path, offset, .. }) = &error else {
            panic!("{error}")
        };
        assert!(*path == file && (at.saturating_sub(150)..at).contains(offset), "{error}");
        assert!(fs::read(&file).unwrap() == before);
    }
}

#[test]
fn stray_bytes_after_the_log_are_cut_off() {
    let data = tempdir().unwrap();
    for round in 0..3 {
        let engine = rig::start(data.path());
        let mut client = Client::connect(&engine);
        assert_eq!(client.stats().pending, round);
        client.enqueue("", "x");
        drop(engine);
        let last = files(data.path(), ".wal").pop().unwrap();
        fs::write(&last, [fs::read(&last).unwrap(), vec![0xab; 100]].concat()).unwrap();
    }
}

#[test]
fn disk_use_levels_off_under_churn_with_one_old_job() {
    let data = tempdir().unwrap();
    let mut tuning = *Policy::default().tuning();
    tuning.retention_jobs = 2;
    let policy = Policy::default().with_tuning(tuning);
    let engine = Engine::start(rig::options(data.path()).policy(policy)).unwrap();
    let mut client = Client::connect(&engine);
    client.enqueue("old", "still here");
    for n in 0..400 {
        client.enqueue(&n.to_string(), vec![1; 256 << 10]);
        client.call(Request::Cancel(n.to_string()));
    }
    wait_until("100 MiB of churn are compacted", || {
        let stats = engine.handle().stats();
        stats.snapshots > 0 && stats.disk_bytes < 3 * stats.live_bytes + (64 << 20)
    });
    drop(engine);
    assert_eq!(files(data.path(), ".snap").len(), 1);

    let engine = rig::start(data.path());
    let mut client = Client::connect(&engine);
    assert_eq!(client.stats().cancelled, 400);
    assert_eq!(client.claim(9)[0].payload, "still here");
}

#[cfg(target_os = "linux")]
#[test]
fn a_busy_engine_writes_over_its_old_segments_and_starts_again_from_them() {
    use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

    let data = tempdir().unwrap();
    let mut tuning = *Policy::default().tuning();
    tuning.retention_jobs = 2;
    let policy = Policy::default().with_tuning(tuning);
    let engine = Engine::start(rig::options(data.path()).policy(policy)).unwrap();
    let mut client = Client::connect(&engine);
    // Such a descriptor keeps a file's number from being given out again, and opens nothing.
    let pin = |path: &_| fs::File::options().read(true).custom_flags(libc::O_PATH).open(path).ok();
    let (mut seen, mut recycled, mut jobs) = (std::collections::BTreeMap::new(), None, 0);
    // Until a later segment is being made, which shows that the recycled one is in use.
    while recycled.is_none() || recycled == files(data.path(), ".wal").pop() {
        assert!(jobs < 2000, "no segment is recycled");
        client.enqueue(&jobs.to_string(), vec![1; 256 << 10]);
        client.call(Request::Cancel(jobs.to_string()));
        jobs += 1;
        for (file, path) in files(data.path(), ".wal").iter().filter_map(|it| Some((pin(it)?, it)))
        {
            let first = seen.entry(file.metadata().unwrap().ino()).or_insert((path.clone(), file));
            recycled = recycled.or((first.0 != *path).then(|| path.clone()));
        }
    }
    drop(engine);
    assert!(files(data.path(), ".tmp").is_empty());
    assert_eq!(headrace_engine::data::verify(data.path()).unwrap().torn_bytes, 0);
    assert_eq!(Client::connect(&rig::start(data.path())).stats().cancelled, jobs);
}

#[test]
fn a_log_that_cannot_go_on_stops_the_engine_with_the_reason() {
    let data = tempdir().unwrap();
    let engine = rig::start(data.path());
    let mut client = Client::connect(&engine);
    client.enqueue("", vec![1; 200_000]);
    wait_until("a spare segment is there", || files(data.path(), ".wal").len() == 2);
    let spare = files(data.path(), ".wal").pop().unwrap();
    fs::remove_file(&spare).unwrap();

    let mut acknowledged = 1;
    wait_until("the engine gives up", || {
        client.send([rig::enqueue("", vec![1; 10_000])]);
        client.frame().inspect(|_| acknowledged += 1).is_none()
    });
    let handle = engine.handle();
    assert!(engine.wait().unwrap_err().to_string().contains(spare.to_str().unwrap()));
    assert_eq!(handle.health(), headrace_engine::Health::Failed);
    assert_eq!(Client::connect(&rig::start(data.path())).stats().pending, acknowledged);
}
