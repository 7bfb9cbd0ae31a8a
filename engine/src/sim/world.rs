//! One run: a stretch full of faults, then one without any in which all work must end.

use std::io::ErrorKind;

use fastrand::Rng;
use headrace_wire::Request;

use super::auditor::{Audit, Auditor};
use super::client::Client;
use super::disk::SimDisk;
use super::faults::{Faults, Flip, standstill_ms};
use super::machine::Machine;
use super::model::Model;
use super::probes::{Checks, FEW_JOBS, Probes, View};
use super::wall_clock::WallClock;
use super::workload::{Workload, some_rate};
use crate::core::Now;
use crate::policy::Policy;
use crate::storage::{StorageError, SyncMode};

const FAULTS_STEPS: u32 = 5000;
const MAX_CALM_STEPS: u32 = 500_000;

/// What a run went through. Equal for equal seeds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    pub crashes: u64,
    pub power_cuts: u64,
    pub crashes_in_recovery: u64,
    pub failed_syncs: u64,
    pub flips_refused: u64,
    pub refused_as_full: u64,
    pub snapshots: u64,
    pub recycled_segments: u64,
    pub resends: u64,
    pub audits: u64,
    pub messages: u64,
    pub work_frames: u64,
    pub checks: Checks,
}

pub(super) struct World {
    rng: Rng,
    mode: SyncMode,
    policy: Policy,
    faults: Faults,
    /// Of a snapshot that the sizes do not call for: runs are too short to need many.
    snapshot_rate: f64,
    disk: SimDisk,
    hogged: bool,
    /// The live data when enqueues began to be refused, and its peak since.
    live_while_full: Option<(u64, u64)>,
    flip: Option<Flip>,
    machine: Option<Machine>,
    booted_ms: u64,
    clock: WallClock,
    paused_until_ms: u64,
    /// Until then no write to the log ends.
    stalled_until_ms: u64,
    probes: Probes,
    is_ending: bool,
    clients: Vec<Client>,
    auditor: Option<Auditor>,
    workload: Workload,
    model: Model,
    work_is_over: bool,
    tally: Tally,
}

