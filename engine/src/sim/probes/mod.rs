//! Clients that follow a script, beside the random ones and under the same faults.
//!
//! The model cannot tell which copy of a request acted, or whether a worker renewed in time. A probe
//! has jobs of its own and does one thing at a time, so it knows what each reply must be.

mod caller;
mod clock;
mod resends;
mod worker;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use fastrand::Rng;

use super::model::Moment;
use super::network::ClientSocket;

/// Starts the name of each queue that the probes use, and the model knows nothing of.
pub(super) const QUEUE_PREFIX: &str = "probe-";
pub(super) const FEW_JOBS: u64 = 20;

/// How often each check was made in earnest.
pub(super) type Checks = BTreeMap<&'static str, u64>;

#[cfg(test)]
pub(super) const CHECKS: [&str; 7] = [
    "leases kept through a stall",
    "undone requests resent",
    "enqueues resent for a dropped job",
    "reports resent for a dropped job",
    "resends across a restart",
    "clocks checked after a jump",
    "ticks",
];

/// What the world tells the probes before each step.
#[derive(Clone, Copy, Default)]
pub(super) struct View {
    pub now: Moment,
    /// The earliest and the latest of the machines' wall clocks.
    pub wall_ms: (u64, u64),
    /// Finished jobs go, mostly because retention keeps fewer than [`FEW_JOBS`].
    pub purges: bool,
    /// A process is paused or down, or a disk is slow.
    pub is_stalled: bool,
    /// The faults are over, and each probe should finish its round.
    pub is_ending: bool,
}

#[derive(Default)]
struct Shared {
    view: Cell<View>,
    wants_socket: Cell<bool>,
    socket: Cell<Option<ClientSocket>>,
    checks: RefCell<Checks>,
}

/// What a script has of the world.
struct Probe {
    shared: Rc<Shared>,
    rng: Rng,
}

impl Probe {
    fn view(&self) -> View {
        self.shared.view.get()
    }

    fn now(&self) -> Moment {
        self.view().now
    }

    fn count(&self, check: &'static str, made: bool) {
        *self.shared.checks.borrow_mut().entry(check).or_default() += u64::from(made);
    }

    async fn until(&self, mut done: impl FnMut(View) -> bool) {
        std::future::poll_fn(|_| if done(self.view()) { Poll::Ready(()) } else { Poll::Pending })
            .await;
    }

    /// Returns early at the end of the faults.
    async fn sleep(&self, ms: u64) {
        let end_ms = self.now().ms + ms;
        self.until(|view| view.now.ms >= end_ms || view.is_ending).await;
    }
}

type Script = Pin<Box<dyn Future<Output = ()>>>;

#[derive(Default)]
pub(super) struct Probes {
    shared: Rc<Shared>,
    scripts: Vec<Script>,
}

impl Probes {
    /// Each seed gets its own choice of them.
    pub(super) fn new(rng: &mut Rng) -> Self {
        let all: [fn(Probe) -> Script; 5] = [
            |probe| Box::pin(worker::keeps_its_lease(probe)),
            |probe| Box::pin(resends::nothing_acts_twice(probe)),
            |probe| Box::pin(resends::outcomes_outlast_their_jobs(probe)),
            |probe| Box::pin(clock::follows_the_system(probe)),
            |probe| Box::pin(clock::no_tick_fires_twice(probe)),
        ];
        let shared = Rc::<Shared>::default();
        let start = |script: fn(Probe) -> Script| {
            rng.bool().then(|| script(Probe { shared: shared.clone(), rng: rng.fork() }))
        };
        Self { scripts: all.into_iter().filter_map(start).collect(), shared }
    }

    /// Runs each script until it has to wait.
    pub(super) fn step(&mut self, view: View) {
        self.shared.view.set(view);
        let context = &mut Context::from_waker(Waker::noop());
        self.scripts.retain_mut(|script| script.as_mut().poll(context).is_pending());
    }

    pub(super) fn wants_socket(&self) -> bool {
        self.shared.wants_socket.get()
    }

    pub(super) fn give_socket(&mut self, socket: ClientSocket) {
        self.shared.wants_socket.set(false);
        self.shared.socket.set(Some(socket));
    }

    pub(super) fn are_done(&self) -> bool {
        self.scripts.is_empty()
    }

    pub(super) fn checks(&self) -> Checks {
        self.shared.checks.borrow().clone()
    }
}
