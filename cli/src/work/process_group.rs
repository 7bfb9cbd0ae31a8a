//! Keeps a program's descendants from outliving its run.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::{Child, Command};

/// Its input ends only when the worker is gone.
const WATCHDOG: &str = r#"read -r line; kill -s KILL -- "-$0""#;

/// Kills a process group when dropped, or when this process dies with no chance to drop it.
pub(super) struct ProcessGroup {
    leader: Option<Pid>,
    _watchdog: Option<Child>,
}

impl ProcessGroup {
    pub(super) fn led_by(program: &Child) -> Self {
        let leader = program.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        let watchdog = program.id().and_then(|id| {
            let mut shell = Command::new("/bin/sh");
            // In a group of its own, it survives a signal to the worker's group or the program's.
            shell.args(["-c", WATCHDOG, &id.to_string()]).env_clear().process_group(0);
            shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
            let watchdog = shell.kill_on_drop(true).spawn();
            watchdog.inspect_err(|error| tracing::debug!(%error, "no watchdog")).ok()
        });
        Self { leader, _watchdog: watchdog }
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        if let Some(leader) = self.leader {
            _ = kill_process_group(leader, Signal::KILL);
        }
    }
}