/// The engine's policy for a run, and a model that knows it.
pub(super) fn rules(rng: &mut Rng) -> (Policy, Model) {
    let purges = rng.u8(..3) == 0;
    let mut tuning = *Policy::default().tuning();
    (tuning.backoff_base_ms, tuning.backoff_max_ms) = (50, 2000);
    tuning.retention_jobs = if purges { rng.u64(..FEW_JOBS) } else { u64::MAX };
    tuning.retention_ms = 1 << 40;
    (Policy::default().with_tuning(tuning), Model { purges, ..Model::default() })
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let modes = [SyncMode::Interval, SyncMode::Never];
        let mode = modes.get(rng.usize(..16)).copied().unwrap_or(SyncMode::Always);
        let (policy, mut model) = rules(&mut rng);
        model.now.has_level_2 = rng.u8(..8) > 0;
        let policy = if model.now.has_level_2 { policy } else { policy.with_max_feature_level(1) };
        let disk_bytes = 96 << rng.u8(10..14);
        Self {
            mode,
            policy,
            faults: Faults::new(&mut rng, mode),
            snapshot_rate: some_rate(&mut rng, 0.01),
            disk: SimDisk::random(&mut rng, disk_bytes),
            hogged: false,
            live_while_full: None,
            flip: None,
            machine: None,
            booted_ms: 0,
            clock: WallClock::default(),
            paused_until_ms: 0,
            stalled_until_ms: 0,
            probes: Probes::new(&mut rng),
            is_ending: false,
            clients: (0..rng.u8(1..6)).map(|_| Client::new(rng.u64(..1 << 32))).collect(),
            auditor: None,
            workload: Workload::new(rng.fork()),
            model,
            work_is_over: false,
            tally: Tally::default(),
            rng,
        }
    }

    /// Panics when the model finds a fault.
    #[cfg(test)]
    pub(super) fn run(mut self) -> Tally {
        self.run_with_faults(FAULTS_STEPS);
        self.end()
    }

    /// Each byte seeds a short stretch of the faults, so changing one leaves those before it alone.
    #[cfg(feature = "fuzzing")]
    pub(super) fn run_along(mut self, course: &[u8]) -> Tally {
        for (&byte, stretch) in course.iter().zip(0..) {
            self.rng.seed(stretch << 8 | u64::from(byte));
            self.workload.rng = self.rng.fork();
            self.run_with_faults(FAULTS_STEPS / 256);
        }
        self.end()
    }

    fn run_with_faults(&mut self, steps: u32) {
        self.disk.state().error_rate = self.faults.disk_error;
        for _ in 0..steps {
            self.misbehave();
            self.step(|workload, client, model| Some(workload.any(client, model)));
        }
    }

    fn end(mut self) -> Tally {
        self.stop_faults();
        self.until("every request is answered", |_, _, _| None, Self::all_answered);
        self.until("the probes are done", |_, _, _| None, |world| world.probes.are_done());
        // An audit from before now may have missed an enqueue.
        (self.auditor, self.work_is_over) = (None, false);
        let drain =
            |workload: &mut Workload, client: &mut Client, _: &Model| Some(workload.drain(client));
        self.until("all work has ended", drain, |world| world.work_is_over);

        // What has ended must stand, with its payload and result, through one more crash.
        self.crash(self.mode == SyncMode::Always);
        let unread = std::cell::RefCell::new(self.model.jobs.keys().cloned().collect::<Vec<_>>());
        self.until(
            "every job is read back",
            |_, _, _| unread.borrow_mut().pop().map(Request::Show),
            |world| unread.borrow().is_empty() && world.all_answered(),
        );
        let disk = self.disk.state();
        Tally {
            failed_syncs: disk.failed_syncs,
            recycled_segments: disk.recycled_segments,
            refused_as_full: self.model.refused_as_full,
            resends: self.clients.iter().map(|client| client.session.resends).sum(),
            work_frames: self.clients.iter().map(|client| client.session.work_frames).sum(),
            checks: self.probes.checks(),
            messages: self.model.now.tick,
            ..self.tally
        }
    }

    fn stop_faults(&mut self) {
        (self.faults, self.is_ending) = (Faults::none(), true);
        self.model.now.clock_jumps += u64::from(self.clock.correct(self.model.now.ms, true));
        let mut disk = self.disk.state();
        (disk.error_rate, disk.foreign_bytes, disk.steps_to_crash) = (0.0, 0, None);
    }

    fn all_answered(&self) -> bool {
        self.clients.iter().all(Client::is_answered)
    }

    fn until(&mut self, what: &str, mut ask: impl Ask, done: impl Fn(&Self) -> bool) {
        let reached = (0..MAX_CALM_STEPS).any(|_| {
            self.step(&mut ask);
            done(self)
        });
        assert!(reached, "with no more faults, it never came about that {what}");
    }

    fn chance(&mut self, rate: f64) -> bool {
        self.rng.f64() < rate
    }

    fn now(&self) -> Now {
        let ms = self.model.now.ms;
        Now { wall_ms: self.clock.read(ms), mono_ms: ms - self.booted_ms }
    }

    fn step(&mut self, ask: impl Ask) {
        self.model.now.ms += self.rng.u64(..=self.faults.step_ms);
        if self.machine.is_none() && self.chance(0.2) {
            self.boot();
        }
        match self.rng.u8(..10) {
            0..4 => {
                self.step_client(ask);
                self.step_probes();
            }
            4 => self.step_auditor(),
            _ => self.step_machine(),
        }
    }

    fn step_client(&mut self, mut ask: impl Ask) {
        let (now, at) = (self.now(), self.rng.usize(..self.clients.len()));
        let client = &mut self.clients[at];
        client.poll(&mut self.model);
        if let (true, Some(machine)) = (client.session.needs_socket(), &mut self.machine) {
            client
                .session
                .connect(machine.accept(self.rng.choice([200, 4096, 1 << 20]).unwrap(), now));
        }
        while client.can_call()
            && self.rng.u8(..3) > 0
            && let Some(request) = ask(&mut self.workload, client, &self.model)
        {
            client.call(request, &mut self.model);
        }
        client.session.flush();
    }

    fn step_probes(&mut self) {
        let (now, Now { wall_ms, .. }) = (self.model.now, self.now());
        let is_stalled = now.ms < self.paused_until_ms.max(self.stalled_until_ms);
        self.probes.step(View {
            now,
            wall_ms: (wall_ms, wall_ms),
            purges: self.model.purges,
            is_stalled: is_stalled || self.machine.is_none(),
            is_ending: self.is_ending,
        });
        let now = self.now();
        if let (true, Some(machine)) = (self.probes.wants_socket(), &mut self.machine) {
            self.probes.give_socket(machine.accept(1 << 20, now));
        }
    }

    fn step_auditor(&mut self) {
        match self.auditor.as_mut().map(|auditor| auditor.poll(&mut self.model)) {
            None if self.chance(0.02) => self.begin_audit(),
            None | Some(Audit::Waiting) => {}
            Some(Audit::Broken) => self.auditor = None,
            Some(Audit::Passed { work_is_over }) => {
                (self.auditor, self.work_is_over) = (None, work_is_over);
                self.tally.audits += 1;
            }
        }
    }

    fn begin_audit(&mut self) {
        let now = self.now();
        let socket = self.machine.as_mut().map(|machine| machine.accept(1 << 20, now));
        self.auditor = socket.map(|socket| Auditor::new(socket, &mut self.model));
    }

    fn step_machine(&mut self) {
        if self.model.now.ms < self.paused_until_ms {
            return;
        }
        let (now, snapshot) = (self.now(), self.chance(self.snapshot_rate));
        let (Some(machine), rng) = (&mut self.machine, &mut self.rng) else { return };
        if snapshot {
            machine.node.journal.hasten_snapshot();
        }
        machine.quick_tasks = rng.u8(..3) == 0;
        let mut written = Ok(());
        match rng.u8(..10) {
            0..3 => machine.deliver(|len| rng.usize(..=4 * len).saturating_sub(len).min(len)),
            3..7 => machine.turn(now),
            7..9 if self.model.now.ms < self.stalled_until_ms => {}
            7..9 => written = machine.write_log(rng.usize(1..8)),
            _ => machine.do_task(rng),
        }
        let (full, live_bytes) = (machine.node.is_disk_full(), machine.node.live_bytes);
        self.model.purges |= full;
        let (first, peak) = self.live_while_full.unwrap_or((live_bytes, live_bytes));
        // Finished jobs give way on a full disk.
        self.model.purges |= full;
        self.live_while_full = full.then_some((first, peak.max(live_bytes)));
        let exits = machine.writer.is_none() && rng.u8(..8) == 0;
        if let Err(error) = written {
            self.check_excused(&error);
        }
        if exits || self.disk.state().crashed {
            self.crash_somehow();
        }
    }

    /// The engine may fail for a fault of the disk. It may fill the disk only if the jobs that it
    /// holds grow by a quarter while it refuses new ones.
    fn check_excused(&mut self, error: &StorageError) {
        let StorageError::Io { cause, .. } = error else { panic!("{error}") };
        if cause.kind() == ErrorKind::StorageFull {
            let outgrown = self.live_while_full.is_some_and(|(first, peak)| peak > first / 4 * 5);
            assert!(outgrown || self.hogged, "{error}");
            // The operator adds room.
            let mut disk = self.disk.state();
            disk.total_bytes += disk.total_bytes / 8;
        } else {
            assert_eq!(cause.kind(), ErrorKind::Other, "{error}");
        }
    }

    fn boot(&mut self) {
        if self.flip.is_none() && self.chance(self.faults.crash_in_recovery) {
            self.disk.state().steps_to_crash = Some(self.rng.u32(..10));
        }
        self.booted_ms = self.model.now.ms;
        let (folder, policy, seed) = (self.disk.folder(), self.policy.clone(), self.rng.u64(..));
        match (Machine::boot(folder, self.mode, policy, seed, self.now()), self.flip.take()) {
            (Ok(machine), _) => {
                self.model.purges |= machine.node.is_disk_full();
                self.machine = Some(machine);
                self.begin_audit();
            }
            // Refusing is the right answer to a flipped bit, and the operator puts it right.
            (Err(StorageError::Damaged { .. }), Some(flip)) => {
                flip.apply(&self.disk);
                self.tally.flips_refused += 1;
            }
            (Err(error), flip) => {
                self.check_excused(&error);
                self.tally.crashes_in_recovery += 1;
                self.flip = flip;
                self.crash_somehow();
            }
        }
    }

    fn crash_somehow(&mut self) {
        let power_cut = self.chance(self.faults.power_cut);
        self.crash(power_cut);
        if power_cut && self.flip.is_none() && self.chance(self.faults.bit_flip) {
            self.flip = Flip::choose(&self.disk, &mut self.rng).inspect(|it| it.apply(&self.disk));
        }
    }

    fn crash(&mut self, power_cut: bool) {
        self.tally.snapshots += self.machine.take().map_or(0, |it| it.node.journal.snapshots);
        if power_cut {
            self.disk.state().cut_power()
        } else {
            self.disk.state().kill()
        }
        (self.paused_until_ms, self.stalled_until_ms) = (0, 0);
        self.tally.crashes += 1;
        self.tally.power_cuts += u64::from(power_cut);
        self.model.now.crashes += 1;
    }

    fn misbehave(&mut self) {
        if self.chance(self.faults.crash) && self.machine.is_some() {
            self.plan_crash();
        }
        if self.chance(self.faults.disk_hog) {
            let mut disk = self.disk.state();
            let free_bytes = disk.total_bytes.saturating_sub(disk.used_bytes());
            let left_bytes = free_bytes >> self.rng.u8(..16);
            disk.foreign_bytes = if disk.foreign_bytes == 0 { free_bytes - left_bytes } else { 0 };
            self.hogged = true;
        }
        let victim = self.rng.usize(..self.clients.len());
        if self.chance(self.faults.broken_connection) {
            self.clients[victim].session.hang_up(self.rng.bool());
        }
        if self.chance(self.faults.client_death) {
            self.clients[victim] = Client::new(self.rng.u64(..1 << 32));
        }
        self.disturb_time();
    }

    fn disturb_time(&mut self) {
        let ms = self.model.now.ms;
        self.model.now.clock_jumps += u64::from(self.clock.correct(ms, false));
        if self.chance(self.faults.clock_jump) {
            self.clock.jump(ms, &mut self.rng);
            self.model.now.clock_jumps += 1;
        }
        if self.chance(self.faults.standstill) {
            self.model.now.ms += standstill_ms(&mut self.rng);
            self.model.now.stalls += 1;
        }
        if ms >= self.paused_until_ms && self.chance(self.faults.pause) {
            self.paused_until_ms = ms + self.rng.u64(..6000);
            self.model.now.stalls += 1;
        }
        if ms >= self.stalled_until_ms && self.chance(self.faults.slow_sync) {
            self.stalled_until_ms = ms + self.rng.u64(..6000);
            self.model.now.stalls += 1;
        }
    }

    /// A crash now, one in the middle of some coming step of the disk, or a clean stop.
    fn plan_crash(&mut self) {
        match self.rng.u8(..10) {
            0..6 => return self.disk.state().steps_to_crash = Some(self.rng.u32(..12)),
            6 => {
                let stopped = self.machine.as_mut().unwrap().stop();
                stopped.unwrap_or_else(|error| self.check_excused(&error));
            }
            _ => {}
        }
        self.crash_somehow();
    }
}

/// Gives a client its next request, if it has one.
trait Ask: FnMut(&mut Workload, &mut Client, &Model) -> Option<Request> {}

impl<F: FnMut(&mut Workload, &mut Client, &Model) -> Option<Request>> Ask for F {}
