//! Snapshots and events that are damaged behind sound checksums.

use headrace_wire::frame::RequestFrame;
use headrace_wire::{ChangeQuery, Claim, Lease, ListQuery, Outcome, Report, Request, WorkerSpec};

use super::input::{FuzzInput, START, leases_in, policy};
use crate::core::{ConnId, Core, Now, Principal, Restorer, describe_events};
use crate::sim::direct::Written;

const CONN: ConnId = ConnId(1);

struct Driver {
    core: Core,
    now: Now,
    leases: Vec<Lease>,
    last_id: u64,
}

impl Driver {
    fn restore(snapshot: &[u8], events: &[u8], now: Now) -> Option<Self> {
        let mut restorer = Restorer::new(policy(), 1);
        restorer.load_chunk(snapshot).ok()?;
        restorer.replay(events).ok()?;
        let mut core = restorer.finish(now).ok()?;
        core.connect(CONN, Principal { session: 1, group: None });
        core.advance(now, 0, &mut Written::default());
        Some(Self { core, now, leases: Vec::new(), last_id: 0 })
    }

    fn call(&mut self, request: Request) {
        self.last_id += 1;
        let (mut written, id) = (Written::default(), self.last_id);
        written.handle(&mut self.core, CONN, &RequestFrame { id, resent_after: None, request });
        self.core.advance(self.now, 0, &mut written);
        self.leases.extend(written.take().flat_map(|(_, frame)| leases_in(frame.reply)));
    }

    /// Short inputs are many, so one number stands for a stretch of requests.
    fn run_random_requests(&mut self, input: &mut FuzzInput<'_>) {
        let mut course = vec![0; usize::from(input.byte())];
        fastrand::Rng::with_seed(input.number()).fill(&mut course);
        let mut course = FuzzInput(&course);
        while !course.is_over() {
            if course.byte() > 240 {
                course.pass(&mut self.now);
            }
            self.call(course.request(&self.leases));
        }
    }

    /// Looks at every job, runs what will run, and lets the rest pass its retention.
    fn use_everything(&mut self) {
        let anyone = WorkerSpec::default().property("cores", "*").property("Worker", "*");
        for _ in 0..3 {
            self.call(Request::List(ListQuery::default().into()));
            self.call(Request::Changes(ChangeQuery::default().after(0)));
            self.call(Request::Stats);
            self.call(Request::Schedules);
            self.call(Request::Claim(Claim::default().worker(anyone.clone()).max(100).into()));
            for lease in std::mem::take(&mut self.leases) {
                self.call(Request::Report(
                    Report::default().lease(lease).outcome(Outcome::Complete),
                ));
            }
            self.now.wall_ms += 86_400_000;
            self.now.mono_ms += 86_400_000;
        }
    }

    fn snapshot(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut sink = |chunk: &[u8]| std::io::Write::write_all(&mut bytes, chunk);
        self.core.image().write_chunks(&mut sink).unwrap();
        bytes
    }
}

/// Recovery must refuse the records, or give a core that works.
pub fn damaged_records(input: &[u8]) {
    let mut input = FuzzInput(input);
    let mut driver = Driver::restore(&[], &[], START).unwrap();
    driver.run_random_requests(&mut input);
    let mut snapshot = driver.snapshot();
    driver.core.events().clear();
    driver.run_random_requests(&mut input);
    let (mut events, now) =
        (std::mem::take(driver.core.events()), Now { mono_ms: 0, ..driver.now });
    let mut afterwards = FuzzInput(input.take(3));
    let is_sound = input.is_over();
    while !input.is_over() {
        let records = if input.byte() % 2 == 1 { &mut events } else { &mut snapshot };
        input.damage(records);
    }
    let described = describe_events(&events);
    let Some(mut driver) = Driver::restore(&snapshot, &events, now) else {
        return assert!(!is_sound, "sound records were refused");
    };
    described.unwrap();
    driver.run_random_requests(&mut afterwards);
    driver.use_everything();
}
