//! The state's records other than jobs. Counts of retained jobs are left out of snapshots, and
//! made again as the jobs are loaded.

use std::sync::Arc;

use headrace_wire::{JobSpec, Schedule, State, codec, sparse_serde};
use serde::{Deserialize, Serialize};

use super::Edge;

/// A count for each state.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Counts {
    pub(crate) waiting: u64,
    pub(crate) pending: u64,
    pub(crate) running: u64,
    pub(crate) finals: Finals,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Finals {
    pub(crate) completed: u64,
    pub(crate) failed: u64,
    pub(crate) cancelled: u64,
    pub(crate) collapsed: u64,
    pub(crate) expired: u64,
}

sparse_serde!(Finals { completed, failed, cancelled, collapsed, expired });
sparse_serde!(Counts { finals });

impl Counts {
    #[inline]
    pub(super) fn add(&mut self, state: State, change: i64) {
        let count = match state {
            State::Waiting => &mut self.waiting,
            State::Pending => &mut self.pending,
            State::Running => &mut self.running,
            State::Completed => &mut self.finals.completed,
            State::Cancelled => &mut self.finals.cancelled,
            State::Collapsed => &mut self.finals.collapsed,
            State::Expired => &mut self.finals.expired,
            _ => &mut self.finals.failed,
        };
        *count = count.saturating_add_signed(change);
    }

    pub(crate) fn queued(&self) -> u64 {
        self.waiting + self.pending
    }

    pub(crate) fn unfinished(&self) -> u64 {
        self.queued() + self.running
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Queue {
    pub(crate) counts: Counts,
    pub(crate) paused: bool,
    /// Those of retained jobs that name it.
    pub(super) templates: u64,
    /// The cursor of its newest change in the feed, which names it by number.
    pub(super) changed_at: u64,
}

sparse_serde!(Queue { counts, paused });

#[derive(Clone, Debug, Default)]
pub(crate) struct Group {
    /// The group's place in the rotation: lower goes first.
    pub(crate) turn: u64,
    /// Jobs handed out in this turn.
    pub(crate) served: u32,
    pub(super) pending: u64,
    pub(super) retained: u64,
}

sparse_serde!(Group { turn, served });

#[derive(Clone, Debug, Default)]
pub(crate) struct Set {
    pub(crate) counts: Counts,
    pub(crate) sealed: bool,
    pub(crate) sweep: Option<Sweep>,
    pub(super) retained: u64,
}

sparse_serde!(Set { counts, sealed, sweep });

/// A change to every unfinished job of a set, made over as many turns as it takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Sweep {
    Cancel,
    Prioritize(i32),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ScheduleRow {
    pub(crate) schedule: Arc<Schedule>,
    /// Every tick up to this time is dealt with.
    pub(crate) passed_ms: u64,
    pub(crate) last_tick_ms: Option<u64>,
    pub(crate) last_error: String,
    /// The longest stretches before `passed_ms` in which no tick has fired, each from just after its
    /// first time to its second. They matter only if the clock is set back.
    pub(crate) unfired: Vec<(u64, u64)>,
}

sparse_serde!(ScheduleRow { schedule, passed_ms, last_tick_ms, last_error, unfired });

impl ScheduleRow {
    const MAX_UNFIRED: usize = 16;

    pub(super) fn skip_until(&mut self, until_ms: u64) {
        if until_ms <= self.passed_ms {
            return;
        }
        match self.unfired.last_mut() {
            Some((_, end_ms)) if *end_ms == self.passed_ms => *end_ms = until_ms,
            _ => self.unfired.push((self.passed_ms, until_ms)),
        }
        self.trim_unfired(self.unfired.len() - 1);
        self.passed_ms = until_ms;
    }

    pub(super) fn note_fired(&mut self, tick_ms: u64) {
        self.last_tick_ms = Some(tick_ms);
        let holds_tick = |&(after_ms, end_ms): &(u64, u64)| after_ms < tick_ms && tick_ms <= end_ms;
        let Some(at) = self.unfired.iter().position(holds_tick) else { return };
        let after_ms = std::mem::replace(&mut self.unfired[at].0, tick_ms);
        // The clock may be put back further still.
        self.unfired.insert(at, (after_ms, tick_ms - 1));
        self.trim_unfired(at + 1);
    }

    /// Drops the shortest stretch but the one at `kept`: it is the least to wait out.
    fn trim_unfired(&mut self, kept: usize) {
        let length_ms = |&at: &usize| self.unfired[at].1.saturating_sub(self.unfired[at].0);
        let shortest = (0..self.unfired.len()).filter(|&at| at != kept).min_by_key(length_ms);
        if let Some(at) = shortest.filter(|_| self.unfired.len() > Self::MAX_UNFIRED) {
            self.unfired.remove(at);
        }
    }

    /// An estimate of the memory that a schedule takes.
    pub(crate) fn size_bytes(schedule: &Schedule) -> u64 {
        let mut encoded = Vec::new();
        let of_job = |job: &JobSpec| {
            encoded.clear();
            codec::encode(job, &mut encoded);
            let texts = 2 * (job.properties.len() + job.attrs.len())
                + (job.after.len() + job.after_resolved.len() + job.blocked_by.len());
            (size_of::<JobSpec>() + encoded.len() + texts * size_of::<String>()) as u64
        };
        schedule.jobs.0.iter().map(of_job).sum()
    }
}

/// The dependents of a finished job that are still to be told. It stands apart from the job, so a
/// rerun or the end of retention cannot change what they hear.
#[derive(Clone, Debug, Default)]
pub(crate) struct Signal {
    pub(crate) parent_id: String,
    pub(crate) outcome: State,
    pub(super) edges: Arc<Vec<Edge>>,
    pub(super) told: usize,
}

sparse_serde!(Signal { parent_id, outcome, edges, told });

impl Signal {
    pub(crate) fn next_edge(&self) -> Option<Edge> {
        self.edges.get(self.told).copied()
    }
}
