//! What the clients, taken together, know of each job, and whether a reply agrees with it.
//!
//! A request takes effect at some moment between its sending and its reply. So a reply must
//! reflect every fact that was known when its request was *sent*, and may reflect later ones.

use std::collections::BTreeMap;

use headrace_wire::{
    Claimed, EnqueuedAs, JobInfo, JobSpec, Outcome, RefusalKind, Reply, Request, State,
};

use super::leases::Leases;
use super::workload::{COLLAPSING_LOCK, ENDLESS_ATTEMPTS, result_of};

/// When a request was sent or a reply came.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Moment {
    /// Orders all sends and replies.
    pub tick: u64,
    pub ms: u64,
    pub crashes: u64,
    pub clock_jumps: u64,
    /// Pauses of a process, and slow syncs.
    pub stalls: u64,
    /// Whatever is decided from now on is decided at feature level 2.
    pub has_level_2: bool,
}

impl Moment {
    /// Whether a request that was first sent at this moment must get its first outcome at `now`.
    pub(super) fn is_remembered_at(self, now: Self) -> bool {
        self.has_level_2 && now.ms < self.ms + 10 * 60_000
    }
}

/// The tick from which something is known, if it is.
pub(super) type Since = Option<u64>;

pub(super) fn known_at(since: Since, moment: Moment) -> bool {
    since.is_some_and(|tick| tick < moment.tick)
}

#[derive(Debug, Default)]
pub(super) struct Job {
    pub spec: JobSpec,
    /// The ids that were sent with it in one request.
    pub batch: Vec<String>,
    pub made: Since,
    /// The engine said that it did not make the job.
    pub denied: bool,
    pub resolved: Since,
    pub end: Option<(State, u64)>,
    pub purged: Since,
    pub cancel_sent: bool,
    /// The lease whose report ended it.
    pub winner: Option<u64>,
    pub tokens: Vec<u64>,
}

#[derive(Default)]
pub(super) struct Model {
    pub now: Moment,
    /// Finished jobs may go: retention is short, or a disk has been full.
    pub purges: bool,
    pub jobs: BTreeMap<String, Job>,
    pub leases: Leases,
    /// By worker: claims with no reply yet, and the tick of the last one's sending or reply.
    pub claims: BTreeMap<String, (u32, u64)>,
    pub refused_as_full: u64,
}

impl Model {
    pub(super) fn tick(&mut self) -> Moment {
        self.now.tick += 1;
        self.now
    }

    pub(super) fn job(&mut self, id: &str) -> &mut Job {
        self.jobs.get_mut(id).unwrap_or_else(|| panic!("nobody enqueued {id}"))
    }

    /// Call once for each request, however often it is resent.
    pub(super) fn sent(&mut self, request: &Request) -> Moment {
        let now = self.tick();
        match request {
            Request::Enqueue(specs) => {
                let batch: Vec<_> = specs.0.iter().map(|spec| spec.id.clone()).collect();
                for spec in &specs.0 {
                    let job = Job { spec: spec.clone(), batch: batch.clone(), ..Job::default() };
                    self.jobs.insert(spec.id.clone(), job);
                }
            }
            Request::Claim(claim) => self.count_claim(&claim.worker.name, 1),
            Request::Report(report) => self.leases.report_sent(report, now),
            Request::Cancel(id) => {
                let tokens = self.job(id).tokens.clone();
                self.job(id).cancel_sent = true;
                tokens.iter().for_each(|token| self.leases.get(*token).may_be_revoked = true);
            }
            _ => {}
        }
        now
    }

    fn count_claim(&mut self, worker: &str, change: i32) {
        let (open, tick) = self.claims.entry(worker.into()).or_default();
        (*open, *tick) = (open.strict_add_signed(change), self.now.tick);
    }

