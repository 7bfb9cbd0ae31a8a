//! The log, snapshots and recovery on the simulated disk, with opaque batches for a state.

mod recycling;

use std::sync::atomic::AtomicBool;

use super::disk::{Disk, SECTOR_BYTES};
use super::*;
use crate::sim::disk::SimDisk;

/// Segments of 512 bytes to 4 KiB.
const DISK_BYTES: u64 = 128 << 10;
const FIRST_SEGMENT: &str = "log-0000000001.wal";

/// A state that is the list of its batches, and the parts that keep it.
struct Store {
    folder: Folder,
    journal: Journal,
    writer: Option<Box<Writer>>,
    batches: Vec<Vec<u8>>,
    acknowledged: usize,
    /// A snapshot holds no batch, so that the state stays small.
    forgets: bool,
    now_ms: u64,
}

impl Store {
    fn open(disk: &SimDisk, mode: SyncMode) -> Result<Self> {
        let (folder, mut batches) = (disk.folder(), Vec::new());
        let (journal, writer) = recover(&folder, mode, 7, |record| {
            let (Record::Chunk(bytes) | Record::Events(bytes)) = record;
            batches.push(bytes.to_vec());
            Ok(())
        })?;
        let (writer, acknowledged) = (Some(Box::new(writer)), batches.len());
        Ok(Self { folder, journal, writer, batches, acknowledged, forgets: false, now_ms: 0 })
    }

    /// Appends a batch for each length, as one group. Claims to hold `live_bytes`, and says
    /// whether the disk is then full.
    fn commit(&mut self, lengths: &[usize], live_bytes: u64) -> Result<bool> {
        for &len in lengths {
            self.batches.push(batch_at(self.batches.len(), len));
            self.journal.append(&mut self.batches[self.batches.len() - 1].clone(), self.now_ms);
        }
        let state = if self.forgets { Vec::new() } else { self.batches.clone() };
        let full = self.journal.maintain(self.now_ms, live_bytes, || {
            Some(Box::new(move |sink| state.iter().try_for_each(|batch| sink(batch))))
        });
        let (mut of_tasks, mut reports) = (Vec::new(), Vec::new());
        let writer = self.writer.take().expect("no earlier failure");
        // At once: a disk task may overtake all that the writer does after starting it.
        let start = |task: DiskTask| of_tasks.push(task.run(&self.folder, &AtomicBool::new(false)));
        self.writer = Some(writer.run(self.journal.take_ops(), start, |it| reports.push(it))?);
        reports.into_iter().chain(of_tasks).for_each(|it| self.journal.receive(it, self.now_ms));
        self.acknowledged = self.journal.durable_index() as usize;
        Ok(full)
    }

    fn append(&mut self, lengths: &[usize]) {
        self.commit(lengths, 20_000).unwrap();
    }

    fn idle(&mut self) {
        self.now_ms += 1000;
        self.append(&[]);
    }

    fn close(mut self) -> Vec<Vec<u8>> {
        self.writer.take().unwrap().close().unwrap();
        self.batches
    }
}

fn batch_at(index: usize, len: usize) -> Vec<u8> {
    vec![index as u8 % 200 + 1; len]
}

fn fresh(mode: SyncMode) -> (SimDisk, Store) {
    let disk = SimDisk::new(1, DISK_BYTES);
    let store = Store::open(&disk, mode).unwrap();
    (disk, store)
}

fn recovered(disk: &SimDisk) -> Result<Vec<Vec<u8>>> {
    Store::open(disk, SyncMode::Always).map(|store| store.batches)
}

fn damage(disk: &SimDisk, name: &str, change: impl Fn(&mut Vec<u8>)) {
    disk.state().file(name).unwrap().damage(change);
}

#[track_caller]
fn assert_damaged(disk: &SimDisk, name: &str, at: u64) {
    match recovered(disk) {
        Err(StorageError::Damaged { path, offset, .. }) => {
            assert_eq!((path.file_name().unwrap().to_str().unwrap(), offset), (name, at));
        }
        other => panic!("{:?}", other.map(|batches| batches.len())),
    }
}

