//! Payloads that are scripts: their files, and the commands that would read one from stdin.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;

use tempfile::TempPath;

use crate::error::{CliError, CliResult};

const SHELLS: &[&str] = &["sh", "ash", "bash", "dash", "fish", "ksh", "mksh", "zsh"];
/// Programs that run the command in their arguments.
const WRAPPERS: &[&str] = &[
    "busybox", "chroot", "doas", "docker", "env", "flock", "ionice", "nice", "nohup", "podman",
    "setsid", "ssh", "stdbuf", "sudo", "time", "timeout",
];

/// Writes a file that only this user can read, and that is removed when the path is dropped.
pub(super) fn write(payload: &[u8]) -> io::Result<TempPath> {
    let mut file = tempfile::Builder::new().prefix("headrace-script-").tempfile()?;
    file.write_all(payload)?;
    Ok(file.into_temp_path())
}

/// Warns of a command that takes its script from stdin. With `--script` that is an error, since
/// every job would complete without running.
pub(super) fn check(command: &[OsString], has_script_file: bool) -> CliResult {
    let words: Vec<_> = command.iter().map(|word| word.to_string_lossy()).collect();
    let mut words: Vec<&str> = words.iter().map(|word| &**word).collect();
    words.extend(has_script_file.then_some("script"));
    let Some(name) = stdin_interpreter(&words) else { return Ok(()) };
    if has_script_file {
        let cause = format!("{name} would read its script from stdin, which --script leaves empty");
        return Err(CliError::new(cause).hint("remove the argument that names stdin, such as -s"));
    }
    tracing::warn!(
        "{name} reads each payload as a script from stdin, where a step that reads stdin can \
         swallow the rest and a failing job can complete; use `work --script`"
    );
    Ok(())
}

/// The name of the command's interpreter, if it is a known one and reads its script from stdin.
fn stdin_interpreter<'a>(words: &[&'a str]) -> Option<&'a str> {
    let name = |word: &'a str| Path::new(word).file_name()?.to_str();
    let searched = if WRAPPERS.contains(&name(words.first()?)?) { words.len() } else { 1 };
    // An image or a user may be named after an interpreter, so the last one counts.
    let (index, name, syntax) = (0..searched).rev().find_map(|index| {
        let name = name(words[index])?;
        Some((index, name, Syntax::of(name)?))
    })?;
    syntax.reads_stdin(&words[index + 1..]).then_some(name)
}

/// The options of an interpreter that bear on where its script comes from.
struct Syntax {
    is_shell: bool,
    /// Short options that give the script, or name it.
    script: &'static str,
    /// Other short options that take a value.
    valued: &'static str,
}

impl Syntax {
    fn of(name: &str) -> Option<Self> {
        let name = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
        let is_shell = SHELLS.contains(&name);
        let (script, valued) = match name {
            _ if is_shell => ("c", "oO"),
            "python" | "pypy" => ("cm", "WX"),
            "perl" => ("eE", "IMm"),
            "ruby" => ("e", "CIr"),
            "node" | "nodejs" => ("ep", "r"),
            "php" => ("fFrR", "cd"),
            "lua" => ("e", "l"),
            _ => return None,
        };
        Some(Self { is_shell, script, valued })
    }

    fn reads_stdin(&self, arguments: &[&str]) -> bool {
        let mut arguments = arguments.iter();
        while let Some(&argument) = arguments.next() {
            if let Some(long) = argument.strip_prefix("--") {
                if matches!(long.split('=').next(), Some("command" | "eval" | "print")) {
                    return false;
                }
            } else if argument == "-" && !self.is_shell {
                return true;
            } else if let Some(letters) = argument.strip_prefix(['-', '+']) {
                for (index, letter) in letters.char_indices() {
                    if self.script.contains(letter) {
                        return false;
                    } else if self.is_shell && letter == 's' {
                        return true;
                    } else if self.valued.contains(letter) {
                        if index + 1 == letters.len() {
                            arguments.next();
                        }
                        break;
                    }
                }
            } else {
                return matches!(argument, "/dev/stdin" | "/dev/fd/0");
            }
        }
        true
    }
}
