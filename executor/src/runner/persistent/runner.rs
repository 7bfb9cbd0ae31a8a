//! A workspace with a persistent worker in it, and when that process is replaced.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::PoolKey;
use super::process::{Process, Served};
use super::protocol::WorkRequest;
use crate::action::WorkerProtocol::{self, Json, Proto};
use crate::fault::{Fault, Result};
use crate::inputs::{Folder, Pinned};
use crate::interrupt::Phase;
use crate::root::Root;
use crate::runner::{Runner, Task};
use crate::sandbox::{End, Finished, Host};
use crate::workspace::{Dating, Workspace};

pub(crate) struct PersistentRunner {
    // In this order, so that the process ends before its folder and its image are removed.
    /// Between actions it is suspended.
    process: Option<Process>,
    workspace: Workspace,
    _root: Arc<Root>,
    host: Arc<Host>,
    key: PoolKey,
    /// The current action's.
    request: WorkRequest,
    /// What a new process is sent. If that is not known, each is tried.
    protocol: Option<WorkerProtocol>,
    /// The current action's files and the time to stage them, in case it needs a second process.
    staged: Option<(Pinned, Duration)>,
}

impl PersistentRunner {
    pub(super) fn new(
        key: PoolKey,
        root: Arc<Root>,
        work: &Path,
        host: Arc<Host>,
    ) -> io::Result<Self> {
        let mut workspace = Workspace::create(work, host.identity)?;
        workspace.dating = Dating::ByContent;
        let (request, protocol) = (WorkRequest::default(), None);
        Ok(Self {
            process: None,
            workspace,
            _root: root,
            host,
            key,
            request,
            protocol,
            staged: None,
        })
    }

    pub(super) fn fits(&self, key: &PoolKey, inputs: &Folder) -> bool {
        self.key == *key && self.process.as_ref().is_some_and(|it| it.tool().are_in(inputs))
    }

    pub(super) fn assign(&mut self, request: WorkRequest, protocol: Option<WorkerProtocol>) {
        (self.request, self.protocol) = (request, protocol);
    }

    pub(super) fn key(&self) -> &PoolKey {
        &self.key
    }

    /// The protocol and the memory of its process, if that can serve another action.
    pub(super) fn idle_process(&self) -> Option<(WorkerProtocol, u64)> {
        let process = self.process.as_ref()?;
        Some((process.protocol(), process.idle_memory_bytes()?))
    }

    fn serve_anew(
        &self,
        protocol: WorkerProtocol,
        request: &WorkRequest,
        task: &Task<'_>,
    ) -> io::Result<Served> {
        let (process, watch) =
            Process::start(&self.key, protocol, &self.host, &self.workspace, task.inputs)?;
        process.serve(request, task, watch)
    }

    /// Undoes what a failed process has done to the action's inputs.
    fn restage(&mut self, task: &Task<'_>, (files, timeout): &(Pinned, Duration)) -> Result<()> {
        self.workspace.scrub()?;
        let staging = Phase::start("staging the inputs", task.interrupt, *timeout);
        let staged = self.workspace.stage(task.inputs, files, &[], &staging);
        staged.map_err(|error| files.blame(&error, task.interrupt))?;
        self.workspace.make_folders(&task.plan.folders, task.interrupt)
    }

    fn conclude(&mut self, served: Served, task: &Task<'_>) -> Result<Finished> {
        task.logs.0[1].lock().append(&served.stderr)?;
        self.process = served.survivor;
        Ok(served.finished)
    }
}

impl Runner for PersistentRunner {
    fn workspace(&mut self) -> &mut Workspace {
        &mut self.workspace
    }

    fn release(&mut self, files: Pinned, phase_timeout: Duration) {
        self.staged = Some((files, phase_timeout));
    }

    fn run(&mut self, task: &Task<'_>) -> Result<Finished> {
        let (request, warm) = (std::mem::take(&mut self.request), self.process.take());
        let staged =
            self.staged.take().ok_or_else(|| Fault::Service("nothing is staged".into()))?;
        self.workspace.make_folders(&task.plan.folders, task.interrupt)?;
        if let Some(warm) = warm.and_then(|warm| warm.if_usable(&self.workspace, &self.key)) {
            // Earlier actions may have worn it out, so only a new process can fail this one.
            match warm.serve(&request, task, None) {
                Ok(served) if !served.process_failed => return self.conclude(served, task),
                _ => task.interrupt.check()?,
            }
            tracing::debug!("replacing a persistent worker that failed");
            self.restage(task, &staged)?;
        }
        let mut served = self.serve_anew(self.protocol.unwrap_or(Proto), &request, task)?;
        if self.protocol.is_none() && served.process_failed && served.finished.end == End::Exited {
            self.restage(task, &staged)?;
            let second = self.serve_anew(Json, &request, task)?;
            if second.process_failed {
                // Nothing says which of the two failures is the real one.
                served.stderr.extend(second.stderr);
            } else {
                served = second;
            }
        }
        self.conclude(served, task)
    }
}
