//! The places where actions run: each a workspace and a sandbox, kept warm between actions.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytesize::ByteSize;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Config;
use crate::action::CommandPlan;
use crate::fault::{Fault, Result};
use crate::inputs::Fetched;
use crate::interrupt::{Interrupt, Phase};
use crate::root::Root;
use crate::runner::persistent::{PersistentRunner, PersistentWorkers};
use crate::runner::{ProcessRunner, Runner, Task};
use crate::sandbox::{End, Finished, Host, Logs};
use crate::workspace::{Collector, Outputs};

/// An executor's slots.
pub(crate) struct Slots {
    count: u32,
    free: Arc<Semaphore>,
    /// A stack: the slot used last has the inputs that the next action most likely needs.
    idle: Mutex<Vec<Arc<Mutex<Slot>>>>,
    slot_config: Arc<SlotConfig>,
}

struct SlotConfig {
    folder: Arc<Path>,
    host: Arc<Host>,
    persistent_workers: PersistentWorkers,
    phase_timeout: Duration,
    max_output_size: ByteSize,
    max_log_size: ByteSize,
}

impl Slots {
    pub(crate) fn new(
        count: u32,
        folder: impl Into<Arc<Path>>,
        host: Host,
        config: &Config,
    ) -> Arc<Self> {
        let Config { phase_timeout, max_output_size, max_log_size, .. } = *config;
        let folder = folder.into();
        let slot_config = SlotConfig {
            folder,
            host: Arc::new(host),
            persistent_workers: PersistentWorkers::new(&config.persistent_workers, count),
            phase_timeout,
            max_output_size,
            max_log_size,
        };
        let (free, slot_config) = (Arc::new(Semaphore::new(count as usize)), Arc::new(slot_config));
        let idle = Mutex::new((0..count).map(|_| Slot::new(&slot_config)).collect());
        Arc::new(Self { count, free, idle, slot_config })
    }

    pub(crate) fn count(&self) -> u32 {
        self.count
    }

    pub(crate) fn free(&self) -> usize {
        self.free.available_permits()
    }

    /// Waits for the right to a slot.
    pub(crate) async fn vacancy(&self) -> OwnedSemaphorePermit {
        self.free.clone().acquire_owned().await.expect("the semaphore is never closed")
    }

    pub(crate) fn try_vacancy(&self) -> Option<OwnedSemaphorePermit> {
        self.free.clone().try_acquire_owned().ok()
    }

    pub(crate) fn occupy(self: &Arc<Self>, vacancy: OwnedSemaphorePermit) -> OccupiedSlot {
        let slot =
            take_readiest(&mut self.idle.lock()).unwrap_or_else(|| Slot::new(&self.slot_config));
        OccupiedSlot { slot, slots: self.clone(), vacancy: Some(vacancy) }
    }

    /// Ends the idle slots' keepers and removes their folders. Blocks.
    pub(crate) fn close(&self) {
        drop(std::mem::take(&mut *self.idle.lock()));
        self.slot_config.persistent_workers.close();
    }
}

/// A locked slot is still being scrubbed, which can take seconds.
fn take_readiest<T>(idle: &mut Vec<Arc<Mutex<T>>>) -> Option<Arc<Mutex<T>>> {
    let ready = idle.iter().rposition(|slot| !slot.is_locked());
    ready.map(|index| idle.remove(index)).or_else(|| idle.pop())
}

/// A slot that one action has, until this is dropped.
pub(crate) struct OccupiedSlot {
    /// Locked by the blocking work on it, which may outlast the future that began it.
    pub(crate) slot: Arc<Mutex<Slot>>,
    slots: Arc<Slots>,
    vacancy: Option<OwnedSemaphorePermit>,
}

impl OccupiedSlot {
    pub(crate) fn new_logs(&self) -> Logs {
        Logs::new(&self.slots.slot_config.folder, self.slots.slot_config.max_log_size.0)
    }

    /// Gives the right to the slot to `pass_on`, so that it is claimed for while it is scrubbed.
    /// Blocks.
    pub(crate) fn leave_and_scrub(mut self, pass_on: impl FnOnce(OwnedSemaphorePermit)) {
        let slot = self.slot.clone();
        // Locked first, or this could scrub away the next action's outputs.
        let mut slot = slot.lock();
        let vacancy = self.vacancy.take();
        drop(self);
        if let Some(vacancy) = vacancy {
            pass_on(vacancy);
        }
        slot.scrub();
    }
}

impl Drop for OccupiedSlot {
    fn drop(&mut self) {
        self.slots.idle.lock().push(self.slot.clone());
    }
}

