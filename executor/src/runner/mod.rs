//! How a command gets run once its inputs are in place.

pub(crate) mod persistent;
mod process;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::process::ProcessRunner;
use crate::action::CommandPlan;
use crate::fault::Result;
use crate::inputs::{Folder, Pinned};
use crate::interrupt::Interrupt;
use crate::root::Root;
use crate::sandbox::{Finished, Logs};
use crate::workspace::Workspace;

/// One action, as a runner sees it.
pub(crate) struct Task<'a> {
    pub(crate) plan: &'a CommandPlan,
    pub(crate) root: &'a Arc<Root>,
    pub(crate) inputs: &'a Folder,
    pub(crate) logs: &'a Logs,
    pub(crate) interrupt: &'a Interrupt,
}

/// A workspace, and the processes that work in it. Every method blocks. After a fault of the
/// service, the runner must be dropped.
pub(crate) trait Runner {
    fn workspace(&mut self) -> &mut Workspace;

    /// Lets go of the files that were just staged, unless the runner may have to stage them again.
    fn release(&mut self, _files: Pinned, _phase_timeout: Duration) {}

    /// Runs the command on the inputs that were just staged.
    fn run(&mut self, task: &Task<'_>) -> Result<Finished>;

    /// Removes every trace of the last action.
    fn scrub(&mut self) -> io::Result<()> {
        self.workspace().scrub()
    }
}