    pub(super) fn answered(&mut self, sent: Moment, frame: &Request, resent: bool, reply: &Reply) {
        let now = self.tick();
        match (frame, reply) {
            (_, Reply::Refused(refusal)) => self.refused(sent, frame, resent, refusal.kind),
            (Request::Enqueue(specs), Reply::Enqueued(receipts)) => {
                assert_eq!(specs.0.len(), receipts.len());
                for (spec, receipt) in specs.0.iter().zip(receipts) {
                    if receipt.outcome == EnqueuedAs::Merged {
                        assert_eq!(self.job(&receipt.id).spec.unique, spec.unique);
                        self.deny(&spec.id);
                    } else {
                        assert_eq!((&receipt.id, receipt.outcome), (&spec.id, EnqueuedAs::Created));
                    }
                    self.saw_state(&receipt.id, receipt.state, sent);
                }
            }
            (Request::Claim(claim), Reply::Claimed(jobs)) => {
                assert!(jobs.len() <= claim.max as usize);
                self.count_claim(&claim.worker.name, -1);
                jobs.iter().for_each(|job| self.claimed(job, &claim.worker.name, sent));
            }
            (Request::Renew(renew), Reply::Status(status)) => {
                assert_eq!(status.state, State::Running);
                self.saw_state(&status.id, status.state, sent);
                self.leases.renewed(renew.lease.token, sent);
            }
            (Request::Report(report), Reply::Status(status)) => {
                self.leases.report_accepted(report, now);
                if let Some(state) = final_state(report.outcome) {
                    assert_eq!(status.state, state, "{report:?}");
                    self.won(&status.id, report.lease.token);
                }
                self.saw_state(&status.id, status.state, sent);
            }
            (Request::Cancel(id), Reply::Status(status)) => {
                assert!(status.state.is_final(), "{id} is {} after a cancel", status.state);
                self.saw_state(id, status.state, sent);
            }
            (Request::Show(_) | Request::Watch(_), Reply::Job(info)) => {
                self.saw_in_full(info, sent)
            }
            (Request::Ping, Reply::Done) => {}
            _ => panic!("{frame:?} got {reply:?}"),
        }
    }

    fn refused(&mut self, sent: Moment, request: &Request, resent: bool, kind: RefusalKind) {
        use RefusalKind::{Full, LeaseLost, NotFound, OutcomeUnknown};
        match (request, kind) {
            (Request::Enqueue(_) | Request::Report(_) | Request::Cancel(_), OutcomeUnknown)
                if resent && !sent.is_remembered_at(self.now) => {}
            (Request::Enqueue(specs), Full | NotFound) => {
                assert!(kind == Full || self.purges, "a dependency of {specs:?} is lost");
                self.refused_as_full += u64::from(kind == Full);
                specs.0.iter().for_each(|spec| self.deny(&spec.id));
            }
            (Request::Renew(renew), LeaseLost | NotFound) => {
                self.leases.lost(renew.lease.token, 0, self.now);
            }
            (Request::Report(report), LeaseLost | NotFound) => {
                self.leases.report_refused(report, self.now);
            }
            (Request::Cancel(id) | Request::Show(id) | Request::Watch(id), NotFound) => {
                self.saw_absent(id, sent);
            }
            _ => panic!("{request:?} was refused as {kind:?}"),
        }
    }

    fn deny(&mut self, id: &str) {
        let job = self.job(id);
        assert!(job.made.is_none(), "{id} exists, yet its enqueue is said to have made nothing");
        job.denied = true;
    }

    fn claimed(&mut self, claimed: &Claimed, worker: &str, sent: Moment) {
        let (id, now) = (&claimed.lease.id, self.now);
        self.saw_state(id, State::Running, sent);
        let job = self.job(id);
        assert_eq!((&claimed.payload, &claimed.queue), (&job.spec.payload, &job.spec.queue));
        assert!((1..=job.spec.attempts).contains(&claimed.attempt), "{claimed:?}");
        job.tokens.push(claimed.lease.token);
        self.leases.granted(claimed, &self.jobs[id], worker, sent, now);
    }

    /// Exactly one report ends a job.
    pub(super) fn won(&mut self, id: &str, token: u64) {
        let winner = *self.job(id).winner.get_or_insert(token);
        assert_eq!(winner, token, "{id} has two accepted results");
    }

