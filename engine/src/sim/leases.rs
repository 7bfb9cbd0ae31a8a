//! The model's leases: one at a time for a job or a lock, fenced, and good for their whole term.

use std::collections::BTreeMap;

use headrace_wire::{AttemptEnd, Claimed, JobInfo, Outcome, Report, State};

use super::model::{Job, Moment, Since, final_state, known_at};

/// A job's history keeps at least this many of its latest leases, releases aside.
const KEPT_ATTEMPTS: usize = 40;

#[derive(Debug)]
pub(super) struct Lease {
    job: String,
    worker: String,
    lock: String,
    blocked_by: Vec<String>,
    ttl_ms: u64,
    /// When a client learned of it.
    known: u64,
    /// The sending of the latest claim or renewal that succeeded. Its term began after that.
    term: Moment,
    /// By a cancel or a deadline.
    pub may_be_revoked: bool,
    /// Each report sent, and when.
    reports: Vec<(Outcome, u64)>,
    accepted: Option<(Outcome, u64)>,
    over: Since,
}

impl Lease {
    /// Whether nothing can have ended it by `now`, `own_reports` of its reports aside.
    fn must_be_live(&self, own_reports: usize, now: Moment) -> bool {
        // Across restarts only the wall clock measures a lease.
        let timed_truly =
            self.term.crashes == now.crashes || self.term.clock_jumps == now.clock_jumps;
        self.reports.len() == own_reports
            && !self.may_be_revoked
            && timed_truly
            && now.ms < self.term.ms + self.ttl_ms
    }

    /// Whether `newer` may be granted only once this one is over.
    fn excludes(&self, newer: &Self) -> bool {
        self.job == newer.job
            || !self.lock.is_empty()
                && (self.lock == newer.lock || newer.blocked_by.contains(&self.lock))
    }
}

/// By token, which rises with every grant.
#[derive(Default)]
pub(super) struct Leases(BTreeMap<u64, Lease>);

impl Leases {
    pub(super) fn get(&mut self, token: u64) -> &mut Lease {
        self.0.get_mut(&token).expect("clients use only tokens that they were given")
    }

    pub(super) fn is_known(&self, token: u64) -> bool {
        self.0.contains_key(&token)
    }

    /// Whether a report that would end the job in `state` was sent under this lease.
    pub(super) fn was_told(&self, token: u64, state: State) -> bool {
        let mut reports = self.0.get(&token).into_iter().flat_map(|lease| &lease.reports);
        reports.any(|(outcome, _)| final_state(*outcome) == Some(state))
    }

    pub(super) fn granted(
        &mut self,
        claimed: &Claimed,
        job: &Job,
        worker: &str,
        sent: Moment,
        now: Moment,
    ) {
        let token = claimed.lease.token;
        let new = Lease {
            job: job.spec.id.clone(),
            worker: worker.into(),
            lock: job.spec.lock.clone(),
            blocked_by: job.spec.blocked_by.clone(),
            ttl_ms: claimed.ttl.as_millis() as u64,
            known: now.tick,
            term: sent,
            may_be_revoked: job.cancel_sent || job.spec.deadline.is_some(),
            reports: Vec::new(),
            accepted: None,
            over: None,
        };
        for (&other_token, other) in &self.0 {
            assert_ne!(other_token, token, "a token was given twice: {other:?} and {new:?}");
            let (older, newer) = if other_token < token { (other, &new) } else { (&new, other) };
            let overlap = older.must_be_live(0, now) && older.excludes(newer);
            assert!(!overlap, "two live leases: {older:?} and {newer:?}");
        }
        self.0.insert(token, new);
    }

    /// The engine took the lease as live at some moment after the tick `sent`.
    fn check_fence(&self, token: u64, sent: u64) {
        let lease = &self.0[&token];
        assert!(lease.over.is_none_or(|over| over > sent), "an ended lease was used: {lease:?}");
        for (_, newer) in self.0.range(token + 1..) {
            let fenced = newer.known < sent && lease.excludes(newer);
            assert!(!fenced, "{lease:?} was still honoured after {newer:?}");
        }
    }

    pub(super) fn renewed(&mut self, token: u64, sent: Moment) {
        self.check_fence(token, sent.tick);
        let lease = self.get(token);
        if sent.tick > lease.term.tick {
            lease.term = sent;
        }
    }

    pub(super) fn report_sent(&mut self, report: &Report, now: Moment) {
        self.get(report.lease.token).reports.push((report.outcome, now.tick));
    }

    pub(super) fn report_accepted(&mut self, report: &Report, now: Moment) {
        let lease = self.get(report.lease.token);
        // A repeat succeeds for as long as the first copy did.
        let first = lease.reports.iter().find(|(outcome, _)| *outcome == report.outcome).unwrap().1;
        let accepted = lease.accepted.get_or_insert((report.outcome, now.tick)).0;
        assert_eq!(accepted, report.outcome, "two reports were accepted for {lease:?}");
        self.check_fence(report.lease.token, first);
        self.get(report.lease.token).over.get_or_insert(now.tick);
    }

    pub(super) fn report_refused(&mut self, report: &Report, now: Moment) {
        self.lost(report.lease.token, 1, now);
    }

    /// The engine said that the lease is over.
    pub(super) fn lost(&mut self, token: u64, own_reports: usize, now: Moment) {
        // A push may come for a lease whose grant never arrived.
        if let Some(lease) = self.0.get_mut(&token) {
            assert!(!lease.must_be_live(own_reports, now), "a lease ended early: {lease:?}");
            lease.over.get_or_insert(now.tick);
        }
    }

    /// Checks a job's history against the leases, `tokens`, that clients were given on it.
    pub(super) fn check_history(&self, info: &JobInfo, tokens: &[u64], sent: Moment, now: Moment) {
        let history = &info.history;
        assert!(history.is_sorted_by(|a, b| a.lease < b.lease && a.end.is_some()), "{info:?}");
        let is_open = history.last().is_some_and(|attempt| attempt.end.is_none());
        assert_eq!(is_open, info.state == State::Running, "{info:?}");

        for (token, lease) in tokens.iter().map(|token| (*token, &self.0[token])) {
            let Some(attempt) = history.iter().find(|attempt| attempt.lease == token) else {
                let released =
                    lease.reports.iter().any(|(outcome, _)| *outcome == Outcome::Release);
                let trimmed =
                    history.len() >= KEPT_ATTEMPTS && history[history.len() - 1].lease > token;
                assert!(
                    lease.known > sent.tick || released || trimmed,
                    "{lease:?} is lost: {info:?}"
                );
                continue;
            };
            assert_eq!(attempt.worker, lease.worker);
            let agrees = match (attempt.end, lease.accepted) {
                (None, _) => !known_at(lease.over, sent),
                (Some(end), Some((outcome, _))) => end == end_of(outcome),
                (Some(_), None) => !lease.must_be_live(0, now),
            };
            assert!(agrees, "{lease:?} is shown as {attempt:?}");
        }
    }
}

fn end_of(outcome: Outcome) -> AttemptEnd {
    match outcome {
        Outcome::Complete => AttemptEnd::Completed,
        Outcome::Release => AttemptEnd::Released,
        _ => AttemptEnd::Failed,
    }
}
