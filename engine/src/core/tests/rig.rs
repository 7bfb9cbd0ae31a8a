//! Drives a core as a server would, and keeps its log so that it can be restarted.

use std::time::Duration;

use headrace_wire::frame::{ReplyFrame, RequestFrame};
use headrace_wire::*;

use crate::core::{ConnId, Core, Now, Principal, Restorer};
use crate::policy::Policy;
use crate::sim::direct::Written;

/// 2026-01-05T00:00:00Z, a Monday.
pub(super) const START_MS: u64 = 1_767_571_200_000;
pub(super) const MINUTE_MS: u64 = 60_000;
pub(super) const HOUR_MS: u64 = 60 * MINUTE_MS;

pub(super) fn job(id: &str) -> JobSpec {
    JobSpec::default().id(id)
}

pub(super) fn worker(name: &str) -> WorkerSpec {
    WorkerSpec::default().name(name)
}

pub(super) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(super) fn ids(claimed: &[Claimed]) -> Vec<&str> {
    claimed.iter().map(|job| job.lease.id.as_str()).collect()
}

pub(super) fn policy(config: serde_json::Value) -> Policy {
    Policy::new(serde_json::from_value(config).unwrap()).unwrap()
}

/// Unwraps one variant of a reply.
macro_rules! reply {
    ($variant:ident, $reply:expr) => {
        match $reply {
            headrace_wire::Reply::$variant(value) => value,
            other => panic!("expected {}, got {other:?}", stringify!($variant)),
        }
    };
}

pub(super) use reply;

#[derive(Debug)]
pub(super) struct Output {
    pub(super) conn: ConnId,
    pub(super) id: u64,
    pub(super) reply: Reply,
}

pub(super) struct Rig {
    pub(super) core: Core,
    pub(super) now: Now,
    /// The connection that requests are sent on.
    pub(super) conn: ConnId,
    /// Replies that came after their request's call, and pushes.
    pub(super) later: Vec<Output>,
    pub(super) last_request: u64,
    /// What the last request took.
    pub(super) steps: usize,
    written: Written,
    policy: Policy,
    snapshot: Vec<Vec<u8>>,
    pub(super) log: Vec<u8>,
    restarts: u64,
}

fn chunks(core: &Core) -> Vec<Vec<u8>> {
    let mut chunks = Vec::new();
    let mut sink = |chunk: &[u8]| {
        chunks.push(chunk.to_vec());
        Ok(())
    };
    core.image().write_chunks(&mut sink).unwrap();
    chunks
}

impl Rig {
    pub(super) fn new() -> Self {
        Self::with(serde_json::json!({}))
    }

    pub(super) fn with(config: serde_json::Value) -> Self {
        let (policy, now) = (policy(config), Now { wall_ms: START_MS, mono_ms: 0 });
        let core = Restorer::new(policy.clone(), 0).finish(now).unwrap();
        let (later, snapshot, log) = Default::default();
        let mut rig = Self {
            core,
            now,
            conn: ConnId(1),
            later,
            last_request: 0,
            steps: 0,
            written: Written::default(),
            policy,
            snapshot,
            log,
            restarts: 0,
        };
        rig.connect(1, 1);
        rig.pass(0);
        rig
    }

    pub(super) fn connect(&mut self, conn: u64, session: u64) -> Option<ConnId> {
        self.conn = ConnId(conn);
        self.core.connect(self.conn, Principal { session, group: None })
    }

    pub(super) fn reload(&mut self, config: serde_json::Value) {
        self.policy = policy(config);
        self.core.set_policy(self.policy.clone());
        self.pass(0);
    }

    fn collect(&mut self) {
        let written = self.written.take();
        self.later.extend(written.map(|(conn, ReplyFrame { id, reply, .. })| Output {
            conn,
            id,
            reply,
        }));
        self.log.append(self.core.events());
    }

    /// One turn of the loop.
    pub(super) fn turn(&mut self) {
        self.core.raise_level(self.core.max_level());
        self.core.advance(self.now, 0, &mut self.written);
        self.collect();
    }

    /// Moves both clocks, and runs turns until nothing is due. Returns how many that took.
    pub(super) fn pass(&mut self, millis: u64) -> usize {
        self.now.wall_ms += millis;
        self.now.mono_ms += millis;
        for turns in 1..100_000 {
            self.turn();
            if self.core.next_wake_ms() > self.now.mono_ms {
                return turns;
            }
        }
        panic!("the core never comes to rest");
    }

    /// Time goes by in which the engine does not run.
    pub(super) fn stall(&mut self, millis: u64) {
        self.now.wall_ms += millis;
        self.now.mono_ms += millis;
        self.core.advance(self.now, millis, &mut self.written);
        self.pass(0);
    }

    pub(super) fn restart(&mut self) {
        self.restart_after(0);
    }

    /// Recovers from the last snapshot and the log, and then snapshots every second time.
    pub(super) fn restart_after(&mut self, down_ms: u64) {
        self.collect();
        self.restarts += 1;
        self.now = Now { wall_ms: self.now.wall_ms + down_ms, mono_ms: 0 };
        let mut restorer = Restorer::new(self.policy.clone(), self.restarts);
        self.snapshot.iter().for_each(|chunk| restorer.load_chunk(chunk).unwrap());
        restorer.replay(&self.log).unwrap();
        let bytes = self.core.live_bytes();
        self.core = restorer.finish(self.now).unwrap();
        assert_eq!(self.core.live_bytes(), bytes, "the memory estimate drifted");
        self.later.clear();
        self.connect(1, 1);
        self.pass(0);
        if self.restarts % 2 == 1 {
            self.snapshot = chunks(&self.core);
            self.log.clear();
        }
    }

