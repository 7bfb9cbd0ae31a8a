//! Real files and a table in memory, which note each step and can fail any one.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::disk::entry::{Entry, Name};
use crate::store::disk::files::{Files, SystemFiles};
use crate::store::disk::ledger::Ledger;
use crate::store::disk::table::Table;

pub(super) type Contents = (BTreeMap<Name, Entry>, Option<Ledger>);

/// A file is known by the number of the step that made it.
#[derive(Clone, Debug)]
pub(super) enum Step {
    Create(PathBuf),
    Write {
        file: usize,
        offset: usize,
        data: Vec<u8>,
    },
    SyncFile(usize),
    SyncFolder(PathBuf),
    Rename(PathBuf, PathBuf),
    Remove(PathBuf),
    /// All that the table holds afterwards.
    Commit(Arc<Contents>),
}

#[derive(Debug, Default)]
pub(super) struct Recording {
    pub(super) steps: Vec<Step>,
    pub(super) table: Arc<Contents>,
    /// Calls so far, those that only read included.
    pub(super) calls: usize,
    /// The calls that fail, and their error number.
    pub(super) faults: Option<(std::ops::Range<usize>, i32)>,
    /// A write fails if the files would take more than this.
    pub(super) capacity_bytes: Option<u64>,
    by_inode: HashMap<u64, usize>,
}

impl Recording {
    fn call(&mut self) -> io::Result<()> {
        self.calls += 1;
        let fault = self.faults.as_ref().filter(|(calls, _)| calls.contains(&(self.calls - 1)));
        fault.map_or(Ok(()), |(_, number)| Err(io::Error::from_raw_os_error(*number)))
    }
}

#[derive(Clone, Debug)]
pub(super) struct Recorder {
    pub(super) root: PathBuf,
    pub(super) recording: Arc<Mutex<Recording>>,
}

pub(super) fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().into_iter().flatten().map(|file| file.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

impl Recorder {
    /// What the folder holds already is recorded as durable.
    pub(super) fn new(root: &Path, table: Arc<Contents>) -> Self {
        let mut recording = Recording { table: table.clone(), ..Recording::default() };
        for path in files_under(root) {
            let (file, data) = (recording.steps.len(), std::fs::read(&path).unwrap());
            recording.by_inode.insert(path.metadata().unwrap().ino(), file);
            let path = path.strip_prefix(root).unwrap();
            let synced = [Step::SyncFile(file), Step::SyncFolder(path.parent().unwrap().into())];
            recording
                .steps
                .extend([Step::Create(path.into()), Step::Write { file, offset: 0, data }]);
            recording.steps.extend(synced);
        }
        recording.steps.push(Step::Commit(table));
        Self { root: root.into(), recording: Arc::new(Mutex::new(recording)) }
    }

    fn relative(&self, path: &Path) -> PathBuf {
        path.strip_prefix(&self.root).unwrap().into()
    }

    fn run(&self, act: impl FnOnce() -> io::Result<()>, step: Step) -> io::Result<()> {
        let mut recording = self.recording.lock();
        recording.call().and_then(|()| act()).map(|()| recording.steps.push(step))
    }

    pub(super) fn used_bytes(&self) -> u64 {
        files_under(&self.root).iter().map(|path| path.metadata().unwrap().len()).sum()
    }
}

impl Files for Recorder {
    fn create(&self, path: &Path) -> io::Result<File> {
        let mut recording = self.recording.lock();
        let (file, step) =
            (recording.call().and_then(|()| SystemFiles.create(path))?, recording.steps.len());
        recording.by_inode.insert(file.metadata()?.ino(), step);
        recording.steps.push(Step::Create(self.relative(path)));
        Ok(file)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        self.recording.lock().call().and_then(|()| SystemFiles.create_folder(path))
    }

    fn read(&self, file: &File, offset: u64, data: &mut [u8]) -> io::Result<()> {
        self.recording.lock().call().and_then(|()| SystemFiles.read(file, offset, data))
    }

    /// One that fails has written half.
    fn write(&self, file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut recording = self.recording.lock();
        let outcome = match recording.capacity_bytes {
            Some(most) if self.used_bytes() + data.len() as u64 > most => {
                return Err(io::ErrorKind::StorageFull.into());
            }
            _ => recording.call(),
        };
        let data = if outcome.is_ok() { data } else { &data[..data.len() / 2] };
        SystemFiles.write(file, offset, data)?;
        let file = recording.by_inode[&file.metadata()?.ino()];
        recording.steps.push(Step::Write { file, offset: offset as usize, data: data.into() });
        outcome
    }

    /// Nothing is really synced, since no power is really cut.
    fn sync(&self, path: &Path) -> io::Result<()> {
        let step = match path.metadata()? {
            folder if folder.is_dir() => Step::SyncFolder(self.relative(path)),
            file => Step::SyncFile(self.recording.lock().by_inode[&file.ino()]),
        };
        self.run(|| Ok(()), step)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.run(
            || SystemFiles.rename(from, to),
            Step::Rename(self.relative(from), self.relative(to)),
        )
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.run(|| SystemFiles.remove(path), Step::Remove(self.relative(path)))
    }
}

impl Table for Recorder {
    fn get(&self, name: Name) -> io::Result<Option<Entry>> {
        let mut recording = self.recording.lock();
        recording.call().map(|()| recording.table.0.get(&name).copied())
    }

    fn ledger(&self) -> io::Result<Option<Ledger>> {
        let mut recording = self.recording.lock();
        recording.call().map(|()| recording.table.1.clone())
    }

    fn commit(&self, changes: &[(Name, Option<Entry>)], ledger: &Ledger) -> io::Result<()> {
        assert!(changes.is_sorted_by(|a, b| a.0.to_bytes() < b.0.to_bytes()));
        let mut entries = self.recording.lock().table.0.clone();
        for &(name, entry) in changes {
            entries.remove(&name);
            entries.extend(entry.map(|entry| (name, entry)));
        }
        let table = Arc::new((entries, Some(ledger.clone())));
        self.run(|| Ok(()), Step::Commit(table.clone()))
            .map(|()| self.recording.lock().table = table)
    }

    fn compact(&self, front: u64) -> io::Result<bool> {
        let mut table = Contents::clone(&self.recording.lock().table);
        table.0.retain(|_, entry| entry.is_old() || entry.serial >= front);
        let table = Arc::new(table);
        self.run(|| Ok(()), Step::Commit(table.clone()))?;
        self.recording.lock().table = table;
        Ok(false)
    }
}
