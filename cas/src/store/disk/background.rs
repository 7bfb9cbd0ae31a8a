//! The thread that makes checkpoints, merges the index and migrates, so that requests need not.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Shared;
use crate::Result;

const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Order {
    #[default]
    Rest,
    Work,
    Stop,
}

#[derive(Debug, Default)]
pub(super) struct Signal {
    order: Mutex<Order>,
    changed: Condvar,
}

impl Signal {
    pub(super) fn wake(&self) {
        self.raise(Order::Work);
    }

    fn raise(&self, to: Order) {
        let mut order = self.order.lock();
        *order = to.max(*order);
        self.changed.notify_one();
    }

    /// Waits after a round that had this outcome. Returns false once it is time to stop.
    fn wait(&self, has_more: Option<bool>) -> bool {
        let mut order = self.order.lock();
        match has_more {
            Some(true) => {}
            Some(false) => self.changed.wait_while(&mut order, |it| *it == Order::Rest),
            None => {
                _ = self.changed.wait_while_for(&mut order, |it| *it != Order::Stop, RETRY_AFTER)
            }
        }
        std::mem::take(&mut *order) != Order::Stop
    }
}

/// Dropping it waits for the step under way.
#[derive(Debug)]
pub(super) struct Background {
    disk: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Background {
    pub(super) fn start(disk: Arc<Shared>) -> io::Result<Self> {
        let own = disk.clone();
        let run = move || {
            let warn = |error: &_| tracing::warn!(%error, "cannot maintain the store's index");
            while own.signal.wait(own.maintain().inspect_err(warn).ok()) {}
        };
        Ok(Self { disk, thread: Some(thread::Builder::new().name("store".into()).spawn(run)?) })
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.disk.signal.raise(Order::Stop);
        if let Some(other) = self.thread.take_if(|it| it.thread().id() != thread::current().id()) {
            let _ = other.join();
        }
    }
}

impl Shared {
    /// Does one step. Returns whether there may be more to do.
    pub(super) fn maintain(&self) -> Result<bool> {
        self.checkpoint_if(|| self.is_checkpoint_due())?;
        let checkpoints = self.state.lock().checkpoints;
        let mut checkpointing = self.checkpointing.lock();
        // Only a checkpoint makes new work, and asking the table is not free.
        if checkpointing.merged_after != Some(checkpoints) {
            if self.merge_step(&checkpointing)? {
                return Ok(true);
            }
            checkpointing.merged_after = Some(checkpoints);
        }
        drop(checkpointing);
        self.migrate()
    }
}