/// The mark, a snapshot and three segments, of which the last is a spare.
fn with_history() -> (SimDisk, Store) {
    let (disk, mut store) = fresh(SyncMode::Always);
    (0..20).for_each(|_| store.append(&[200]));
    store.commit(&[], 0).unwrap();
    while disk.list().unwrap().len() < 5 {
        store.append(&[200]);
    }
    assert_eq!(store.journal.snapshots, 1);
    (disk, store)
}

#[test]
fn a_power_cut_at_any_step_leaves_a_prefix_with_all_that_was_acknowledged() {
    for (mode, step) in [SyncMode::Always, SyncMode::Interval, SyncMode::Never]
        .into_iter()
        .flat_map(|mode| (0..200).map(move |step| (mode, step)))
    {
        let disk = SimDisk::new(step.into(), DISK_BYTES);
        disk.state().steps_to_crash = Some(step);
        let (mut written, mut acknowledged) = (Vec::new(), 0);
        if let Ok(mut store) = Store::open(&disk, mode) {
            while !disk.state().crashed && store.commit(&[90, 600], 0).is_ok() {
                store.now_ms += 30;
            }
            (written, acknowledged) = (store.batches, store.acknowledged);
        }
        disk.state().cut_power();
        let found = recovered(&disk).unwrap_or_else(|error| panic!("{mode} {step}: {error}"));
        assert!(written.starts_with(&found), "{mode} {step}");
        assert!(mode != SyncMode::Always || found.len() >= acknowledged, "step {step}");
    }
}

#[test]
fn a_snapshot_never_stands_past_the_synced_log() {
    for seed in 0..20 {
        let disk = SimDisk::new(seed, DISK_BYTES);
        let mut store = Store::open(&disk, SyncMode::Never).unwrap();
        store.commit(&[5000], 0).unwrap();
        assert_eq!(store.journal.snapshots, 1);
        disk.state().cut_power();
        assert_eq!(recovered(&disk).unwrap(), store.batches);
    }
}

#[test]
fn an_interval_later_everything_is_synced() {
    let (disk, mut store) = fresh(SyncMode::Interval);
    store.idle();
    store.append(&[2000, 2000]);
    store.now_ms += 100;
    store.append(&[]);
    disk.state().cut_power();
    assert_eq!(recovered(&disk).unwrap(), store.batches);
}

#[test]
fn no_flipped_bit_in_any_file_loses_a_batch_unnoticed() {
    let (disk, store) = with_history();
    let mut refused = 0;
    for name in disk.list().unwrap() {
        for at in (0..disk.read(&name).unwrap().len()).step_by(7) {
            // Only a scan: recovery would tidy the folder for the next round.
            let flip = |bytes: &mut Vec<u8>| bytes[at] ^= 1 << (at % 8);
            damage(&disk, &name, flip);
            let visit = &mut |_: Record<'_>, _| Ok(());
            match scan(&store.folder, visit).map(|scan| scan.end.index) {
                Ok(index) => assert_eq!(index, store.batches.len() as u64, "{name} at {at}"),
                Err(error) if error.to_string().contains(&name) => refused += 1,
                Err(error) => panic!("{name} at {at}: {error}"),
            }
            damage(&disk, &name, flip);
        }
    }
    assert!(refused > store.batches.len() * 200 / 7);
}

#[test]
fn a_zeroed_sector_is_damage_once_a_later_batch_or_the_mark_vouches_for_it() {
    type Vouch = fn(Store);
    let vouchers: [Vouch; 3] =
        [|mut store| store.idle(), |store| drop(store.close()), |mut store| store.append(&[10])];
    let torn_after = |vouch: Vouch| {
        let disk = SimDisk::new(1, 1 << 30);
        let mut store = Store::open(&disk, SyncMode::Always).unwrap();
        store.append(&[100]);
        store.append(&[2000, 100]);
        vouch(store);
        damage(&disk, FIRST_SEGMENT, |bytes| bytes[SECTOR_BYTES..][..SECTOR_BYTES].fill(0));
        disk
    };
    for vouch in vouchers {
        assert_damaged(&torn_after(vouch), FIRST_SEGMENT, 64 + 141);
    }
    // The sound batch after the hole was in the same write, so it proves nothing.
    let disk = torn_after(drop);
    assert_eq!(recovered(&disk).unwrap(), [batch_at(0, 100)]);
    assert_eq!(disk.read(FIRST_SEGMENT).unwrap().len(), 64 + 141, "no stale byte stays");
}

