//! Follows a guide as its reader would: in one shell, on a machine where no port is taken.
//!
//! The words after a block's fence say what is done with it:
//!
//! | Fence | What is done |
//! |---|---|
//! | `sh step` | The block runs, and each of its commands must succeed |
//! | `console step` | Each command after `$ ` must succeed, and print the lines below it, if it has any |
//! | `console step fails` | The same, but each command must fail |
//! | `console step repeat` | Each command runs again until it prints those lines |
//! | `console step terminal` | The command stays running, as in a terminal of its own |
//! | `LANGUAGE NAME.EXTENSION` | The block is saved as that file, in the shell's current folder |
//!
//! In the lines below a command, `…` stands for any text, or alone on its line for any number of
//! lines. The width of a space does not count. A command that starts a program with `&` is waited
//! for until that has printed the lines.

use std::fs;
use std::io::{PipeWriter, Write};
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::markdown::{Block, Page};
use super::{PATIENCE, Process, path_with_headrace, visible_folder};

/// A cold Bazel build on a loaded machine is the longest step.
const STEP_LIMIT: Duration = PATIENCE.saturating_mul(4);

/// Bash in network, mount and PID namespaces of its own. Dropping it ends all that it started.
pub(crate) struct Shell {
    input: PipeWriter,
    _process: Process,
    /// Has `home`, where the shell starts, and each command's script, output and status.
    folder: TempDir,
    commands: usize,
}

impl Shell {
    /// `None` on a host that forbids namespaces, unless `HEADRACE_REQUIRE_ISOLATION` is set.
    pub(crate) fn start() -> Option<Self> {
        if !bash_in_namespaces().output().is_ok_and(|probe| probe.status.success()) {
            let is_required = std::env::var_os("HEADRACE_REQUIRE_ISOLATION").is_some();
            assert!(!is_required, "{:?}", bash_in_namespaces().output());
            eprintln!("skipped: following a guide needs namespaces, `unshare`, `ip` and `bash`");
            return None;
        }
        let folder = visible_folder();
        let home = folder.path().join("home");
        fs::create_dir(&home).unwrap();
        let (commands, input) = std::io::pipe().unwrap();
        let mut bash = bash_in_namespaces();
        bash.env_clear().env("PATH", path_with_headrace()).env("HOME", &home);
        let process = Process::spawn(bash.current_dir(home).stdin(commands));
        Some(Self { input, _process: process, folder, commands: 0 })
    }

    /// Does the steps of a page.
    #[track_caller]
    pub(crate) fn follow(&mut self, page: &Page) {
        let mut steps = 0;
        for block in &page.blocks {
            if let Some(name) = block.file_name() {
                self.save(name, &block.body);
            } else if let Some(manner) = block.label.strip_prefix("step") {
                self.step(block, manner.trim());
                steps += 1;
            }
        }
        assert!(steps > 0, "{} has no steps", page.name);
    }

    /// Runs commands that must all succeed, and returns what they print.
    #[track_caller]
    pub(crate) fn run(&mut self, script: &str) -> String {
        // Unlike `set -e`, the trap leaves the shell and its servers there for the report.
        let guarded = format!("trap 'trap - ERR; return 1' ERR\n{script}\ntrap - ERR");
        let (succeeded, output) = self.enter(&guarded);
        assert!(succeeded, "this failed:\n{script}\n{output}");
        output
    }

    #[track_caller]
    pub(crate) fn save(&mut self, name: &str, content: &str) {
        self.run(&format!("printf %s {} >{name}", shlex::try_quote(content).unwrap()));
    }

    #[track_caller]
    fn step(&mut self, block: &Block, manner: &str) {
        assert!(["", "fails", "repeat", "terminal"].contains(&manner), "no such step: {manner}");
        if block.language == "sh" {
            assert_eq!(manner, "", "only a console block has a manner");
            self.run(&block.body);
            return;
        }
        for (command, shown) in transcript(&block.body) {
            let command = if manner == "terminal" { format!("{command} &") } else { command };
            let (start, mut outcome) = (Instant::now(), self.enter(&command));
            let is_right = |(succeeded, output): &(bool, String)| {
                *succeeded != (manner == "fails") && (shown.is_empty() || shows(&shown, output))
            };
            while !is_right(&outcome) {
                let may_change = manner == "repeat" || command.split(' ').any(|word| word == "&");
                let (succeeded, output) = &outcome;
                assert!(
                    may_change && start.elapsed() < PATIENCE,
                    "$ {command}\nThe guide shows:\n{shown}It {} with:\n{output}",
                    if *succeeded { "succeeded" } else { "failed" },
                );
                std::thread::sleep(Duration::from_millis(50));
                match manner {
                    "repeat" => outcome = self.enter(&command),
                    _ => outcome.1 = self.read("output"),
                }
            }
            println!("$ {command}\n{}", outcome.1);
        }
    }

