//! Reading a data folder from its snapshot to the end of its log, changing nothing.

use std::ops::Range;

use super::batch::{self, Found, Tail};
use super::header::{self, Position};
use super::name::Name;
use super::{Folder, Result, StorageError, mark, snapshot};

/// Bytes that passed their checksum.
pub(crate) enum Record<'a> {
    /// A part of the snapshot.
    Chunk(&'a [u8]),
    /// The events of one batch.
    Events(&'a [u8]),
}

/// Where a record is stored.
#[derive(Clone, Copy)]
pub(crate) struct RecordLocation {
    pub name: Name,
    pub offset: u64,
    /// Of the last batch that the record covers.
    pub index: u64,
}

/// Takes each record, or says why it makes no sense.
pub(crate) type Visit<'a> =
    &'a mut dyn FnMut(Record<'_>, RecordLocation) -> std::result::Result<(), String>;

/// What a sound data folder holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The size of the snapshot; zero if there is none.
    pub snapshot_bytes: u64,
    /// Batches in the log after the snapshot.
    pub log_batches: u64,
    /// The size of those batches.
    pub log_bytes: u64,
    /// The index of the last batch.
    pub last_batch: u64,
    /// What a crash left unfinished after it, which the next start cuts off.
    pub torn_bytes: u64,
    /// The term and index of the last replicated entry, where [`verify`](crate::data::verify) has
    /// read the data of a cluster's member.
    pub last_entry: Option<(u64, u64)>,
}

/// Reads a folder that should hold data, from start to end.
pub(crate) fn scan(folder: &Folder, visit: Visit<'_>) -> Result<Scan> {
    let mut scan = Scan::read_existing(folder, visit)?;
    scan.read_log(folder, visit).map(|()| scan)
}

/// One such file is enough, wherever it is: what looks like damage or a leftover in the others
/// may be neither. Any other fault of a file is found when its turn comes.
fn refuse_newer_files(folder: &Folder, names: &[Name]) -> Result<()> {
    names.iter().chain([&Name::Identity]).try_for_each(|&name| {
        match folder.read(name).and_then(|bytes| header::decode(folder, name, &bytes)) {
            Err(newer @ StorageError::NewerFormat { .. }) => Err(newer),
            _ => Ok(()),
        }
    })
}

/// How far a scan has come. After a failed [`Scan::read_log`] it describes the sound part.
pub(crate) struct Scan {
    pub names: Vec<Name>,
    /// Where the snapshot stands, or the origin.
    pub start: Position,
    /// After the last sound batch.
    pub end: Position,
    pub snapshot_bytes: u64,
    /// Of the batches from `start` to `end`.
    pub log_bytes: u64,
    /// What a crash left after `end`.
    pub torn_bytes: u64,
    /// Sound bytes, by segment, that are not known to have been synced.
    pub unproven: Vec<(u64, Range<u64>)>,
}

impl Scan {
    /// Reads the newest snapshot, if there is one. `None` if the folder has no file of ours.
    pub(super) fn read_snapshot(folder: &Folder, visit: Visit<'_>) -> Result<Option<Self>> {
        let names = folder.list()?;
        refuse_newer_files(folder, &names)?;
        let newest = names.iter().rfind(|name| matches!(name, Name::Snapshot(_)));
        let (start, snapshot_bytes) = if let Some(&name) = newest {
            let bytes = folder.read(name)?;
            let start = header::decode(folder, name, &bytes)?;
            snapshot::read_chunks(folder, name, &bytes, |offset, chunk| {
                visit(Record::Chunk(chunk), RecordLocation { name, offset, index: start.index })
                    .map_err(|cause| folder.damaged(name, offset, cause))
            })?;
            (start, bytes.len() as u64)
        } else {
            let read = |&name: &Name| header::decode(folder, name, &folder.read(name)?);
            // Any sound header knows the folder's id.
            let Some(known) = names.iter().take(3).map(read).reduce(Result::or) else {
                return Ok(None);
            };
            (Position::origin(known?.folder_id), 0)
        };
        let (log_bytes, torn_bytes, unproven) = (0, 0, Vec::new());
        Ok(Some(Self { names, start, end: start, snapshot_bytes, log_bytes, torn_bytes, unproven }))
    }

