//! A new process for each action.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::{Runner, Task};
use crate::fault::Result;
use crate::sandbox::{Finished, Host, RootMount, Sandbox, View};
use crate::workspace::Workspace;

/// A build mixes a few roots, and actions with and without the network.
const MAX_WARM_SANDBOXES: usize = 4;
/// What programs expect of a root, though no input holds it.
const ROOT_FOLDERS: [&str; 3] = ["dev", "proc", "tmp"];

pub(crate) struct ProcessRunner {
    // In this order, so that an action's processes end before its folder is removed.
    /// The one that was used last comes last.
    sandboxes: Vec<(View, Sandbox)>,
    workspace: Workspace,
    host: Arc<Host>,
}

impl ProcessRunner {
    pub(crate) fn new(work: &Path, host: Arc<Host>) -> io::Result<Self> {
        Ok(Self { sandboxes: Vec::new(), workspace: Workspace::create(work, host.identity)?, host })
    }

    fn take_sandbox(&mut self, view: &View) -> io::Result<Sandbox> {
        let warm = self.sandboxes.iter().position(|(other, _)| other == view);
        let mut warm = warm.map(|at| self.sandboxes.remove(at).1);
        warm.take_if(Sandbox::is_stale);
        if self.sandboxes.len() >= MAX_WARM_SANDBOXES {
            self.sandboxes.remove(0);
        }
        warm.map_or_else(|| Sandbox::start(&self.host, self.workspace.path(), view), Ok)
    }
}

impl Runner for ProcessRunner {
    fn workspace(&mut self) -> &mut Workspace {
        &mut self.workspace
    }

    /// A sandbox that does not see the command through is dropped, and its mounts with it.
    fn run(&mut self, task: &Task<'_>) -> Result<Finished> {
        let view = task.root.view(&task.plan.run);
        let mut sandbox = self.take_sandbox(&view)?;
        let workspace = &mut self.workspace;
        workspace.mount_layers(&mut sandbox)?;
        let lent = match view.root {
            RootMount::Inputs => workspace.add_folders(&ROOT_FOLDERS)?,
            _ => Vec::new(),
        };
        workspace.make_folders(&task.plan.folders, task.interrupt)?;
        let finished = sandbox.run(&task.plan.run, task.logs, task.interrupt)?;
        self.sandboxes.push((view, sandbox));
        workspace.remove_if_empty(&lent);
        Ok(finished)
    }
}
