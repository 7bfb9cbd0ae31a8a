//! When the loop hands its batches to the log, and when it sleeps.
//!
//! A sync costs the processor as much as a hundred requests, and so does waking a sleeping core of
//! a virtual machine. So a busy loop lets a group of requests fill, and polls before it sleeps. It
//! pays for both from a credit that only work earns: a light load waits for nothing, and polling
//! never takes longer than the work did.

use std::time::{Duration, Instant};

use super::node::Served;

/// About what the loop spends on a request, and on a connection's read and write.
const REQUEST_COST: Duration = Duration::from_micros(1);
const CONNECTION_COST: Duration = Duration::from_micros(12);
/// A request with many jobs counts as one for each so many bytes that it logs.
const REQUEST_BYTES: usize = 512;
const MAX_CREDIT: Duration = Duration::from_micros(400);
/// A group of this cost is worth its sync. A larger one would leave its clients idle.
const FULL_GROUP: Duration = Duration::from_micros(500);
/// The longest that a group waits for its next request, and for all of them.
const MAX_GAP: Duration = Duration::from_micros(150);
const MAX_DELAY: Duration = Duration::from_micros(500);
/// After this many groups in a row with nothing else to decide meanwhile, the loop syncs by
/// itself. That saves a lone client two thread switches a request.
const LIGHT_GROUPS: u32 = 4;
/// More requests at once than this mean a pipeline, which gains from the overlap.
const LIGHT_REQUESTS: usize = 8;
const LIGHT_BYTES: usize = 16 << 10;

/// What to do with the operations that the journal has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CommitDecision {
    Gather,
    Submit,
    SyncHere,
}

struct CommitGroup {
    began: Instant,
    connections: usize,
    requests: usize,
    bytes: usize,
    cost: Duration,
}

pub(super) struct GroupCommit {
    credit: Duration,
    max_credit: Duration,
    /// When the credit was last earned or charged.
    charged: Instant,
    worked: Instant,
    group: Option<CommitGroup>,
    light_groups: u32,
}

fn cost(connections: usize, requests: usize) -> Duration {
    CONNECTION_COST * connections as u32 + REQUEST_COST * requests as u32
}

impl GroupCommit {
    pub(super) fn new(cores: usize, now: Instant) -> Self {
        // A lone core is needed by whatever the loop would poll for.
        let (credit, max_credit) =
            (Duration::ZERO, if cores > 1 { MAX_CREDIT } else { Duration::ZERO });
        Self { credit, max_credit, charged: now, worked: now, group: None, light_groups: 0 }
    }

    /// Whether the loop may look for input once more. The time since its last look is charged.
    pub(super) fn may_poll(&mut self, now: Instant) -> bool {
        self.credit = self.credit.saturating_sub(now - std::mem::replace(&mut self.charged, now));
        !self.credit.is_zero()
    }

    /// Time that went on work is not charged.
    pub(super) fn resume(&mut self, now: Instant) {
        self.charged = now;
    }

    pub(super) fn is_gathering(&self) -> bool {
        self.group.is_some()
    }

