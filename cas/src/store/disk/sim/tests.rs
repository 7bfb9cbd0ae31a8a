use std::collections::HashMap;
use std::fs;
use std::sync::Arc;

use fastrand::Rng;
use rustix::io::Errno;
use tempfile::TempDir;

use super::image::write_image;
use super::recording::{Contents, Recorder, Step, files_under};
use crate::store::disk::folder::{FileName, Folder};
use crate::store::disk::room::Room;
use crate::store::disk::{Draft, Shared};
use crate::store::{Key, results};
use crate::{Digest, DigestFunction, Result};

/// Values of up to 512 bytes are packed.
const SMALL_BYTES: u64 = 512;
const TIGHT_BYTES: u64 = 48 << 10;
const AMPLE_BYTES: u64 = 1 << 30;
const CHECKPOINT_CHANGES: usize = 6;
const VALUES: usize = 60;
/// The first so many are in a folder of format 1 at the start.
const OLD_VALUES: usize = 8;

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("HEADRACE_SIM_STORES").map_or(1, |count| count.parse().unwrap())
}

/// Every fifth has a file of its own, and every seventh is a result, which has several versions.
fn value(number: usize, version: u8) -> (Key, Vec<u8>) {
    let mut rng = Rng::with_seed(number as u64);
    let mut data =
        vec![0; if number.is_multiple_of(5) { rng.usize(600..6000) } else { rng.usize(1..400) }];
    rng.fill(&mut data);
    let digest = Digest::of(DigestFunction::Sha256, &data);
    if !number.is_multiple_of(7) {
        return (Key::Blob(digest), data);
    }
    data.resize(if version % 3 == 2 { 700 } else { 100 }, version);
    data[0] = version;
    (Key::Result(digest), results::sealed(digest, &data))
}

struct Rig {
    disk: Arc<Shared>,
    recorder: Recorder,
    _folder: TempDir,
}

fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn old_folder() -> TempDir {
    let folder = scratch();
    for (serial, (key, data)) in (0..OLD_VALUES).map(|number| value(number, 0)).enumerate() {
        let file = FileName {
            name: key.into(),
            size_bytes: key.parts().1.size_bytes(),
            serial: serial as u64,
        };
        let shard = folder.path().join(format!("{:02x}", file.name.shard()));
        fs::create_dir_all(&shard)
            .and_then(|()| fs::write(shard.join(file.to_string()), data))
            .unwrap();
    }
    folder
}

fn open(recorder: &Recorder, max_bytes: u64) -> Result<Arc<Shared>> {
    let folder = Folder::open(&recorder.root, Arc::new(recorder.clone()))?;
    let room = Room::new(Some(max_bytes), 0).with_small_bytes(SMALL_BYTES);
    Shared::open(folder, Box::new(recorder.clone()), room, CHECKPOINT_CHANGES).map(Arc::new)
}

/// For each value: its versions, each with the number of steps when its write had succeeded.
type Written = HashMap<usize, Vec<(u8, usize)>>;

impl Rig {
    fn new(folder: TempDir, table: Arc<Contents>, max_bytes: u64) -> Self {
        let recorder = Recorder::new(folder.path(), table);
        Self { disk: open(&recorder, max_bytes).unwrap(), recorder, _folder: folder }
    }

    fn after_crash(steps: &[Step], power_cut: Option<&mut Rng>, max_bytes: u64) -> Self {
        let folder = scratch();
        let table = write_image(steps, power_cut, folder.path());
        Self::new(folder, table, max_bytes)
    }

    fn steps(&self) -> Vec<Step> {
        self.recorder.recording.lock().steps.clone()
    }

    fn put(&self, number: usize, version: u8) -> Result<()> {
        let (key, data) = value(number, version);
        self.disk.put(&[(key, &data)])
    }

