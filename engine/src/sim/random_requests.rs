//! Random requests that use every feature, about so few jobs that they often meet.

use fastrand::Rng;
use headrace_wire::*;

fn ms(millis: u64) -> std::time::Duration {
    std::time::Duration::from_millis(millis)
}

pub(crate) struct RandomRequests(pub Rng);

impl RandomRequests {
    pub(crate) fn name(&mut self, prefix: &str, count: u32) -> String {
        format!("{prefix}{}", self.0.u32(..count))
    }

    pub(crate) fn id(&mut self) -> String {
        self.name("j", 60)
    }

    pub(crate) fn job(&mut self) -> JobSpec {
        let mut job = JobSpec::default().id(self.id());
        for _ in 0..self.0.u8(..4) {
            job = match self.0.u8(..22) {
                0 => job.queue(self.name("q", 2)),
                1 => job.group(self.name("g", 3)),
                2 => job.priority(self.0.i32(-1..2)).attempts(2),
                3 => job.property("cores", self.0.u8(1..3).to_string()),
                4 => job.property("Worker", self.name("w", 3)),
                5 => job.unique(self.name("u", 2)),
                6 => job.delay(ms(self.0.u64(..9000))),
                7 => job.deadline(ms(self.0.u64(..90_000))),
                8 => job.after(vec![self.id()]).cancel_with_dependency(self.0.bool()),
                9 => job.after_resolved(vec![self.id()]),
                10 => job.lock(self.name("l", 2)).set(self.name("s", 4)).share_lock(self.0.bool()),
                11 => job
                    .lock(self.name("l", 2))
                    .collapse([Collapse::OnEnqueue, Collapse::WhenTriggered][self.0.usize(..2)]),
                12 => job.blocked_by(vec![self.name("l", 2)]),
                13 => job.windows(Windows::default().freeze(["*/2 * * * *"])),
                14 => job.affinity(self.name("k", 2)).size_key(self.name("k", 2)),
                15 => job.attr("urgency", "high").set(self.name("s", 4)),
                16 => job.limit(self.name("c", 2), 2),
                17 => job.rate(self.name("r", 2), 2, ms(4000)),
                18 => job.fifo(self.name("f", 2)),
                19 => job.timeout(ms(3000)).backoff(vec![ms(self.0.u64(..2000))]),
                20 => job.limit("c0", 2).rate("r0", 2, ms(4000)).fifo("f0"),
                _ => job.unwatched_grace(ms(50_000)).unmatched_grace(ms(40_000)),
            };
        }
        job
    }

    pub(crate) fn worker(&mut self) -> WorkerSpec {
        let number = self.0.u32(..3);
        let spec = WorkerSpec::default().name(format!("w{number}")).property("cores", "2");
        if number == 0 { spec.queue("q0").queue("default") } else { spec }
    }

    pub(crate) fn request(&mut self, leases: &[Lease]) -> Request {
        let lease = leases.iter().rev().nth(self.0.usize(..6)).cloned().unwrap_or_default();
        match self.0.u8(..40) {
            0..12 => {
                Request::Enqueue(codec::Batch((0..self.0.u8(1..4)).map(|_| self.job()).collect()))
            }
            12..17 => Request::Claim(
                Claim::default()
                    .worker(self.worker())
                    .max(2)
                    .wait(ms(self.0.u64(..2) * 20_000))
                    .into(),
            ),
            17 => Request::Claim(Claim::default().worker(self.worker()).id(self.id()).into()),
            18..26 => {
                let outcomes = [
                    Outcome::Complete,
                    Outcome::Complete,
                    Outcome::Fail,
                    Outcome::Retry,
                    Outcome::Release,
                ];
                let report = Report::default().lease(lease).outcome(outcomes[self.0.usize(..5)]);
                Request::Report(report.used(Size::default().cpu_millis(900)))
            }
            26 => Request::Renew(Renew::default().lease(lease)),
            27 => Request::Cancel(self.id()),
            28 | 29 => Request::Rerun(self.id()),
            30 => Request::Force(self.id()),
            31 => Request::Prioritize(Target::Job(self.id()), self.0.i32(-1..2)),
            32 => Request::Prioritize(Target::Set(self.name("s", 4)), self.0.i32(-1..2)),
            33 if self.0.bool() => Request::CancelSet(self.name("s", 4)),
            34 => Request::Pause(self.name("q", 2), self.0.u8(..4) == 0),
            35 => Request::Quarantine(self.name("w", 3), self.0.u8(..4) == 0),
            36 => Request::Migrate(Migrate::default()),
            37 => Request::Offers(self.worker().into()),
            _ => Request::Watch(self.id()),
        }
    }
}