/// Its runner is made when first needed, and dropped when in doubt. Every method blocks.
pub(crate) struct Slot {
    runner: Option<ProcessRunner>,
    /// Stands in for `runner` during one action, until the scrub.
    persistent: Option<PersistentRunner>,
    slot_config: Arc<SlotConfig>,
}

/// A command that has run.
pub(crate) struct RunOutcome {
    pub(crate) started: SystemTime,
    pub(crate) ended: SystemTime,
    pub(crate) finished: Finished,
    pub(crate) outputs: Result<Outputs>,
}

impl Slot {
    fn new(slot_config: &Arc<SlotConfig>) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            runner: None,
            persistent: None,
            slot_config: slot_config.clone(),
        }))
    }

    pub(crate) fn run(
        &mut self,
        plan: &CommandPlan,
        root: &Arc<Root>,
        inputs: Fetched,
        logs: &Logs,
        interrupt: &Interrupt,
    ) -> Result<RunOutcome> {
        interrupt.check()?;
        self.scrub();
        let config = &*self.slot_config;
        let tree = inputs.tree.clone();
        let task = Task { plan, root, inputs: &tree, logs, interrupt };
        let workers = &config.persistent_workers;
        if let Some(mut runner) = workers.take(&task, &inputs, &config.folder, &config.host)? {
            let ran = config.run(&mut runner, &task, inputs)?;
            self.persistent = Some(runner);
            return Ok(ran);
        }
        let runner = match &mut self.runner {
            Some(runner) => runner,
            none => none.insert(ProcessRunner::new(&config.folder, config.host.clone())?),
        };
        let ran = config.run(runner, &task, inputs);
        if matches!(ran, Err(Fault::Service(_))) {
            self.runner = None;
        }
        ran
    }

    pub(crate) fn open_output(&mut self, path: &str) -> io::Result<std::fs::File> {
        if let Some(runner) = &mut self.persistent {
            return runner.workspace().open_output(path);
        }
        self.runner.as_mut().ok_or(io::ErrorKind::NotFound)?.workspace().open_output(path)
    }

    /// Readies the slot for its next action.
    pub(crate) fn scrub(&mut self) {
        if let Some(runner) = self.persistent.take() {
            self.slot_config.persistent_workers.give_back(runner);
        }
        if let Some(Err(cause)) = self.runner.as_mut().map(Runner::scrub) {
            tracing::debug!(%cause, "replacing a workspace");
            self.runner = None;
        }
    }
}

impl SlotConfig {
    /// The steps that are the same for every runner.
    fn run(&self, runner: &mut dyn Runner, task: &Task<'_>, inputs: Fetched) -> Result<RunOutcome> {
        let Task { plan, interrupt, .. } = *task;
        let Fetched { layers, rest, files, .. } = inputs;
        let staging = Phase::start("staging the inputs", interrupt, self.phase_timeout);
        let staged = runner.workspace().stage(&rest, &files, &layers, &staging);
        staged.map_err(|error| files.blame(&error, interrupt))?;
        runner.release(files, self.phase_timeout);

        let started = SystemTime::now();
        let finished = runner.run(task)?;
        let (ended, workspace) = (SystemTime::now(), runner.workspace());
        if finished.end == End::Exited && finished.exit_code != 0 && workspace.is_disk_full() {
            return Err(Fault::Service("the command failed with the executor's disk full".into()));
        }

        let collecting = Phase::start("collecting the outputs", interrupt, self.phase_timeout);
        let collector = Collector::new(
            workspace,
            collecting,
            plan.function,
            self.max_output_size,
            plan.wants_directories,
        );
        let outputs = match collector.collect(&plan.outputs) {
            Err(fault @ Fault::Service(_)) => return Err(fault),
            // What a failed command left half made would only hide why it failed.
            Err(_) if finished.end != End::Exited || finished.exit_code != 0 => {
                Ok(Outputs::default())
            }
            collected => collected,
        };
        Ok(RunOutcome { started, ended, finished, outputs })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_that_is_being_scrubbed_is_taken_last() {
        let slots = [0, 1, 2].map(|number| Arc::new(Mutex::new(number)));
        let mut idle = slots.to_vec();
        let scrubbing = slots[2].lock();
        let taken: Vec<_> = std::iter::from_fn(|| take_readiest(&mut idle)).collect();
        drop(scrubbing);
        assert_eq!(taken.iter().map(|slot| *slot.lock()).collect::<Vec<_>>(), [1, 0, 2]);
    }
}
