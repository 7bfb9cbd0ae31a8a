//! The commands, from a completion script, and their flags and arguments, from each one's help.

use std::path::Path;

use super::Names;
use crate::harness::{headrace_at, run};

/// Values that a flag takes though its help has no list of them.
const UNLISTED_VALUES: [(&str, &str); 5] = [
    ("engine --sync", "always interval never"),
    ("enqueue --collapse", "true false on-enqueue when-triggered"),
    ("enqueue --priority", "highest very-high high medium low very-low lowest -7"),
    ("executor --dispatch", "pull probe"),
    ("list --state", "waiting pending running completed failed cancelled collapsed expired"),
];

pub(super) fn collect(binary: &Path) -> Names {
    let headrace = |line: &str| run(&mut headrace_at(binary, line.split_whitespace()), "");
    let mut names = Names::default();
    // Elvish's script is the one that spells out each command's whole path.
    for line in headrace("completions elvish").exits(0).stdout.lines() {
        let Some((path, _)) = between(line, "&'headrace", "'") else { continue };
        if !path.contains(";help") {
            let words = path.replace(';', " ");
            let help = headrace(&format!("{words} -h")).exits(0).stdout;
            add_help(&mut names, &format!("command headrace{words}"), &help);
        }
    }
    for (flag, values) in UNLISTED_VALUES {
        let is_taken =
            |value: &&str| headrace(&format!("--check-usage {flag}={value}")).status == Some(0);
        assert!(!is_taken(&"nonsense"), "{flag} takes anything");
        let taken = values.split(' ').filter(is_taken).map(|value| format!("={value}"));
        names.add(format!("command headrace {flag}"), taken);
    }
    names
}

fn add_help(names: &mut Names, command: &str, help: &str) {
    names.add(command, None::<&str>);
    let mut arguments = 0;
    for entry in entries(help) {
        let (usage, text) = entry.split_once("  ").unwrap_or((&entry, ""));
        let mut facts = notes(&Vec::from_iter(text.split_whitespace()).join(" "));
        if usage.starts_with(['<', '[']) {
            arguments += 1;
            facts.extend(usage.starts_with('[').then(|| "optional".into()));
            facts.extend(usage.ends_with("...").then(|| "repeats".into()));
            names.add(format!("{command} argument {arguments}"), facts);
        } else if usage.starts_with('-')
            && let Some((short, long)) = usage.split_once("--")
        {
            let (long, value) = long.split_at(long.find([' ', '[']).unwrap_or(long.len()));
            facts.extend(short.strip_suffix(", ").map(|short| format!("short={short}")));
            facts.push(match value.chars().next() {
                None => "switch".into(),
                Some('[') => "optional-value".into(),
                Some(_) => "value".into(),
            });
            names.add(format!("{command} --{long}"), facts);
        }
    }
}

/// The indented entries of a help text, each joined with the deeper lines that continue it.
fn entries(help: &str) -> Vec<String> {
    let mut entries = Vec::<String>::new();
    for line in help.lines().filter(|line| line.starts_with("  ")) {
        match entries.last_mut() {
            Some(entry) if line.starts_with("        ") => entry.push_str(line),
            _ => entries.push(line.trim().into()),
        }
    }
    entries
}

/// What an entry's text says in square brackets.
fn notes(mut text: &str) -> Vec<String> {
    let mut facts = Vec::new();
    while let Some((note, rest)) = between(text, "[", "]") {
        text = rest;
        let (kind, values) = note.split_once(": ").unwrap_or_default();
        let kind = match kind {
            "default" | "env" => kind,
            "alias" | "aliases" => "alias",
            "possible values" => "",
            _ => continue,
        };
        // A default of several words is a description, which may be reworded.
        let values = values.split(", ").filter(|value| !value.contains(' '));
        facts.extend(values.map(|value| format!("{kind}={}", value.trim_end_matches('='))));
    }
    facts
}

/// The text between two marks, and what follows it.
fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<(&'a str, &'a str)> {
    text.split_once(start)?.1.split_once(end)
}
