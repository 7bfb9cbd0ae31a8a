//! Slow disk work, which neither the loop nor the log waits for.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::header::Position;
use super::{DiskReport, Folder, segment, snapshot};

/// At most one of each kind is under way. One that fails is tried again later: the log carries on
/// in its last segment, and still holds all that the snapshot would have.
pub(crate) enum DiskTask {
    Prepare(segment::SegmentPlan),
    Snapshot(Position, snapshot::Source),
}

impl DiskTask {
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
            Self::Prepare(plan) => {
                let ready = succeeded("prepare a log segment", segment::prepare(folder, plan));
                DiskReport::Prepared(ready.then_some(plan))
            }
            Self::Snapshot(at, source) => {
                let written = snapshot::write(folder, at, source, stop);
                DiskReport::Snapshotted { saved: succeeded("write a snapshot", written) }
            }
        }
    }
}
