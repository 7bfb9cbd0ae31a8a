//! A disk that does all that the assumptions allow: it drops, tears and reorders unsynced writes,
//! loses unsynced names, fails, fills up and flips bits.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use super::file::SimFile;
use crate::storage::Folder;
use crate::storage::disk::{Capacity, Contents, Disk, DiskFile, SECTOR_BYTES};

type Names = BTreeMap<String, usize>;

/// One atomic change of the directory.
struct NameChange {
    removed: Option<String>,
    added: Option<(String, usize)>,
}

impl NameChange {
    fn apply(&self, names: &mut Names) {
        if let Some(name) = &self.removed {
            names.remove(name);
        }
        names.extend(self.added.clone());
    }
}

pub(crate) struct State {
    rng: Rng,
    files: Vec<SimFile>,
    names: Names,
    durable_names: Names,
    unsynced_names: Vec<NameChange>,
    pub total_bytes: u64,
    /// The size that the disk states, if not its own. A small one makes the segments small.
    pub stated_bytes: Option<u64>,
    /// What other programs use.
    pub foreign_bytes: u64,
    /// The process dies in the step that finds this at zero.
    pub steps_to_crash: Option<u32>,
    pub crashed: bool,
    /// The chance that a step fails.
    pub error_rate: f64,
    pub failed_syncs: u64,
    pub written_bytes: u64,
    /// Segments that were made of an earlier one.
    pub recycled_segments: u64,
    /// As while a backup has every file open.
    pub files_are_shared: bool,
}

impl State {
    pub(crate) fn used_bytes(&self) -> u64 {
        self.names.values().map(|&file| self.files[file].cache.len() as u64).sum()
    }

    fn free_bytes(&self) -> u64 {
        self.total_bytes.saturating_sub(self.used_bytes() + self.foreign_bytes)
    }

    /// The file of this name, for a test to read or damage.
    pub(crate) fn file(&mut self, name: &str) -> io::Result<&mut SimFile> {
        let file = self.find(name)?;
        Ok(&mut self.files[file])
    }

    /// The process ends and the machine stays up. The kernel may forget pages that it calls clean.
    pub(crate) fn kill(&mut self) {
        (self.crashed, self.steps_to_crash) = (false, None);
        if self.rng.bool() {
            self.files.iter_mut().for_each(|file| file.evict(&mut self.rng));
        }
    }

    /// Any part of what was not synced is lost.
    pub(crate) fn cut_power(&mut self) {
        self.kill();
        let keep = self.rng.choice([0.0, 0.5, 0.5, 0.9, 1.0]).unwrap();
        for change in self.unsynced_names.drain(..) {
            if self.rng.f64() < keep {
                change.apply(&mut self.durable_names);
            }
        }
        self.names = self.durable_names.clone();
        for (index, file) in self.files.iter_mut().enumerate() {
            match self.names.values().any(|named| *named == index) {
                true => file.cut_power(keep, &mut self.rng),
                false => *file = SimFile::default(),
            }
        }
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(ErrorKind::NotFound.into())
    }

    /// Starts a step that changes the disk. `Ok(false)` means that it fails, perhaps half done.
    fn step(&mut self) -> io::Result<bool> {
        if self.crashed {
            return Err(io::Error::other("the process is dead"));
        }
        self.crashed = self.steps_to_crash == Some(0);
        self.steps_to_crash = self.steps_to_crash.and_then(|steps| steps.checked_sub(1));
        Ok(!self.crashed && self.rng.f64() >= self.error_rate)
    }

    fn change_names(
        &mut self,
        removed: Option<&str>,
        added: Option<(&str, usize)>,
    ) -> io::Result<()> {
        outcome(self.step()?)?;
        let added = added.map(|(name, file)| (name.into(), file));
        let change = NameChange { removed: removed.map(Into::into), added };
        change.apply(&mut self.names);
        self.unsynced_names.push(change);
        Ok(())
    }
}