    /// Gives the version of a value that is there. Whatever is served or reported must be right.
    fn get(&self, number: usize) -> Result<Option<u8>> {
        let (key, _) = value(number, 0);
        let is_reported = match key {
            Key::Blob(digest) => self.disk.missing(vec![digest], 1000)?.is_empty(),
            Key::Result(_) => false,
        };
        // As one key of a long call, so that it is not kept in memory.
        let mut values = vec![Some(bytes::Bytes::new()); 1000];
        values[0] = None;
        self.disk.read(&[key; 1000], &mut values)?;
        let read = values.swap_remove(0);
        let has_faults = self.recorder.recording.lock().faults.is_some();
        assert!(
            read.is_some() || !is_reported || has_faults,
            "value {number} was only said to be there"
        );
        Ok(read.map(|data| {
            let version = if let Key::Result(_) = key { data[64] } else { 0 };
            assert_eq!(data, value(number, version).1, "value {number} is wrong");
            version
        }))
    }

    fn work(&self, seed: u64, actions: usize) -> Written {
        let (mut rng, mut written) = (Rng::with_seed(seed), Written::new());
        written.extend((0..OLD_VALUES).map(|number| (number, vec![(0, 0)])));
        for version in 1..=actions as u8 {
            let number = rng.usize(..VALUES);
            match rng.u8(..10) {
                0..6 if self.put(number, version).is_ok() => {
                    let steps = self.recorder.recording.lock().steps.len();
                    let version = if number % 7 == 0 { version } else { 0 };
                    written.entry(number).or_default().push((version, steps));
                }
                0..8 => drop(self.get(number)),
                _ => (0..3).for_each(|_| drop(self.disk.maintain())),
            }
        }
        written
    }

    /// The store must take every value, finish its migration, and then hold no more than its limit.
    fn assert_recovers(&self, max_bytes: u64) {
        for number in 0..VALUES {
            self.put(number, 1).unwrap();
            assert!(self.get(number).unwrap().is_some(), "value {number} was not kept");
        }
        while self.disk.maintain().unwrap() {}
        assert!(self.disk.usage().used_bytes <= max_bytes);
        let is_old = |path: &&std::path::PathBuf| {
            path.parent().unwrap().parent() == Some(&self.recorder.root)
                && path.parent().unwrap().file_name().unwrap().len() == 2
        };
        assert_eq!(files_under(&self.recorder.root).iter().find(is_old), None);
    }
}

#[test]
fn a_kill_at_any_step_loses_nothing_and_a_power_cut_only_what_is_recent() {
    for seed in seeds() {
        let rig = Rig::new(old_folder(), Arc::default(), AMPLE_BYTES);
        let first = rig.steps().len();
        let (written, steps, mut rng) = (rig.work(seed, 100), rig.steps(), Rng::with_seed(seed));
        assert!(steps.iter().filter(|it| matches!(it, Step::SyncFile(_))).count() > OLD_VALUES + 3);
        for (end, is_cut) in (first..=steps.len()).flat_map(|end| [(end, false), (end, true)]) {
            let crashed = Rig::after_crash(&steps[..end], is_cut.then_some(&mut rng), AMPLE_BYTES);
            let checkpoint = steps[..end]
                .iter()
                .rposition(|it| matches!(it, Step::SyncFolder(it) if it.as_os_str().is_empty()));
            let is_committed =
                |at: &usize| matches!(steps[..end].get(at + 1), Some(Step::Commit(_)));
            for number in 0..VALUES {
                let found = crashed.get(number).unwrap();
                let versions = written.get(&number).map_or(&[][..], Vec::as_slice);
                let Some(&(last, _)) = versions.iter().rfind(|(_, at)| *at <= end) else {
                    continue;
                };
                // No file of its own is ever synced, and a result may have been moving to one.
                let is_packed_blob = number % 5 > 0 && number % 7 > 0;
                let is_durable =
                    is_packed_blob && versions[0].1 <= checkpoint.filter(is_committed).unwrap_or(0);
                if !is_cut || is_durable {
                    assert!(
                        found >= Some(last),
                        "seed {seed}, step {end}, cut {is_cut}: value {number} is lost"
                    );
                }
            }
        }
    }
}

