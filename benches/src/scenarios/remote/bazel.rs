//! Bazel builds, remotely and in Bazel's own sandbox.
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

/// A test rule that needs no other module. Its script reads one of the shared files.
const TEST_RULE: &str = r##"
def _impl(ctx):
    script = ctx.actions.declare_file(ctx.label.name + ".sh")
    text = "#!/bin/sh\n# %s\ngrep -q input data/d0/f7\n" % ctx.label.name
    ctx.actions.write(script, text, is_executable = True)
    return DefaultInfo(executable = script, runfiles = ctx.runfiles(transitive_files = ctx.attr.data.files))

data_test = rule(_impl, test = True, attrs = {"data": attr.label()})
"##;

pub(crate) async fn genrules(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let rules = settings.size(1000);
    let workspace = Workspace::new(settings, &["build"], rules)?;
    let rule = |n| format!("genrule(name = 'r{n}', outs = ['{n}.out'], cmd = 'echo {n} >$@')\n");
    workspace.write("BUILD", (0..rules).map(rule).collect::<String>())?;
    let check = || {
        (0..rules).try_for_each(|n| {
            let made = std::fs::read_to_string(workspace.root.join(format!("bazel-bin/{n}.out")))?;
            ensure!(made == format!("{n}\n"), "rule {n} made {made:?}");
            Ok(())
        })
    };
    workspace.compare("genrules", check, settings, out).await
}

pub(crate) async fn runfiles(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let tests = settings.size(50);
    // Bazel would otherwise also link every runfile in its output folder, which neither side uses.
    let command = &["test", "--nobuild_runfile_links"];
    // Each test is followed by an action that writes its XML report.
    let workspace = Workspace::new(settings, command, 2 * tests)?;
    for n in 0..settings.size(20_000) {
        workspace.write(&format!("data/d{}/f{n}", n / 100), format!("input {n}\n").repeat(20))?;
    }
    let head =
        "load(':rule.bzl', 'data_test')\nfilegroup(name = 'files', srcs = glob(['data/**']))\n";
    let test = |n| format!("data_test(name = 't{n}', data = ':files')\n");
    workspace.write("rule.bzl", TEST_RULE)?;
    workspace.write("BUILD", (0..tests).map(test).fold(head.to_owned(), |all, it| all + &it))?;
    workspace.compare("tests", || Ok(()), settings, out).await
}

/// Dropping it shuts its Bazel server down.
struct Workspace {
    root: PathBuf,
    /// What is run on `//:all`, and how many processes that takes.
    command: &'static [&'static str],
    processes: u64,
    folder: TempDir,
}

impl Workspace {
    fn new(settings: &Settings, command: &'static [&'static str], processes: u64) -> Result<Self> {
        let folder = tempfile::tempdir_in(settings.data.canonicalize()?)?;
        let workspace = Self { root: folder.path().join("workspace"), command, processes, folder };
        // The second marks a workspace for a Bazel that predates modules.
        workspace.write("MODULE.bazel", "")?;
        workspace.write("WORKSPACE", "")?;
        if let Some(file) = &settings.bazelrc {
            std::fs::copy(file, workspace.root.join(".bazelrc"))
                .with_context(|| format!("cannot read {}", file.display()))?;
        }
        Ok(workspace)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<()> {
        let path = self.root.join(name);
        path.parent().map(std::fs::create_dir_all).transpose()?;
        Ok(std::fs::write(path, content)?)
    }

    /// Each remote build has a new farm, whose caches are empty.
    async fn compare(
        &self,
        case: &str,
        check_outputs: impl Fn() -> Result<()>,
        settings: &Settings,
        out: &mut Recorder<'_>,
    ) -> Result<()> {
        // The first round starts Bazel's server and warms its JVM, and does not count.
        for round in 0..=settings.runs {
            // By name, because `sandboxed` may fall back to a runner with no isolation.
            let local = self.build("linux-sandbox", &[])?;
            check_outputs()?;
            let farm = Farm::start(settings).await?;
            let executor = format!("--remote_executor={}", farm.url());
            let remote = self.build("remote", &[&executor, "--jobs=64"])?;
            check_outputs()?;
            farm.check_completed(self.processes).await?;
            if round > 0 {
                record(out, case, "local sandbox", &[("seconds", local)])?;
                record(out, case, "headrace", &[("seconds", remote)])?;
            }
        }
        Ok(())
    }

    /// Builds from clean, checks how the rules ran, and gives the seconds taken.
    fn build(&self, strategy: &str, flags: &[&str]) -> Result<f64> {
        self.bazel(&["clean"])?;
        let choice = format!("--spawn_strategy={strategy}");
        let started = Instant::now();
        let log =
            self.bazel(&[self.command, &["//:all", "--color=no", &choice], flags].concat())?;
        let seconds = started.elapsed().as_secs_f64();
        // Bazel lists the runners in a line such as `1001 processes: 1 internal, 1000 remote.`
        let summary = log.lines().find_map(|line| line.split_once(" processes: "));
        let mut runners = summary.unwrap_or_default().1.trim_end_matches('.').split(", ");
        let expected = format!("{} {strategy}", self.processes);
        ensure!(runners.any(|runner| runner == expected), "Bazel ran no {expected}: {log}");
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
