//! Keeping the files that a snapshot replaces, to write later segments and snapshots over them.
//!
//! Writing over a file allocates no blocks and frees none, so it needs no zeros and holds up no sync.

use super::header::Position;
use super::name::Name;
use super::{Folder, Result, snapshot};

/// A replaced file. It has a draft's name, so no backup copies it and the next start removes it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FreeFile {
    /// What it was.
    pub name: Name,
    pub size_bytes: u64,
}

impl FreeFile {
    fn is_segment(&self) -> bool {
        matches!(self.name, Name::Segment(_))
    }
}

/// Which replaced files are fit to be written over.
#[derive(Clone, Copy)]
pub(crate) struct Recyclable {
    /// The segments from this one on have stamps.
    pub first_segment: u64,
    pub max_segment_bytes: u64,
}

impl Recyclable {
    fn includes(&self, file: FreeFile) -> bool {
        let sizes = self.max_segment_bytes / 2..=self.max_segment_bytes * 2;
        match file.name {
            Name::Segment(number) => {
                number >= self.first_segment && sizes.contains(&file.size_bytes)
            }
            _ => true,
        }
    }
}

/// How much the free files of each kind may take.
#[derive(Clone, Copy, Default)]
pub(crate) struct FreeLimits {
    pub segment_bytes: u64,
    pub snapshot_bytes: u64,
}

/// Adds the files that the snapshot at `at` replaces to `free`, or removes them.
pub(super) fn release_replaced(
    folder: &Folder,
    at: &Position,
    recyclable: Option<Recyclable>,
    free: &mut Vec<FreeFile>,
) -> Result<()> {
    for name in folder.list()?.into_iter().filter(|&name| snapshot::is_replaced(name, at)) {
        let file = FreeFile { name, size_bytes: folder.read(name)?.len() as u64 };
        if recyclable.is_some_and(|it| it.includes(file)) {
            folder.unpublish(name)?;
            free.push(file);
        } else {
            folder.discard(name)?;
        }
    }
    Ok(())
}

#[derive(Default)]
pub(super) struct FreeFiles(Vec<FreeFile>);

impl FreeFiles {
    pub(super) fn extend(&mut self, files: Vec<FreeFile>) {
        self.0.extend(files);
    }

    pub(super) fn take_segment(&mut self) -> Option<FreeFile> {
        self.0.extract_if(.., |file| file.is_segment()).next()
    }

    pub(super) fn take_snapshot(&mut self) -> Option<FreeFile> {
        self.0.extract_if(.., |file| !file.is_segment()).next()
    }

    /// Takes out the files that go beyond `limits`.
    pub(super) fn take_excess(&mut self, mut limits: FreeLimits) -> Vec<FreeFile> {
        let is_excess = |file: &mut FreeFile| {
            let left = match file.is_segment() {
                true => &mut limits.segment_bytes,
                false => &mut limits.snapshot_bytes,
            };
            left.checked_sub(file.size_bytes).map(|rest| *left = rest).is_none()
        };
        self.0.extract_if(.., is_excess).collect()
    }
}