#[test]
fn a_store_that_evicts_serves_nothing_wrong_after_a_crash_at_any_step_or_during_its_recovery() {
    for seed in seeds() {
        let rig = Rig::new(old_folder(), Arc::default(), TIGHT_BYTES);
        let first = rig.steps().len();
        rig.work(seed, 200);
        assert!(rig.disk.usage().evicted_files > 5, "{:?}", rig.disk.usage());
        let (steps, mut rng) = (rig.steps(), Rng::with_seed(seed));
        for end in first..=steps.len() {
            let mut crashed = Rig::after_crash(&steps[..end], Some(&mut rng), TIGHT_BYTES);
            if end % 4 == 0 {
                let steps = crashed.steps();
                let end = steps.len() - rng.usize(..4).min(steps.len());
                crashed = Rig::after_crash(&steps[..end], Some(&mut rng), TIGHT_BYTES);
            }
            (0..VALUES).for_each(|number| _ = crashed.get(number).unwrap());
            if end % 8 == 0 {
                crashed.assert_recovers(TIGHT_BYTES);
                let on_disk = crashed.recorder.used_bytes();
                assert!(on_disk <= TIGHT_BYTES, "seed {seed}, step {end}: {on_disk} bytes");
            }
        }
    }
}

#[test]
fn an_error_at_any_step_serves_nothing_wrong_and_passes() {
    for seed in seeds() {
        let clean = Rig::new(old_folder(), Arc::default(), TIGHT_BYTES);
        clean.work(seed, 120);
        let calls = clean.recorder.recording.lock().calls;
        let errors = [Errno::IO, Errno::NOSPC, Errno::MFILE];
        for (call, error) in (0..calls).zip(errors.into_iter().cycle().skip(seed as usize)) {
            let folder = old_folder();
            let recorder = Recorder::new(folder.path(), Arc::default());
            let failing = call..call + if call % 5 == 0 { 8 } else { 1 };
            recorder.recording.lock().faults = Some((failing, error.raw_os_error()));
            let disk = (0..10).find_map(|_| open(&recorder, TIGHT_BYTES).ok()).unwrap();
            let rig = Rig { disk, recorder, _folder: folder };
            rig.work(seed, 120);
            rig.recorder.recording.lock().faults = None;
            assert_eq!(rig.disk.state.lock().room.reserved_bytes, 0, "seed {seed}, call {call}");
            if call % 4 == 0 {
                let crashed = Rig::after_crash(
                    &rig.steps(),
                    Some(&mut Rng::with_seed(call as u64)),
                    TIGHT_BYTES,
                );
                (0..VALUES).for_each(|number| _ = crashed.get(number).unwrap());
                rig.assert_recovers(TIGHT_BYTES);
            }
        }
    }
}

#[test]
fn a_disk_that_fills_before_the_store_does_is_given_room_and_pinned_blobs_stay() {
    let rig = Rig::new(scratch(), Arc::default(), AMPLE_BYTES);
    rig.recorder.recording.lock().capacity_bytes = Some(24 << 10);
    let pinned = [1, 5].map(|number| value(number, 0).0.parts().1);
    [1, 5].into_iter().for_each(|number| rig.put(number, 0).unwrap());
    rig.disk.state.lock().room.pin(&pinned);
    (6..400).for_each(|number| rig.put(number, 0).unwrap());
    assert!(rig.disk.usage().evicted_files > 200);
    assert_eq!(
        [1, 5, 6, 399].map(|number| rig.get(number).unwrap().is_some()),
        [true, true, false, true]
    );
}

#[test]
fn uploads_of_one_blob_share_a_file_and_a_wrong_one_spoils_no_other() {
    let rig = Rig::new(scratch(), Arc::default(), AMPLE_BYTES);
    let (key, data) = value(5, 0);
    let [mut wrong, mut first, mut second] =
        [(); 3].map(|()| Draft::new(rig.disk.clone(), Some(key.parts().1)));
    [&mut wrong, &mut first, &mut second]
        .into_iter()
        .for_each(|it| it.append(&data[..500]).unwrap());
    assert_eq!(rig.disk.usage().used_bytes, 4096);
    wrong.append(&[!data[500]]).unwrap();
    [&mut first, &mut second].into_iter().for_each(|it| it.append(&data[500..]).unwrap());
    drop(wrong);
    [first, second].into_iter().for_each(|draft| draft.commit(key).unwrap());
    assert_eq!((rig.get(5).unwrap(), rig.disk.usage().files), (Some(0), 1));
    assert_eq!(files_under(&rig.recorder.root).len(), 2);
}
