//! What a command may touch, and the one way in which it changes the state.

use headrace_wire::{Refusal, RefusalKind, State as JobState, check_name};

use super::Env;
use super::scheduler::Scheduler;
use super::state::{Event, Slot, State};

/// For a command that only reads.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) state: &'a State,
    pub(super) scheduler: &'a Scheduler,
    pub(super) env: &'a Env,
}

impl View<'_> {
    #[inline]
    pub(super) fn find(self, id: &str) -> Option<Slot> {
        self.scheduler.find(self.state, id)
    }

    pub(super) fn slot_of(self, id: &str) -> Result<Slot, Refusal> {
        self.find(id).ok_or_else(|| unknown_job(id))
    }

    #[inline]
    pub(super) fn state_of(self, slot: Slot) -> JobState {
        self.scheduler.state_of(self.state, slot)
    }

    /// An estimate of the memory that jobs and schedules take.
    #[inline]
    pub(super) fn memory_bytes(self) -> u64 {
        self.state.memory_bytes() + self.scheduler.memory_bytes()
    }
}

pub(super) fn unknown_job(id: &str) -> Refusal {
    check_name("id", id).err().unwrap_or_else(|| not_retained("job", id))
}

pub(super) fn not_retained(what: &str, name: &str) -> Refusal {
    let message = format!("there is no {what} {name:?}, or it finished and is past its retention");
    Refusal::new(RefusalKind::NotFound, message)
}

/// For a command that decides events. It can read the state, and change it only by [`Self::commit`].
pub(super) struct Txn<'a> {
    state: &'a mut State,
    pub(super) scheduler: &'a mut Scheduler,
    pub(super) env: &'a Env,
}

impl<'a> Txn<'a> {
    #[inline]
    pub(super) fn new(state: &'a mut State, scheduler: &'a mut Scheduler, env: &'a Env) -> Self {
        Self { state, scheduler, env }
    }

    #[inline(always)]
    pub(super) fn state(&self) -> &State {
        self.state
    }

    #[inline(always)]
    pub(super) fn view(&self) -> View<'_> {
        View { state: self.state, scheduler: self.scheduler, env: self.env }
    }

    /// For changing the scheduler while reading the state.
    #[inline(always)]
    pub(super) fn split(&mut self) -> (&State, &mut Scheduler, &'a Env) {
        (self.state, self.scheduler, self.env)
    }

    pub(super) fn log_level(&mut self) {
        if self.env.level > self.state.level() {
            self.state.record(Event::LevelRaised(self.env.level));
        }
    }

    #[cold]
    fn log_level_and_time(&mut self) {
        self.log_level();
        if self.state.counters.clock_ms != self.env.clock.wall_ms {
            self.state.record(Event::Clock(self.env.clock.wall_ms));
        }
    }

    /// The starts that rates count follow a clock that is put back only once the log says so.
    pub(super) fn log_time_if_put_back(&mut self) {
        if self.env.clock.wall_ms < self.state.counters.clock_ms
            && self.state.starts.by_key.len() > 0
        {
            self.log_level_and_time();
        }
    }

    /// Logs an event, makes its change, and moves its job within the scheduler's indexes.
    #[inline(always)]
    pub(super) fn commit(&mut self, event: Event<'_>) {
        if self.state.counters.clock_ms != self.env.clock.wall_ms
            || self.env.level > self.state.level()
        {
            self.log_level_and_time();
        }
        let (state, scheduler, env) = (&mut *self.state, &mut *self.scheduler, self.env);
        scheduler.steps += 1;
        let Some(Touched { slot, depth, changes_state }) = Touched::by(&event, state) else {
            return state.record(event);
        };
        match depth {
            Depth::Arrival => {}
            Depth::Whole | Depth::Departure => scheduler.unindex(state, env, slot),
            Depth::State => scheduler.leave_state(state, env, slot),
        }
        state.record(event);
        match depth {
            Depth::Departure => return,
            Depth::Arrival | Depth::Whole => scheduler.index(state, env, slot),
            Depth::State => {
                if state.job(slot).state.is_final() {
                    scheduler.retire(state, env, slot);
                }
                scheduler.enter_state(state, env, slot);
            }
        }
        scheduler.refresh_wait_lists(state);
        if changes_state {
            scheduler.news.touch(slot);
            if scheduler.is_held_back(state, slot) {
                state.record(Event::Blocked);
            }
        }
        if env.policy.has_queue_limits() {
            let queue = state.job(slot).queue();
            self.follow_queue(queue);
        }
    }
}

/// How much of a job's place in the indexes an event affects.
#[derive(Clone, Copy)]
enum Depth {
    Arrival,
    Departure,
    Whole,
    State,
}

struct Touched {
    slot: Slot,
    depth: Depth,
    changes_state: bool,
}

impl Touched {
    #[inline(always)]
    fn by(event: &Event<'_>, state: &State) -> Option<Self> {
        let (slot, depth, changes_state) = match *event {
            Event::Enqueued(ref new) => (new.slot, Depth::Arrival, true),
            Event::Forgotten(slot) => (slot, Depth::Departure, false),
            Event::Rerun { slot, .. } => (slot, Depth::Whole, true),
            Event::Moved { slot, .. } => (slot, Depth::Whole, false),
            Event::Leased(ref grant) => (grant.slot, Depth::State, true),
            Event::Finished(ref finish) => (finish.slot, Depth::State, true),
            Event::Requeued { slot, .. } | Event::Readied(slot) => (slot, Depth::State, true),
            // Nothing about a running job's place depends on these, and its lease must stay as it is.
            Event::Forced(slot)
            | Event::Prioritized { slot, .. }
            | Event::UnitStarted(slot)
            | Event::Overtaken(slot)
                if state.job(slot).state != JobState::Running =>
            {
                (slot, Depth::State, false)
            }
            _ => return None,
        };
        Some(Self { slot, depth, changes_state })
    }
}