    /// Whether a command succeeds, and what it prints on both streams.
    #[track_caller]
    fn enter(&mut self, command: &str) -> (bool, String) {
        self.commands += 1;
        let base = self.folder.path().join(self.commands.to_string());
        fs::write(base.with_extension("sh"), command).unwrap();
        let base = shlex::try_quote(base.to_str().unwrap()).unwrap();
        // The first command gives `$?` the value that the reader's last command left.
        let line = format!(
            "(exit ${{status:-0}}); source {base}.sh </dev/null >{base}.output 2>&1; \
             status=$?; echo $status >{base}.status"
        );
        writeln!(self.input, "{line}").unwrap();
        let start = Instant::now();
        while !self.read("status").ends_with('\n') {
            assert!(start.elapsed() < STEP_LIMIT, "no end of {command}\n{}", self.read("output"));
            std::thread::sleep(Duration::from_millis(10));
        }
        (self.read("status") == "0\n", self.read("output"))
    }

    /// A file of the latest command; empty if it is not there yet.
    fn read(&self, extension: &str) -> String {
        let path = self.folder.path().join(format!("{}.{extension}", self.commands));
        String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
    }
}

impl Drop for Shell {
    /// Prints the logs that a guide's servers write, if the test is failing.
    fn drop(&mut self) {
        if std::thread::panicking() {
            let mut find = Command::new("find");
            find.arg(self.folder.path()).args(["-maxdepth", "4", "-name", "*.log"]);
            if let Ok(logs) = find.args(["-exec", "tail", "-v", "{}", "+"]).output() {
                eprintln!("{}", String::from_utf8_lossy(&logs.stdout));
            }
        }
    }
}

/// Bash with a loopback interface and no other. It runs its standard input.
fn bash_in_namespaces() -> Command {
    let mut command = Command::new("unshare");
    command.args(["--net", "--pid", "--mount-proc", "--fork", "--kill-child"]);
    let mut bash = "bash";
    if !rustix::process::geteuid().is_root() {
        // The capabilities are for `ip` alone: the reader is an ordinary user.
        command.args(["--map-current-user", "--keep-caps"]);
        bash = "setpriv --inh-caps=-all --ambient-caps=-all bash";
    }
    command.args(["sh", "-c", &format!("ip link set lo up && exec {bash}")]);
    command
}

/// The commands of a `console` block, each with the lines below it.
fn transcript(block: &str) -> Vec<(String, String)> {
    let mut commands: Vec<(String, String)> = Vec::new();
    for line in block.replace("\\\n", "").lines() {
        match line.strip_prefix("$ ") {
            Some(command) => commands.push((command.into(), String::new())),
            None => commands.last_mut().expect(block).1 += &format!("{line}\n"),
        }
    }
    commands
}

/// Whether `output` is what a guide shows as `shown`.
pub(crate) fn shows(shown: &str, output: &str) -> bool {
    let lines = |text: &str| -> Vec<String> {
        text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
    };
    let line_fits = |shown: &String, line: &String| {
        let (shown, line): (Vec<_>, Vec<_>) = (shown.chars().collect(), line.chars().collect());
        fits(&shown, &line, &'…', &char::eq)
    };
    fits(&lines(shown), &lines(output), &"…".into(), &line_fits)
}

/// Whether `items` are those of `pattern`, in which `gap` stands for any number of them.
fn fits<T: PartialEq>(pattern: &[T], items: &[T], gap: &T, same: &dyn Fn(&T, &T) -> bool) -> bool {
    match pattern.split_first() {
        None => items.is_empty(),
        Some((first, rest)) if first == gap => {
            (0..=items.len()).any(|skipped| fits(rest, &items[skipped..], gap, same))
        }
        Some((first, rest)) => items
            .split_first()
            .is_some_and(|(item, items)| same(first, item) && fits(rest, items, gap, same)),
    }
}
