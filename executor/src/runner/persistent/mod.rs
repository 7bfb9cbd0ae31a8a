//! Bazel's persistent workers: processes that stay alive and get one action after another.
//!
//! Each has a sandbox and a workspace of its own. A slot takes one from the executor's pool in
//! place of its own runner, and gives it back once the outputs are uploaded. From its reply until
//! its next request the process is suspended, so nothing changes its workspace but the executor.

mod channel;
mod config;
mod flag_files;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod paths;
mod pool;
mod process;
mod protocol;
mod request;
mod runner;
mod tool;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;

use headrace_wire::limits::MAX_DURATION;
use lru::LruCache;
use parking_lot::Mutex;

pub use self::config::PersistentWorkersConfig;
use self::pool::{Limits, Pool};
pub(crate) use self::runner::PersistentRunner;
use super::{Runner, Task};
use crate::action::{CommandPlan, RootChoice, WorkerProtocol};
use crate::inputs::Fetched;
use crate::sandbox::{Host, Run, View};

const IDLE_PER_SLOT: u32 = 2;
/// By default idle processes may hold one part in this many of the executor's memory.
const IDLE_MEMORY_DIVISOR: u64 = 4;
const MAX_LEARNED_PROTOCOLS: NonZero<usize> = NonZero::new(1024).unwrap();

/// All that the actions of one process have in common, beside the tool's files.
#[derive(PartialEq, Eq, Hash)]
struct PoolKey {
    tenant: String,
    instance: String,
    client_key: String,
    /// As the client states it. Bazel 9.0 never does.
    protocol: Option<WorkerProtocol>,
    view: View,
    /// The command that starts the process, with its environment and limits.
    start: Run,
}

/// Whether an action that asks for a persistent worker may get one, whatever its inputs are.
pub(crate) fn could_serve(plan: &CommandPlan, config: &PersistentWorkersConfig) -> bool {
    // A root cannot be changed under a running process.
    config.enabled
        && !matches!(plan.root, RootChoice::Inputs)
        && !flag_files::split(&plan.run.arguments).1.is_empty()
}

/// An executor's persistent workers. Every method blocks.
pub(crate) struct PersistentWorkers {
    idle: Pool<PersistentRunner>,
    /// The protocol in which each tool last replied, by the hash of its pool key.
    learned: Mutex<LruCache<u64, WorkerProtocol>>,
    hasher: RandomState,
}

impl PersistentWorkers {
    pub(crate) fn new(config: &PersistentWorkersConfig, slots: u32) -> Self {
        let share = || crate::platform::memory_bytes().unwrap_or(u64::MAX) / IDLE_MEMORY_DIVISOR;
        let limits = Limits {
            count: config.max_idle.unwrap_or(slots * IDLE_PER_SLOT) as usize,
            memory_bytes: config.max_idle_memory.map_or_else(share, |size| size.0),
            idle_time: config.idle_timeout,
        };
        let learned = Mutex::new(LruCache::new(MAX_LEARNED_PROTOCOLS));
        Self { idle: Pool::new(limits), learned, hasher: RandomState::new() }
    }

    /// A runner for this one action, warm if there is one that fits. `None` if the action must run
    /// as a plain process.
    pub(crate) fn take(
        &self,
        task: &Task<'_>,
        inputs: &Fetched,
        work: &Path,
        host: &Arc<Host>,
    ) -> io::Result<Option<PersistentRunner>> {
        let plan = task.plan;
        let Some(hint) = &plan.worker else { return Ok(None) };
        let (arguments, flag_files) = flag_files::split(&plan.run.arguments);
        let request = match request::build(&flag_files, &plan.run.directory, inputs) {
            Ok(request) => request,
            Err(cause) => {
                tracing::info!(%cause, "an action gets a plain process, not a persistent worker");
                return Ok(None);
            }
        };
        let key = PoolKey {
            tenant: plan.tenant.clone(),
            instance: plan.instance.clone(),
            client_key: hint.key.clone(),
            protocol: hint.protocol,
            view: task.root.view(&plan.run),
            // Each request has a timeout of its own.
            start: Run { arguments, timeout: MAX_DURATION, ..plan.run.clone() },
        };
        let learned = || self.learned.lock().get(&self.hasher.hash_one(&key)).copied();
        let protocol = hint.protocol.or_else(learned);
        let mut runner = match self.idle.take(|idle| idle.fits(&key, task.inputs)) {
            Some(warm) => warm,
            None => PersistentRunner::new(key, task.root.clone(), work, host.clone())?,
        };
        runner.assign(request, protocol);
        Ok(Some(runner))
    }

    /// Keeps the runner for another action if its process is fit for one, and ends it otherwise.
    pub(crate) fn give_back(&self, mut runner: PersistentRunner) {
        let hash = self.hasher.hash_one(runner.key());
        let Some((protocol, memory_bytes)) = runner.idle_process() else {
            self.learned.lock().pop(&hash);
            return;
        };
        self.learned.lock().put(hash, protocol);
        match runner.scrub() {
            Ok(()) => self.idle.put(runner, memory_bytes),
            Err(cause) => tracing::debug!(%cause, "ending a persistent worker"),
        }
    }

    /// Ends the idle ones, and each that is given back later.
    pub(crate) fn close(&self) {
        self.idle.close();
    }
}