    /// The engine showed the job in `state`, at some moment after `sent`.
    pub(super) fn saw_state(&mut self, id: &str, state: State, sent: Moment) {
        let (tick, job) = (self.now.tick, self.job(id));
        assert!(!job.denied, "{id} exists, yet its enqueue is said to have made nothing");
        assert!(!known_at(job.purged, sent), "{id} was gone, and is back");
        job.made.get_or_insert(tick);
        if state.is_final() {
            return self.ended(id, state);
        }
        assert!(!known_at(job.resolved, sent), "{id} had ended, and is {state} again");
        if state != State::Waiting {
            let JobSpec { after, after_resolved, .. } = job.spec.clone();
            after.iter().for_each(|parent| self.ended(parent, State::Completed));
            for parent in after_resolved {
                assert!(self.may_have_ended(&parent), "{id} is {state} before {parent} ended");
                self.job(&parent).resolved.get_or_insert(tick);
            }
        }
    }

    fn ended(&mut self, id: &str, state: State) {
        assert!(self.has_cause(id, state), "{id} counts as {state} with no cause");
        let (tick, job) = (self.now.tick, self.job(id));
        job.resolved.get_or_insert(tick);
        let first = job.end.get_or_insert((state, tick)).0;
        assert_eq!(first, state, "the final state of {id} changed");
    }

    /// Whether anything that was sent could have ended the job in `state`.
    fn has_cause(&self, id: &str, state: State) -> bool {
        let job = &self.jobs[id];
        let reported = || job.tokens.iter().any(|token| self.leases.was_told(*token, state));
        match state {
            State::Completed => reported(),
            State::Failed => reported() || job.spec.attempts < ENDLESS_ATTEMPTS,
            State::Cancelled => job.cancel_sent || job.spec.cancel_with_dependency,
            State::Expired => job.spec.deadline.is_some(),
            State::Collapsed => job.spec.lock == COLLAPSING_LOCK || job.spec.cancel_with_dependency,
            _ => false,
        }
    }

    fn may_have_ended(&self, id: &str) -> bool {
        State::ALL.iter().any(|state| self.has_cause(id, *state))
    }

    /// The engine had no such job, at some moment after `sent`.
    pub(super) fn saw_absent(&mut self, id: &str, sent: Moment) {
        if known_at(self.jobs[id].made, sent) {
            assert!(self.purges && self.may_have_ended(id), "{id} was acknowledged, and is lost");
            let tick = self.now.tick;
            self.job(id).purged.get_or_insert(tick);
        }
    }

    fn saw_in_full(&mut self, info: &JobInfo, sent: Moment) {
        self.saw_job(info, sent);
        let job = &self.jobs[&info.spec.id];
        assert_eq!(info.spec.payload, job.spec.payload);
        if info.state == State::Completed {
            let token = job.winner.expect("a completed job has a winner");
            assert_eq!(info.result, result_of(token), "{info:?}");
        }
    }

    /// Checks all of a description but the payload and the result, which a listing leaves out.
    pub(super) fn saw_job(&mut self, info: &JobInfo, sent: Moment) {
        let id = &info.spec.id;
        self.saw_state(id, info.state, sent);
        let job = &self.jobs[id];
        let terms = |spec: &JobSpec| {
            (spec.queue.clone(), spec.group.clone(), spec.priority, spec.lock.clone())
        };
        assert_eq!(terms(&info.spec), terms(&job.spec));
        self.leases.check_history(info, &job.tokens, sent, self.now);
        if info.state == State::Completed {
            let token = info.history.last().expect("a completed job has run").lease;
            assert!(self.leases.was_told(token, State::Completed), "{info:?}");
            self.won(id, token);
        }
    }
}

pub(super) fn final_state(outcome: Outcome) -> Option<State> {
    match outcome {
        Outcome::Complete => Some(State::Completed),
        Outcome::Fail => Some(State::Failed),
        _ => None,
    }
}
