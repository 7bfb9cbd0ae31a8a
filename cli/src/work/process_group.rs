//! Keeps a program's descendants from outliving its run.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use tokio::process::{Child, Command};

/// Its input ends only when the worker is gone.
const WATCHDOG: &str = r#"read -r line; kill -s KILL -- "-$0"; [ -z "$1" ] || rm -f -- "$1""#;
/// Nothing signals the end of a process that is not our child.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Kills a process group when dropped, or when this process dies with no chance to drop it.
pub(super) struct ProcessGroup {
    leader: Option<Pid>,
    _watchdog: Option<Child>,
}

impl ProcessGroup {
    /// If this process dies, the file `script` is removed too.
    pub(super) fn led_by(program: &Child, script: Option<&Path>) -> Self {
        let leader = program.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        let watchdog = program.id().and_then(|id| {
            let mut shell = Command::new("/bin/sh");
            // In a group of its own, it survives a signal to the worker's group or the program's.
            shell.args(["-c", WATCHDOG, &id.to_string()]).args(script).env_clear().process_group(0);
            shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
            let watchdog = shell.kill_on_drop(true).spawn();
            watchdog.inspect_err(|error| tracing::debug!(%error, "no watchdog")).ok()
        });
        Self { leader, _watchdog: watchdog }
    }

    /// Sends SIGTERM to whatever is left of the group, and SIGKILL if it outlasts `grace`. It waits
    /// for every member, since a shell dies at once while its child may still be cleaning up.
    pub(super) async fn terminate(self, program: &mut Child, grace: Duration) {
        let Some(leader) = self.leader else { return };
        if kill_process_group(leader, Signal::TERM).is_err() {
            return;
        }
        // A stopped process handles no signal.
        _ = kill_process_group(leader, Signal::CONT);
        let ended = async {
            _ = program.wait().await;
            while test_kill_process_group(leader).is_ok()
                && !tokio::task::spawn_blocking(move || has_only_zombies(leader))
                    .await
                    .unwrap_or(false)
            {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        };
        if tokio::time::timeout(grace, ended).await.is_err() {
            tracing::warn!("killing a program that outlasted --grace");
        }
    }
}

/// In a container with no init, nobody reaps orphans, and they stay in their group for ever.
fn has_only_zombies(leader: Pid) -> bool {
    let group = leader.as_raw_nonzero().to_string();
    let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut members = processes
        .filter_map(|process| {
            let stat = std::fs::read(process.path().join("stat")).ok()?;
            let stat = String::from_utf8_lossy(&stat);
            // After the name come the state, the parent and the group.
            let mut fields = stat.rsplit_once(") ")?.1.split(' ');
            let is_zombie = fields.next()? == "Z";
            (fields.nth(1)? == group).then_some(is_zombie)
        })
        .peekable();
    members.peek().is_some() && members.all(|is_zombie| is_zombie)
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        if let Some(leader) = self.leader {
            _ = kill_process_group(leader, Signal::KILL);
        }
    }
}