fn outcome(succeeded: bool) -> io::Result<()> {
    if succeeded { Ok(()) } else { Err(io::Error::other("simulated I/O error")) }
}

#[derive(Clone)]
pub(crate) struct SimDisk(Arc<Mutex<State>>);

impl SimDisk {
    pub(crate) fn new(seed: u64, total_bytes: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            rng: Rng::with_seed(seed),
            files: Vec::new(),
            names: Names::new(),
            durable_names: Names::new(),
            unsynced_names: Vec::new(),
            total_bytes,
            stated_bytes: None,
            foreign_bytes: 0,
            steps_to_crash: None,
            crashed: false,
            error_rate: 0.0,
            failed_syncs: 0,
            written_bytes: 0,
            recycled_segments: 0,
            files_are_shared: false,
        })))
    }

    /// Half of these have segments so small that a short run fills and recycles many.
    pub(crate) fn random(rng: &mut Rng, total_bytes: u64) -> Self {
        let disk = Self::new(rng.u64(..), total_bytes);
        disk.state().stated_bytes = rng.bool().then(|| 32 << rng.u8(10..12));
        disk
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub(crate) fn folder(&self) -> Folder {
        Folder::new(Arc::new(self.clone()), "data".into())
    }
}

impl Disk for SimDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state().names.keys().cloned().collect())
    }

    fn read(&self, name: &str) -> io::Result<Contents> {
        Ok(Box::new(self.state().file(name)?.cache.clone()))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut state = self.state();
        let file = state.files.len();
        state.files.push(SimFile::default());
        state.change_names(None, Some((name, file)))?;
        Ok(Box::new(OpenFile(self.clone(), file)))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(OpenFile(self.clone(), self.state().find(name)?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.state();
        let file = state.find(from)?;
        state.change_names(Some(from), Some((to, file)))?;
        state.recycled_segments += u64::from([from, to].iter().all(|it| it.ends_with(".wal.tmp")));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.state().find(name)?;
        self.state().change_names(Some(name), None)
    }

    fn may_be_shared(&self, _: &str) -> bool {
        self.state().files_are_shared
    }

    fn sync_names(&self) -> io::Result<()> {
        let mut state = self.state();
        outcome(state.step()?)?;
        state.durable_names = state.names.clone();
        state.unsynced_names.clear();
        Ok(())
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let state = self.state();
        let total_bytes = state.stated_bytes.unwrap_or(state.total_bytes);
        Ok(Capacity { total_bytes, free_bytes: state.free_bytes() })
    }
}

struct OpenFile(SimDisk, usize);

impl DiskFile for OpenFile {
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let state = &mut *self.0.state();
        let succeeds = state.step()?;
        let room = state.files[self.1].cache.len() as u64 + state.free_bytes();
        let end = offset + bytes.len() as u64;
        if succeeds && end <= room {
            state.written_bytes += bytes.len() as u64;
            state.files[self.1].write(offset as usize, bytes);
            return Ok(());
        }
        let reached = state.rng.u64(offset..=end).min(room);
        state.files[self.1].write_part(offset as usize, bytes, reached as usize);
        outcome(succeeds).and(Err(ErrorKind::StorageFull.into()))
    }

    fn allocate(&mut self, len: u64) -> io::Result<bool> {
        let mut state = self.0.state();
        outcome(state.step()?)?;
        if len > state.free_bytes() {
            return Err(ErrorKind::StorageFull.into());
        }
        state.files[self.1].truncate(len as usize);
        Ok(true)
    }

    fn block_bytes(&self) -> usize {
        SECTOR_BYTES
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        let mut state = self.0.state();
        outcome(state.step()?)?;
        state.files[self.1].truncate(len as usize);
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let state = &mut *self.0.state();
        let succeeds = state.step()?;
        if succeeds {
            state.files[self.1].sync();
        } else if !state.crashed {
            state.failed_syncs += 1;
            state.files[self.1].fail_sync(&mut state.rng);
        }
        outcome(succeeds)
    }
}