    pub(super) fn snapshot_bytes(&self) -> usize {
        chunks(&self.core).iter().map(Vec::len).sum()
    }

    pub(super) fn frame(
        &mut self,
        id: u64,
        resent_after: Option<u64>,
        request: Request,
    ) -> Option<Reply> {
        let frame = RequestFrame { id, resent_after, request };
        self.steps = self.written.handle(&mut self.core, self.conn, &frame);
        self.collect();
        self.reply_to(id)
    }

    /// The next reply to a request, if one has come.
    pub(super) fn reply_to(&mut self, id: u64) -> Option<Reply> {
        let at = self.later.iter().position(|output| output.id == id)?;
        Some(self.later.remove(at).reply)
    }

    pub(super) fn send(&mut self, request: Request) -> Option<Reply> {
        self.last_request += 1;
        self.frame(self.last_request, None, request)
    }

    pub(super) fn call(&mut self, request: Request) -> Reply {
        self.send(request).expect("the request waits")
    }

    pub(super) fn refusal(&mut self, request: Request) -> Refusal {
        reply!(Refused, self.call(request))
    }

    pub(super) fn enqueue(&mut self, jobs: impl IntoIterator<Item = JobSpec>) -> Vec<Enqueued> {
        reply!(Enqueued, self.call(enqueue(jobs)))
    }

    pub(super) fn claim_as(&mut self, worker: &WorkerSpec, max: u32) -> Vec<Claimed> {
        let claim = Claim::default().worker(worker.clone()).max(max);
        let reply = self.send(Request::Claim(claim.into())).or_else(|| {
            // The claim has stopped at work that later turns finish.
            [0, 250].into_iter().find_map(|millis| {
                self.pass(millis);
                self.reply_to(self.last_request)
            })
        });
        reply!(Claimed, reply.expect("the request waits"))
    }

    pub(super) fn claim_all(&mut self) -> Vec<Claimed> {
        self.claim_as(&worker("w"), u32::MAX)
    }

    /// Claims one job, which must be `id`.
    #[track_caller]
    pub(super) fn take(&mut self, id: &str) -> Lease {
        let mut claimed = self.claim_as(&worker("w"), 1);
        assert_eq!(ids(&claimed), [id]);
        claimed.remove(0).lease
    }

    /// Opens a claim that finds nothing, and returns its request id.
    pub(super) fn wait_as(&mut self, worker: &WorkerSpec) -> u64 {
        let claim = Claim::default().worker(worker.clone()).wait(ms(HOUR_MS));
        assert_eq!(self.send(Request::Claim(claim.into())), None);
        self.last_request
    }

    /// What a waiting claim has been given so far.
    pub(super) fn granted(&mut self, request: u64) -> Vec<Claimed> {
        self.reply_to(request).map_or_else(Vec::new, |reply| reply!(Claimed, reply))
    }

    pub(super) fn report(&mut self, lease: &Lease, outcome: Outcome) -> State {
        reply!(Status, self.call(report(lease, outcome))).state
    }

    pub(super) fn complete(&mut self, lease: &Lease) {
        assert_eq!(self.report(lease, Outcome::Complete), State::Completed);
    }

    /// Claims `id` and reports on it.
    #[track_caller]
    pub(super) fn run(&mut self, id: &str, outcome: Outcome) -> State {
        let lease = self.take(id);
        self.report(&lease, outcome)
    }

    pub(super) fn cancel(&mut self, id: &str) -> State {
        reply!(Status, self.call(Request::Cancel(id.into()))).state
    }

    pub(super) fn show(&mut self, id: &str) -> JobInfo {
        *reply!(Job, self.call(Request::Show(id.into())))
    }

    pub(super) fn state(&mut self, id: &str) -> State {
        self.show(id).state
    }

    pub(super) fn stats(&mut self) -> Vec<QueueStats> {
        reply!(Stats, self.call(Request::Stats))
    }

    /// Waiting, pending, running and completed, over all queues.
    pub(super) fn counts(&mut self) -> [u64; 4] {
        self.stats().iter().fold([0; 4], |[w, p, r, c], queue| {
            [w + queue.waiting, p + queue.pending, r + queue.running, c + queue.completed]
        })
    }

    pub(super) fn list(&mut self, mut query: ListQuery) -> Vec<JobInfo> {
        let mut jobs = Vec::new();
        loop {
            let page = reply!(Page, self.call(Request::List(query.clone().into())));
            jobs.extend(page.jobs);
            let Some(next) = page.next else { return jobs };
            query.cursor = next;
        }
    }
}

pub(super) fn enqueue(jobs: impl IntoIterator<Item = JobSpec>) -> Request {
    Request::Enqueue(codec::Batch(jobs.into_iter().collect()))
}

pub(super) fn report(lease: &Lease, outcome: Outcome) -> Request {
    Request::Report(Report::default().lease(lease.clone()).outcome(outcome))
}

pub(super) fn renew(lease: &Lease) -> Request {
    Request::Renew(Renew::default().lease(lease.clone()))
}

pub(super) fn numbered(count: usize) -> impl Iterator<Item = JobSpec> {
    (0..count).map(|number| job(&format!("j{number}")))
}