    /// Call it after each round of serving that leaves the journal with operations.
    /// `queued_bytes` is the size of their batches.
    pub(super) fn decide(
        &mut self,
        served: Served,
        queued_bytes: usize,
        log_is_idle: bool,
        now: Instant,
    ) -> CommitDecision {
        let mut group = self.group.take().unwrap_or(CommitGroup {
            began: now,
            connections: 0,
            requests: 0,
            bytes: 0,
            cost: Duration::ZERO,
        });
        let new_bytes = queued_bytes.saturating_sub(group.bytes);
        let work = cost(served.connections, served.steps.max(new_bytes / REQUEST_BYTES));
        if served.steps > 0 {
            self.credit = self.max_credit.min(self.credit + work);
            (self.charged, self.worked) = (now, now);
        }
        let may_wait = self.may_poll(now) && now - self.worked < MAX_GAP;
        group.connections += served.connections;
        group.requests += served.steps;
        (group.bytes, group.cost) = (queued_bytes, group.cost + work);
        let is_small = group.requests <= LIGHT_REQUESTS && group.bytes <= LIGHT_BYTES;
        let light = log_is_idle && group.connections <= 1 && is_small;
        let alone = light && self.light_groups >= LIGHT_GROUPS;
        if !alone && may_wait && group.cost < FULL_GROUP && now - group.began < MAX_DELAY {
            self.group = Some(group);
            return CommitDecision::Gather;
        }
        self.light_groups = if light { self.light_groups.saturating_add(1) } else { 0 };
        if alone { CommitDecision::SyncHere } else { CommitDecision::Submit }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Serves a round each 10 µs, and gives the microseconds until the group is closed.
    fn close(
        group_commit: &mut GroupCommit,
        now: &mut Instant,
        round: impl Fn(u64) -> usize,
    ) -> (u64, CommitDecision) {
        let decisions = (0..1000).step_by(10).map(|us| {
            let requests = round(us);
            let served =
                Served { connections: requests.min(1), requests, steps: requests, more: false };
            *now += Duration::from_micros(10);
            (us, group_commit.decide(served, 0, true, *now))
        });
        decisions.into_iter().find(|(_, decision)| *decision != CommitDecision::Gather).unwrap()
    }

    #[test]
    fn a_group_closes_when_it_is_full_or_late_or_nothing_more_comes() {
        let closed_after_us = |round: fn(u64) -> usize| {
            let mut now = Instant::now();
            close(&mut GroupCommit::new(2, now), &mut now, round).0
        };
        assert_eq!(closed_after_us(|_| 64), 60);
        assert_eq!(closed_after_us(|us| if us % 100 == 0 { 30 } else { 0 }), 50);
        assert_eq!(closed_after_us(|us| if us == 0 { 300 } else { 0 }), 150);
        let trickle = |us| if us == 0 { 200 } else { usize::from(us % 40 == 0) };
        assert_eq!(closed_after_us(trickle), 470);
    }

    #[test]
    fn credit_from_a_busy_spell_delays_no_group_past_the_limit() {
        let mut now = Instant::now();
        let mut group_commit = GroupCommit::new(2, now);
        close(&mut group_commit, &mut now, |_| 256);
        let closed = close(&mut group_commit, &mut now, |us| usize::from(us % 20 == 0));
        assert_eq!(closed, (500, CommitDecision::Submit));
    }

    #[test]
    fn requests_with_many_jobs_fill_a_group_by_their_size_and_are_never_synced_by_the_loop() {
        let mut now = Instant::now();
        let mut group_commit = GroupCommit::new(2, now);
        let mut decide = |requests, bytes, after_us| {
            now += Duration::from_micros(after_us);
            let served = Served { connections: requests, requests, steps: requests, more: false };
            group_commit.decide(served, bytes, true, now)
        };
        for _ in 0..2 * LIGHT_GROUPS {
            assert_eq!(decide(1, 20_000, 1000), CommitDecision::Gather);
            assert_eq!(decide(0, 20_000, 60), CommitDecision::Submit);
        }
        let is_closed = |n: &usize| decide(1, n * 20_000, 30) == CommitDecision::Submit;
        assert_eq!((1..100).find(is_closed), Some(10));
    }

    #[test]
    fn one_core_never_waits() {
        let mut now = Instant::now();
        assert_eq!(
            close(&mut GroupCommit::new(1, now), &mut now, |_| 64),
            (0, CommitDecision::Submit)
        );
    }

    #[test]
    fn a_lone_client_soon_has_its_requests_synced_at_once() {
        let mut now = Instant::now();
        let mut group_commit = GroupCommit::new(2, now);
        let closed: Vec<_> =
            (0..6).map(|_| close(&mut group_commit, &mut now, |us| usize::from(us == 0))).collect();
        assert_eq!(
            closed[3..],
            [
                (20, CommitDecision::Submit),
                (0, CommitDecision::SyncHere),
                (0, CommitDecision::SyncHere)
            ]
        );
        assert!(!group_commit.may_poll(now + 2 * cost(1, 1)));
    }
}
