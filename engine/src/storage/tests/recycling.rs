//! Segments that are written over earlier ones.

use super::*;

/// With its header and stamps, a batch of this length has the same place in every segment.
const ALIGNED_LEN: usize = 467;

impl Store {
    /// A store of format 2 whose snapshots are empty.
    fn recycling(disk: &SimDisk, mode: SyncMode) -> Result<Self> {
        let mut store = Self { forgets: true, ..Self::open(disk, mode)? };
        store.journal.raise_format(2);
        Ok(store)
    }

    fn churn(&mut self, lengths: &[usize]) -> Result<bool> {
        self.now_ms += 30;
        self.commit(lengths, 2000)
    }

    fn last_segment(&self) -> (String, usize) {
        let end = scan(&self.folder, &mut |_, _| Ok(())).unwrap().end;
        (end.name().to_string(), end.offset as usize)
    }
}

/// Where the log ends, and the batches after the snapshot.
fn log_of(disk: &SimDisk) -> Result<(usize, Vec<Vec<u8>>)> {
    let store = Store::open(disk, SyncMode::Always)?;
    Ok((store.journal.last_index() as usize, store.batches))
}

/// The log ends near the start of a recycled segment, with stale batches after it.
fn recycled() -> (SimDisk, Store) {
    let disk = SimDisk::new(1, 2 * DISK_BYTES);
    let mut store = Store::recycling(&disk, SyncMode::Always).unwrap();
    while disk.state().recycled_segments < 2 || store.last_segment().1 > 2 * SECTOR_BYTES {
        assert!(store.batches.len() < 500, "nothing is recycled");
        store.churn(&[ALIGNED_LEN]).unwrap();
    }
    let (name, end) = store.last_segment();
    assert!(disk.read(&name).unwrap()[end..].windows(4).any(|it| it == b"evts"));
    (disk, store)
}

fn drafts(disk: &SimDisk) -> usize {
    disk.list().unwrap().iter().filter(|name| name.ends_with(".tmp")).count()
}

#[test]
fn a_power_cut_at_any_step_loses_nothing_and_replays_nothing_stale() {
    let mut recycled = 0;
    for (mode, step) in [SyncMode::Always, SyncMode::Never]
        .into_iter()
        .flat_map(|mode| (100..500).map(move |step| (mode, step)))
    {
        let disk = SimDisk::new(step.into(), DISK_BYTES);
        let mut rng = fastrand::Rng::with_seed(step.into());
        disk.state().steps_to_crash = Some(step);
        let mut store = Store::recycling(&disk, mode).unwrap();
        let mut len = || if step % 2 == 0 { ALIGNED_LEN } else { rng.usize(1..1200) };
        while !disk.state().crashed && store.churn(&[len(), len()]).is_ok() {}
        disk.state().cut_power();
        let (end, found) = log_of(&disk).unwrap_or_else(|error| panic!("{mode} {step}: {error}"));
        assert!(store.batches[..end].ends_with(&found), "{mode} {step}");
        assert!(mode != SyncMode::Always || end >= store.acknowledged, "step {step}");
        recycled += u32::from(disk.state().recycled_segments > 0);
    }
    assert!(recycled > 500, "{recycled}");
}

#[test]
fn one_folder_outlives_many_crashes_and_failed_syncs() {
    for seed in 0..10 {
        let (disk, mut rng) = (SimDisk::new(seed, DISK_BYTES), fastrand::Rng::with_seed(seed));
        let (mut written, mut acknowledged) = (Vec::new(), 0);
        for _ in 0..60 {
            let mut store = Store::recycling(&disk, SyncMode::Always).unwrap();
            let end = store.journal.last_index() as usize;
            assert!(end >= acknowledged && written[..end].ends_with(&store.batches), "{seed}");
            store.batches = written[..end].to_vec();
            disk.state().steps_to_crash = Some(rng.u32(..300));
            disk.state().error_rate = rng.choice([0.0, 0.01]).unwrap();
            while !disk.state().crashed && store.churn(&[rng.usize(1..1500), 60]).is_ok() {}
            (written, acknowledged) = (store.batches, store.acknowledged.max(end));
            let mut disk = disk.state();
            disk.error_rate = 0.0;
            if rng.bool() { disk.cut_power() } else { disk.kill() }
        }
        assert!(disk.state().recycled_segments > 30, "{}", disk.state().recycled_segments);
    }
}

#[test]
fn stale_batches_are_no_torn_tail() {
    let (disk, store) = recycled();
    assert_eq!(scan(&store.folder, &mut |_, _| Ok(())).unwrap().torn_bytes, 0);
    assert_eq!(repair(&store.folder, false, &mut |_, _| Ok(())).unwrap(), None);

    // A start goes on in the same space.
    let (name, _) = store.last_segment();
    let (len, written) = (disk.read(&name).unwrap().len(), store.batches.len());
    Store::open(&disk, SyncMode::Always).unwrap().append(&[700]);
    assert_eq!(disk.read(&name).unwrap().len(), len);
    assert_eq!(log_of(&disk).unwrap().0, written + 1);
}

