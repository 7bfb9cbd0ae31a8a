//! Requests that make an engine write every kind of event and snapshot item.

use std::time::Duration;

use headrace_wire::codec::Batch;
use headrace_wire::frame::RequestFrame;
use headrace_wire::{
    Claim, Collapse, JobSpec, Lease, Migrate, Outcome, Renew, Reply, Report, Request, Schedule,
    Size, Target, Windows, WorkerSpec,
};

use super::{Start, empty_disk};
use crate::policy::Policy;
use crate::sim::rig::Rig;

const MINUTE: Duration = Duration::from_mins(1);
const HOUR: Duration = Duration::from_hours(1);
/// More than follow one request, once the steps of a turn are spent.
const DEPENDENTS: usize = 34;
/// This many changes to the dependents spend the steps of a turn.
const SWEEPS: usize = 64;

struct History {
    rig: Rig,
    /// Ends every name, so that the same requests can be made twice.
    round: &'static str,
}

/// An engine whose snapshot holds the outcome of the same requests as its log does.
pub(super) fn write(start: Start) -> Rig {
    let mut history =
        History { rig: start(empty_disk(), crate::sim::rig::START_MS), round: "early" };
    history.pass(10 * MINUTE);
    // Finished jobs are kept for a day: two go before the snapshot, and one after.
    for (name, time) in [("oldest", MINUTE), ("older", 2 * HOUR), ("old", 21 * HOUR)] {
        history.enqueue([history.job(name).group(name)]);
        history.run(name, Report::default());
        history.pass(time);
    }
    history.round = "snapshot";
    history.make_requests();
    history.snapshot_amid_work();

    // A restart gives the running jobs their grace.
    let wall_ms = history.rig.now.wall_ms;
    history.rig.machine.stop().unwrap();
    let mut history = History { rig: start(history.rig.disk, wall_ms), round: "log" };
    history.pass(MINUTE);
    history.make_requests();
    history.pass(2 * HOUR);
    history.rig
}

impl History {
    fn name(&self, name: &str) -> String {
        format!("{name}-{}", self.round)
    }

    fn job(&self, name: &str) -> JobSpec {
        JobSpec::default().id(self.name(name)).payload(name)
    }

    fn call(&mut self, request: Request) -> Reply {
        let reply = self.rig.call(request.clone());
        assert!(!matches!(reply, Reply::Refused(_)), "{reply:?} for {request:?}");
        reply
    }

    /// Moves the wall clock, and the other only until the engine believes that, so no lease expires.
    fn pass(&mut self, time: Duration) {
        self.rig.now.wall_ms += time.as_millis() as u64;
        self.call(Request::Ping);
        self.rig.now.mono_ms += 5000;
        self.call(Request::Ping);
    }

    fn enqueue(&mut self, jobs: impl IntoIterator<Item = JobSpec>) {
        self.call(Request::Enqueue(Batch(jobs.into_iter().collect())));
    }

    fn claim(&mut self, name: &str) -> Lease {
        let worker = WorkerSpec::default().name(self.name("worker"));
        let claim = Claim::default().worker(worker).id(self.name(name)).ttl(10 * MINUTE);
        let Reply::Claimed(mut jobs) = self.call(Request::Claim(claim.into())) else { panic!() };
        jobs.pop().unwrap_or_else(|| panic!("{name} cannot be claimed")).lease
    }

    fn run(&mut self, name: &str, report: Report) {
        let lease = self.claim(name);
        self.pass(MINUTE);
        self.call(Request::Report(report.lease(lease)));
    }

    fn make_requests(&mut self) {
        self.end_jobs();
        self.link_jobs();
        self.lock_jobs();
        self.operate();
    }

    fn end_jobs(&mut self) {
        let done = self.job("done").queue("mail").group("ants").set(self.name("sealed"));
        let keys = |job: JobSpec| job.affinity(self.name("near")).size_key(self.name("size"));
        let (done, sized) = (keys(done), keys(self.job("sized")));
        self.enqueue([
            done,
            self.job("retried").attempts(3),
            self.job("rerun").deadline(99 * HOUR),
        ]);
        let used = Size::default().memory_bytes(1 << 30).cpu_millis(2000);
        self.run("done", Report::default().result("sent").used(used));
        self.call(Request::SealSet(self.name("sealed")));
        self.run("retried", Report::default().outcome(Outcome::Release));
        self.run("retried", Report::default().outcome(Outcome::Retry).reason("busy"));
        self.run("rerun", Report::default().outcome(Outcome::Fail).reason("broken"));
        self.call(Request::Rerun(self.name("rerun")));
        self.enqueue([sized, self.job("expired").deadline(MINUTE), self.job("cancelled")]);
        self.call(Request::Cancel(self.name("cancelled")));
        self.pass(2 * MINUTE);
    }

