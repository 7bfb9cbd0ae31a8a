//! A build of trivial genrules, remotely and in Bazel's own sandbox.
//!
//! The client is the `bazel` on `PATH`. Published figures use the one in `.ci/bin`.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::{Farm, record};
use crate::report::Recorder;
use crate::settings::Settings;

pub(crate) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let workspace = Workspace::new(settings)?;
    // The first round starts Bazel's server and warms its JVM, and does not count.
    for round in 0..=settings.runs {
        // By name, because `sandboxed` may fall back to a runner with no isolation.
        let local = workspace.build("linux-sandbox", &[])?;
        let farm = Farm::start(settings).await?;
        let executor = format!("--remote_executor={}", farm.url());
        let remote = workspace.build("remote", &[&executor, "--jobs=64"])?;
        farm.check_completed(workspace.rules).await?;
        if round > 0 {
            record(out, "genrules", "local sandbox", &[("seconds", local)])?;
            record(out, "genrules", "headrace", &[("seconds", remote)])?;
        }
    }
    Ok(())
}

/// Dropping it shuts its Bazel server down.
struct Workspace {
    root: PathBuf,
    rules: u64,
    folder: TempDir,
}

impl Workspace {
    fn new(settings: &Settings) -> Result<Self> {
        let folder = tempfile::tempdir_in(settings.data.canonicalize()?)?;
        let (root, rules) = (folder.path().join("workspace"), settings.size(1000));
        let rule =
            |n| format!("genrule(name = 'r{n}', outs = ['{n}.out'], cmd = 'echo {n} >$@')\n");
        std::fs::create_dir(&root)?;
        std::fs::write(root.join("BUILD"), (0..rules).map(rule).collect::<String>())?;
        // The second marks a workspace for a Bazel that predates modules.
        std::fs::write(root.join("MODULE.bazel"), "")?;
        std::fs::write(root.join("WORKSPACE"), "")?;
        if let Some(file) = &settings.bazelrc {
            std::fs::copy(file, root.join(".bazelrc"))
                .with_context(|| format!("cannot read {}", file.display()))?;
        }
        Ok(Self { root, rules, folder })
    }

    /// Builds from clean, checks how the rules ran and what they made, and gives the seconds taken.
    fn build(&self, strategy: &str, flags: &[&str]) -> Result<f64> {
        self.bazel(&["clean"])?;
        let choice = format!("--spawn_strategy={strategy}");
        let started = Instant::now();
        let log = self.bazel(&[&["build", "//:all", "--color=no", &choice], flags].concat())?;
        let seconds = started.elapsed().as_secs_f64();
        // Bazel lists the runners in a line such as `1001 processes: 1 internal, 1000 remote.`
        let summary = log.lines().find_map(|line| line.split_once(" processes: "));
        let mut runners = summary.unwrap_or_default().1.trim_end_matches('.').split(", ");
        let expected = format!("{} {strategy}", self.rules);
        ensure!(runners.any(|runner| runner == expected), "Bazel ran no {expected}: {log}");
        for n in 0..self.rules {
            let made = std::fs::read_to_string(self.root.join(format!("bazel-bin/{n}.out")))?;
            ensure!(made == format!("{n}\n"), "rule {n} made {made:?}");
        }
        Ok(seconds)
    }

    fn bazel(&self, arguments: &[&str]) -> Result<String> {
        let mut command = Command::new("bazel");
        command.args(["--nohome_rc", "--max_idle_secs=120", "--output_user_root"]);
        command.arg(self.folder.path().join("output")).args(arguments).current_dir(&self.root);
        let output = command.stdin(Stdio::null()).output().context("cannot start bazel")?;
        let log = String::from_utf8_lossy(&output.stderr).into_owned();
        ensure!(output.status.success(), "bazel {} failed: {log}", arguments.join(" "));
        Ok(log)
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        // This also removes the outputs that Bazel made read-only.
        let _ = self.bazel(&["clean", "--expunge"]);
    }
}