#[test]
fn any_flipped_bit_in_the_last_batch_is_damage_with_nothing_to_vouch_for_it() {
    let (disk, mut store) = recycled();
    let (name, start) = store.last_segment();
    store.append(&[1200]);
    for bit in start * 8..store.last_segment().1 * 8 {
        let flip = |bytes: &mut Vec<u8>| bytes[bit / 8] ^= 1 << (bit % 8);
        damage(&disk, &name, flip);
        assert_damaged(&disk, &name, start as u64);
        damage(&disk, &name, flip);
    }
}

#[test]
fn a_stale_sector_is_a_tear_until_a_later_batch_or_the_mark_vouches_for_it() {
    type Vouch = fn(Store);
    let vouchers: [Vouch; 3] =
        [|mut store| store.idle(), |store| drop(store.close()), |mut store| store.append(&[10])];
    // The last write has one sector put back as it was, or filled with `garbage`.
    let torn_after = |vouch: Vouch, sector: usize, garbage: Option<u8>| {
        let (disk, mut store) = recycled();
        let ((name, start), sound) = (store.last_segment(), store.batches.len());
        let before = disk.read(&name).unwrap().to_vec();
        store.append(&[1600, 100]);
        vouch(store);
        let at = (start / SECTOR_BYTES + sector) * SECTOR_BYTES;
        let old =
            garbage.map_or(before[at..][..SECTOR_BYTES].to_vec(), |it| vec![it; SECTOR_BYTES]);
        damage(&disk, &name, |bytes| bytes[at..][..SECTOR_BYTES].copy_from_slice(&old));
        (disk, name, start, sound)
    };
    for sector in 0..3 {
        for vouch in vouchers {
            let (disk, name, start, _) = torn_after(vouch, sector, None);
            assert_damaged(&disk, &name, start as u64);
        }
        let (disk, name, start, sound) = torn_after(drop, sector, None);
        assert_eq!(log_of(&disk).unwrap().0, sound);
        assert_eq!(disk.read(&name).unwrap().len(), start, "no part of the torn write stays");
    }
    let (disk, name, start, _) = torn_after(drop, 1, Some(0x55));
    assert_damaged(&disk, &name, start as u64);
}

#[test]
fn a_busy_log_is_recycled_unless_it_is_of_format_1_or_a_backup_holds_its_files() {
    let overhead = |format, files_are_shared| {
        let disk = SimDisk::new(1, 32 * DISK_BYTES);
        disk.state().files_are_shared = files_are_shared;
        let mut store = Store { forgets: true, ..Store::open(&disk, SyncMode::Always).unwrap() };
        store.journal.raise_format(format);
        let mut written_by_churn = || {
            let before = disk.state().written_bytes;
            (0..100).for_each(|_| _ = store.churn(&[10_000]).unwrap());
            disk.state().written_bytes - before
        };
        written_by_churn();
        (written_by_churn() as f64 / 1e6, disk.state().recycled_segments > 0)
    };
    assert!(matches!(overhead(2, false), (1.0..1.1, true)));
    assert!(matches!(overhead(2, true), (_, false)));
    assert!(matches!(overhead(1, false), (1.9.., false)));
}

#[test]
fn a_new_log_with_large_groups_writes_no_zeros() {
    let disk = SimDisk::new(1, 1 << 30);
    let mut store = Store::recycling(&disk, SyncMode::Always).unwrap();
    let before = disk.state().written_bytes;
    (0..20).for_each(|_| store.append(&[100_000]));
    assert!(disk.list().unwrap().len() > 4);
    assert!(disk.state().written_bytes - before < 2_050_000);
}

#[test]
fn free_files_go_when_the_log_is_idle_or_closed_or_the_disk_is_filling() {
    type Event = fn(&SimDisk, Store);
    let events: [Event; 3] = [
        |_, mut store| (0..11).for_each(|_| store.idle()),
        |_, store| drop(store.close()),
        |disk, mut store| {
            let free_bytes = disk.capacity().unwrap().free_bytes;
            disk.state().foreign_bytes = free_bytes - DISK_BYTES / 2;
            for _ in 0..10 {
                assert!(!store.churn(&[1]).unwrap(), "they go before the disk counts as full");
            }
        },
    ];
    for event in events {
        let (disk, mut store) = recycled();
        while drafts(&disk) < 2 {
            store.churn(&[ALIGNED_LEN]).unwrap();
        }
        store.idle();
        assert!(drafts(&disk) > 0);
        event(&disk, store);
        assert_eq!(drafts(&disk), 0);
    }
}