    /// As [`Scan::read_snapshot`], for a folder that should hold data.
    pub(super) fn read_existing(folder: &Folder, visit: Visit<'_>) -> Result<Self> {
        let no_data = || StorageError::NoData { path: folder.path().into() };
        Self::read_snapshot(folder, visit)?.ok_or_else(no_data)
    }

    pub(crate) fn summary(&self) -> Summary {
        let Self { snapshot_bytes, log_bytes, torn_bytes, start, end, .. } = *self;
        let (log_batches, last_batch) = (end.index - start.index, end.index);
        Summary { snapshot_bytes, log_batches, log_bytes, last_batch, torn_bytes, last_entry: None }
    }

    /// Reads every batch after the snapshot, and fails unless what ends them is a crash's doing.
    pub(super) fn read_log(&mut self, folder: &Folder, visit: Visit<'_>) -> Result<()> {
        while self.read_segment(folder, visit)? {
            self.end = self.end.next_segment();
        }
        let damaged = |cause: String| Err(folder.damaged_at(&self.end, cause));
        for at in self.later_segments() {
            let later = at.name();
            // A seal is synced before the next segment is written to.
            if Tail::new(&folder.read(later)?, &at).heads().next().is_some() {
                return damaged(format!("the log breaks off, yet it goes on in {later}"));
            }
        }
        if self.names.contains(&Name::Mark) {
            let mark = mark::read(folder)?;
            self.check_folder_id(folder, Name::Mark, &mark)?;
            if mark.index > self.end.index {
                let (end, synced) = (self.end.index, mark.index);
                return damaged(format!("the log ends at batch {end}, yet {synced} was synced"));
            }
        }
        Ok(())
    }

    /// The start of each segment after that of `end`.
    pub(super) fn later_segments(&self) -> impl Iterator<Item = Position> {
        self.names.iter().filter_map(|&name| match name {
            Name::Segment(number) if number > self.end.segment => {
                Some(Position { segment: number - 1, ..self.end }.next_segment())
            }
            _ => None,
        })
    }

    /// Reads on from `end`, and says whether it met a seal.
    fn read_segment(&mut self, folder: &Folder, visit: Visit<'_>) -> Result<bool> {
        let name = self.end.name();
        if self.names.binary_search(&name).is_err() {
            let cause = match self.end.index {
                0 => "the file is missing, and no snapshot replaces it",
                _ => "the file is missing",
            };
            return Err(folder.damaged(name, 0, cause));
        }
        let bytes = folder.read(name)?;
        let head = header::decode(folder, name, &bytes)?;
        self.check_folder_id(folder, name, &head)?;
        self.end.format = self.end.format.max(head.format);
        loop {
            let offset = self.end.offset;
            let (head, stored, next) = match batch::decode(&bytes, &self.end) {
                Found::Batch { head, stored, next } => (head, stored, next),
                Found::Rot => {
                    return Err(folder.damaged(name, offset, "a batch fails its checksum"));
                }
                Found::Nothing => return self.check_tail(folder, &bytes).map(|()| false),
            };
            if !head.is_seal {
                let location = RecordLocation { name, offset, index: next.index };
                visit(Record::Events(stored.events()), location)
                    .map_err(|cause| folder.damaged(name, offset, cause))?;
            }
            self.unproven.clear();
            self.unproven.push((next.segment, head.synced_offset.min(offset)..next.offset));
            self.log_bytes += next.offset - offset;
            self.end = next;
            if head.is_seal {
                return Ok(true);
            }
        }
    }

    /// Unsynced writes land in any order, so a sound batch after a bad one proves nothing, unless
    /// it says that the bad one had been synced.
    fn check_tail(&mut self, folder: &Folder, segment: &[u8]) -> Result<()> {
        let offset = self.end.offset;
        let damaged = |cause| folder.damaged_at(&self.end, cause);
        if offset > segment.len() as u64 {
            return Err(damaged("the file ends before the snapshot's position"));
        }
        let tail = Tail::new(segment, &self.end);
        if tail.heads().any(|head| head.synced_offset > offset) {
            return Err(damaged("a batch that had been synced is unreadable"));
        }
        self.torn_bytes = tail.len();
        Ok(())
    }

    fn check_folder_id(&self, folder: &Folder, name: Name, header: &Position) -> Result<()> {
        if header.folder_id != self.start.folder_id {
            return Err(folder.damaged(name, 0, "the file belongs to another data folder"));
        }
        Ok(())
    }
}
