//! Slow disk work, which neither the loop nor the log waits for.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::header::Position;
use super::recycle::{self, FreeFile, Recyclable};
use super::segment::{self, SegmentPlan, SegmentSpace};
use super::{DiskReport, Folder, snapshot};

/// At most one of each kind is under way. One that fails is tried again later: the log carries on
/// in its last segment, and still holds all that the snapshot would have.
pub(crate) enum DiskTask {
    Prepare(SegmentPlan, SegmentSpace),
    Snapshot {
        at: Position,
        source: snapshot::Source,
        over: Option<FreeFile>,
        recyclable: Option<Recyclable>,
    },
    Discard(Vec<FreeFile>),
}

impl DiskTask {
    pub(crate) const KINDS: usize = 3;

    /// Gives up early once `stop` is set.
    pub(crate) fn run(self, folder: &Folder, stop: &AtomicBool) -> DiskReport {
        let succeeded = |what: &str, result: super::Result<()>| {
            let unexpected = result.as_ref().err().filter(|_| !stop.load(Relaxed));
            if let Some(error) = unexpected {
                tracing::warn!(%error, "could not {what}; will try again");
            }
            result.is_ok()
        };
        match self {
            Self::Prepare(plan, space) => {
                let prepared = segment::prepare(folder, plan, space);
                DiskReport::Prepared(succeeded("prepare a log segment", prepared).then_some(plan))
            }
            Self::Snapshot { at, source, over, recyclable } => {
                let mut free = Vec::new();
                let written = snapshot::write(folder, at, source, over, stop)
                    .and_then(|()| recycle::release_replaced(folder, &at, recyclable, &mut free));
                DiskReport::Snapshotted { saved: succeeded("write a snapshot", written), free }
            }
            Self::Discard(mut files) => {
                files.retain(|it| !succeeded("remove an old file", folder.discard_draft(it.name)));
                DiskReport::Discarded { left: files }
            }
        }
    }
}