#[test]
fn the_loss_of_any_file_that_holds_data_is_noticed() {
    let names = with_history().0.list().unwrap();
    let mut noticed = 0;
    for name in &names {
        let (disk, store) = with_history();
        disk.remove(name).unwrap();
        match recovered(&disk) {
            Ok(batches) => assert_eq!(batches, store.batches, "{name}"),
            Err(error) if error.to_string().contains("missing") => noticed += 1,
            Err(error) => panic!("{name}: {error}"),
        }
    }
    assert_eq!(noticed, names.len() - 2, "all of {names:?} but the mark and the spare");

    let (disk, _) = with_history();
    names.iter().filter(|name| !name.ends_with("mark")).for_each(|name| disk.remove(name).unwrap());
    assert_damaged(&disk, FIRST_SEGMENT, 0);
}

#[test]
fn a_file_of_another_folder_is_refused() {
    let (disk, store) = fresh(SyncMode::Always);
    store.close();
    forge_header(&disk, FIRST_SEGMENT, |bytes| bytes[12] ^= 1);
    assert!(recovered(&disk).unwrap_err().to_string().contains("another data folder"));
}

fn forge_header(disk: &SimDisk, name: &str, change: impl Fn(&mut Vec<u8>)) {
    damage(disk, name, |bytes| {
        change(bytes);
        let checksum = crc32fast::hash(&bytes[..60]);
        bytes[60..64].copy_from_slice(&checksum.to_le_bytes());
    });
}

#[test]
fn a_folder_with_any_file_of_a_later_format_is_refused_by_name_and_left_as_it_is() {
    let with_leftovers = || {
        let (disk, _) = with_history();
        let mut store = Store::open(&disk, SyncMode::Always).unwrap();
        identity::publish(&store.folder, store.writer.as_ref().unwrap(), 9).unwrap();
        // A start would remove the next segment, which this has made ready, and the draft.
        store.append(&[2500]);
        disk.create("synced.mark.tmp").unwrap();
        disk
    };
    let contents = |disk: &SimDisk| -> Vec<_> {
        let names = disk.list().unwrap().into_iter();
        names.map(|name| (disk.read(&name).unwrap().to_vec(), name)).collect()
    };
    let later = headrace_wire::frame::VERSION as u8 + 1;
    for name in with_leftovers().list().unwrap().iter().filter(|name| !name.ends_with(".tmp")) {
        let disk = with_leftovers();
        forge_header(&disk, name, |bytes| bytes[8] = later);
        let before = contents(&disk);
        let expected = format!("{name} has format {later}, which needs a newer Headrace");
        assert!(recovered(&disk).unwrap_err().to_string().ends_with(&expected), "{name}");
        let repaired = repair(&disk.folder(), true, &mut |_, _| Ok(()));
        assert!(repaired.unwrap_err().to_string().ends_with(&expected), "{name}");
        assert!(contents(&disk) == before, "{name}");
    }
}

#[test]
fn what_is_recovered_after_a_failed_sync_survives_a_power_cut() {
    for seed in 0..50 {
        let disk = SimDisk::new(seed, 1 << 30);
        let mut store = Store::open(&disk, SyncMode::Never).unwrap();
        store.append(&[3000]);
        disk.state().error_rate = 1.0;
        store.writer.take().unwrap().close().unwrap_err();
        disk.state().error_rate = 0.0;

        assert_eq!(recovered(&disk).unwrap(), store.batches);
        disk.state().cut_power();
        assert_eq!(recovered(&disk).unwrap(), store.batches);
    }
}

#[test]
fn the_disk_counts_as_full_while_there_is_still_room_for_a_snapshot() {
    let (disk, mut store) = fresh(SyncMode::Always);
    let mut live_bytes = 0;
    while !store.commit(&[500], live_bytes).unwrap() {
        (live_bytes, store.now_ms) = (live_bytes + 500, store.now_ms + 40);
    }
    let free_bytes = disk.capacity().unwrap().free_bytes;
    assert!((live_bytes..DISK_BYTES * 3 / 4).contains(&free_bytes), "{free_bytes} {live_bytes}");

    disk.state().total_bytes *= 2;
    store.idle();
    assert!(!store.commit(&[], live_bytes).unwrap());
}