    fn link_jobs(&mut self) {
        let after = |name: &str, parent: &str| self.job(name).after(vec![self.name(parent)]);
        let twin = self.job("twin").unique(self.name("key")).property("gpu", "1").kind("render");
        let jobs = [
            self.job("parent"),
            after("child", "parent"),
            self.job("merged").unique(self.name("key")).property("gpu", "1").kind("render"),
            after("aliased", "merged").cancel_with_dependency(true),
            self.job("cleanup").after_resolved(vec![self.name("twin")]),
            after("forced", "twin").delay(99 * HOUR),
            self.job("delayed").delay(99 * HOUR),
        ];
        self.enqueue([twin]);
        self.enqueue(jobs);
        self.run("parent", Report::default());
        self.call(Request::Force(self.name("forced")));
    }

    fn lock_jobs(&mut self) {
        let locked = |name: &str| self.job(name).lock(self.name("lock"));
        let shared = |name: &str| locked(name).set(self.name("unit")).share_lock(true);
        let replaced = |name: &str| self.job(name).lock(self.name("deploy"));
        let first = [
            locked("overtaken").after(vec![self.name("twin")]).collapse(Collapse::WhenTriggered),
            shared("running").priority(-3),
            shared("sharing"),
            replaced("collapsed"),
        ];
        let later = [
            self.job("blocked").blocked_by(vec![self.name("lock")]),
            self.job("in-june").windows(Windows::default().run(["* * * 6 *"]).zone("Asia/Tokyo")),
            replaced("newest").collapse(Collapse::OnEnqueue),
        ];
        self.enqueue(first);
        let lease = self.claim("running");
        self.call(Request::Renew(Renew::default().lease(lease).ttl(20 * MINUTE)));
        self.enqueue(later);
        self.call(Request::Prioritize(Target::Set(self.name("unit")), 7));
    }

    fn operate(&mut self) {
        self.enqueue([self.job("moved").attr("urgency", "high")]);
        let routes = r#"{"route": [{"match": "urgency=high", "queue": "urgent"}]}"#;
        self.rig
            .machine
            .node
            .set_policy(Policy::new(serde_json::from_str(routes).unwrap()).unwrap());
        self.call(Request::Migrate(Migrate::default()));
        self.rig.machine.node.set_policy(Policy::default());
        self.call(Request::Pause(self.name("paused"), true));
        self.call(Request::Quarantine(self.name("faulty"), true));
        for name in ["hourly", "deleted"] {
            let schedule = Schedule::default().name(self.name(name)).cron("0 * * * *");
            self.call(Request::PutSchedule(schedule.jobs(vec![JobSpec::default()]).into()));
        }
        self.call(Request::DeleteSchedule(self.name("deleted")));
    }

    /// Takes a snapshot while a job's dependents are half told and a set is half changed.
    fn snapshot_amid_work(&mut self) {
        let dependent = |number| {
            JobSpec::default().id(format!("d{number}")).set("fan").after(["root-snapshot"])
        };
        self.enqueue([self.job("root")].into_iter().chain((0..DEPENDENTS).map(dependent)));
        let report = Request::Report(Report::default().lease(self.claim("root")));
        // Only now, so that no new job takes the place of a forgotten one.
        self.pass(2 * HOUR);
        let sweep = |priority| Request::Prioritize(Target::Set("fan".into()), priority);
        let client = self.rig.connect(1 << 20);
        let requests = std::iter::repeat_n(sweep(0), SWEEPS).chain([report, sweep(1)]);
        for (id, request) in (1..).zip(requests) {
            client.send(&RequestFrame { id, resent_after: None, request });
        }
        self.rig.machine.node.journal.hasten_snapshot();
        for _ in 0..3 {
            self.call(Request::Ping);
        }
    }
}
