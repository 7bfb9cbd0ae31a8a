//! Verifying, dumping, repairing and copying a data folder.

use std::fs;
use std::ops::ControlFlow::{Break, Continue};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use headrace_engine::policy::Policy;
use headrace_engine::{Engine, StorageError, data};
use headrace_wire::{Reply, Request};
use tempfile::{TempDir, tempdir};

use crate::rig::{self, Client, files};

/// Ten batches of one job each, over several segments.
fn ten_jobs() -> TempDir {
    let folder = tempdir().unwrap();
    let engine = rig::start(folder.path());
    let mut client = Client::connect(&engine);
    for n in 0..10 {
        // Twice, since a stamp may cut through one.
        client.enqueue(
            &format!("job-{n}"),
            format!("payload-{n} payload-{n} {}", "x".repeat(150_000)),
        );
        rig::wait_until("a spare is made", || files(folder.path(), ".wal").len() > 1);
    }
    folder
}

fn pending(folder: &Path) -> u64 {
    Client::connect(&rig::start(folder)).stats().pending
}

#[test]
fn a_sound_folder_verifies_dumps_and_needs_no_repair() {
    let folder = ten_jobs();
    let summary = data::verify(folder.path()).unwrap();
    assert_eq!((summary.log_batches, summary.last_batch, summary.torn_bytes), (10, 10, 0));
    assert_eq!(data::repair(folder.path()).unwrap(), None);

    let mut batches = Vec::new();
    let collect = |batch: data::Batch| {
        batches.push((batch.index, batch.events.concat()));
        if batch.index < 3 { Continue(()) } else { Break(()) }
    };
    data::dump(folder.path(), collect).unwrap();
    let (index, text) = batches.pop().unwrap();
    assert!(index == 3 && text.contains("job-2") && !text.contains("xxx"), "{index} {text}");
}

#[test]
fn a_folder_that_is_empty_or_in_use_is_named_as_such() {
    let folder = tempdir().unwrap();
    assert!(matches!(data::verify(folder.path()), Err(StorageError::NoData { .. })));
    let to = folder.path().join("copy");
    assert!(matches!(data::backup(folder.path(), &to), Err(StorageError::NoData { .. })));
    let _engine = rig::start(folder.path());
    assert!(matches!(data::repair(folder.path()), Err(StorageError::Locked { .. })));
}

#[test]
fn a_repair_says_what_it_drops_and_keeps_the_originals() {
    let folder = ten_jobs();
    let (file, _) = rig::damage_log_at(folder.path(), "payload-4");
    let damaged = fs::read(&file).unwrap();
    assert!(matches!(data::verify(folder.path()), Err(StorageError::Damaged { .. })));

    let plan = data::plan_repair(folder.path()).unwrap().unwrap();
    assert_eq!((&plan.file, plan.last_batch, plan.dropped_batches), (&file, 4, 6));
    assert!((900_000..910_000).contains(&plan.dropped_bytes), "{plan:?}");
    assert!(!plan.originals.exists() && fs::read(&file).unwrap() == damaged);

    assert_eq!(data::repair(folder.path()).unwrap().as_ref(), Some(&plan));
    assert!(fs::read(plan.originals.join(file.file_name().unwrap())).unwrap() == damaged);
    assert_eq!(pending(folder.path()), 4);
}

#[test]
fn a_repair_copes_with_a_lost_segment_and_a_damaged_mark() {
    let folder = ten_jobs();
    fs::write(&files(folder.path(), ".mark")[0], "junk").unwrap();
    assert_eq!(data::repair(folder.path()).unwrap().unwrap().dropped_batches, 0);
    assert_eq!(pending(folder.path()), 10);

    fs::remove_file(&files(folder.path(), ".wal")[1]).unwrap();
    let repair = data::repair(folder.path()).unwrap().unwrap();
    assert!(repair.originals.ends_with("before-repair-2"));
    assert!(repair.dropped_batches > 0 && repair.last_batch + repair.dropped_batches == 10);
    assert_eq!(pending(folder.path()), repair.last_batch);
}

#[test]
fn a_backup_of_a_busy_engine_holds_all_that_was_acknowledged_before_it() {
    let (live, copies) = (tempdir().unwrap(), tempdir().unwrap());
    let mut tuning = *Policy::default().tuning();
    tuning.retention_jobs = 2;
    let policy = Policy::default().with_tuning(tuning);
    let engine = Engine::start(rig::options(live.path()).policy(policy)).unwrap();
    let cancelled = AtomicU64::new(0);
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            let mut client = Client::connect(&engine);
            for n in 0..2400 {
                client.enqueue(&n.to_string(), vec![1; 40_000]);
                assert!(matches!(client.call(Request::Cancel(n.to_string())), Reply::Status(_)));
                cancelled.fetch_add(1, SeqCst);
            }
        });
        for last in std::iter::repeat_with(|| churn.is_finished()) {
            let [backup, restored] = ["backup", "restored"].map(|name| copies.path().join(name));
            let before = cancelled.load(SeqCst);
            let summary = data::backup(live.path(), &backup).unwrap();
            assert_eq!(data::restore(&backup, &restored).unwrap(), summary);
            assert!(Client::connect(&rig::start(&restored)).stats().cancelled >= before);
            [backup, restored].iter().for_each(|folder| fs::remove_dir_all(folder).unwrap());
            if last {
                break;
            }
        }
    });
    rig::wait_until("a snapshot was written", || engine.handle().stats().snapshots > 0);
}

#[test]
fn a_copy_refuses_damage_and_never_overwrites_data() {
    let (folder, other, empty) = (ten_jobs(), ten_jobs(), tempdir().unwrap());
    let error = data::restore(folder.path(), other.path()).unwrap_err();
    assert!(matches!(error, StorageError::Occupied { .. }), "{error}");

    let (file, _) = rig::damage_log_at(folder.path(), "payload-9");
    let error = data::backup(folder.path(), empty.path()).unwrap_err();
    assert!(matches!(&error, StorageError::Damaged { path, .. } if *path == file), "{error}");
    assert_eq!(fs::read_dir(empty.path()).unwrap().count(), 0);
}
