//! The examples in the README, the manual and `examples/`. The words after a fence decide what
//! is done with its block:
//!
//! | Fence | Check |
//! |---|---|
//! | `sh run` | A page's blocks run in order, under `sh -e`, beside a fresh `headrace up` |
//! | `sh step`, `console step` | A step of a guide: see `harness/guide.rs` |
//! | `sh`, `console` | Each `headrace` command line parses |
//! | `toml`, `jsonl`, `yaml` with `jobs:` | It is a valid config, job file or workflow |
//! | `toml NAME`, `yaml NAME` | The same, and the page's commands find it in that file |
//! | `toml other` | None: it is another program's |

use std::process::Command;

use crate::harness::markdown::{Block, Page};
use crate::harness::{Farm, headrace, path_with_headrace, run};

/// The arguments of each `headrace` command in a script, with the script's variables filled in.
fn command_lines(script: &str) -> Vec<Vec<String>> {
    let mut script = script.replace("\\\n", " ");
    for (name, value) in script.clone().lines().filter_map(|line| line.split_once('=')) {
        if name.chars().all(|c| c.is_ascii_uppercase()) && !value.contains('$') {
            script = script.replace(&format!("${name}"), value.trim_matches('"'));
        }
    }
    let mut found = Vec::new();
    for line in script.lines().filter(|line| line.contains("headrace ")) {
        let inner = line.split_once("$(headrace ").and_then(|(_, rest)| rest.split(')').next());
        let line = inner.map_or(line.into(), |inner| format!("headrace {inner}"));
        let words = shlex::split(&line).expect(&line);
        for command in words.split(|word| word.starts_with(['|', '&', ';', '>', '<'])) {
            let is_prefix = |word: &&String| *word == "$" || *word == "sudo" || word.contains('=');
            let mut words = command.iter().skip_while(is_prefix);
            if words.next().is_some_and(|word| word == "headrace" || word.ends_with("/headrace")) {
                found.push(words.cloned().collect());
            }
        }
    }
    found
}

#[track_caller]
fn assert_succeeds(place: &str, command: &mut Command, input: &str) -> String {
    let ran = run(command, input);
    assert_eq!(ran.status, Some(0), "{place}: {command:?}\n{input}\n{}", ran.stderr);
    ran.stdout
}

#[test]
fn every_file_is_valid() {
    let (farm, mut checked) = (Farm::engine(""), 0);
    for page in Page::all() {
        for Block { language, label, body } in page.blocks {
            let check = match &*language {
                "toml" if label != "other" => "config check - --strict",
                "yaml" if body.lines().any(|it| it.starts_with("jobs:")) => "workflow check -",
                "jsonl" => "enqueue --file -",
                _ => continue,
            };
            assert_succeeds(&page.name, &mut farm.command(check), &body);
            checked += 1;
        }
    }
    assert!(checked >= 6);
}

#[test]
fn every_command_line_parses() {
    let mut checked = 0;
    for page in Page::all() {
        let scripts = page.blocks.iter().filter(|it| matches!(&*it.language, "sh" | "console"));
        let scripts =
            scripts.filter(|block| block.label != "run" && !block.label.starts_with("step"));
        for words in scripts.flat_map(|block| command_lines(&block.body)) {
            assert_succeeds(&page.name, headrace(["--check-usage"]).args(words), "");
            checked += 1;
        }
    }
    assert!(checked >= 10);
    run(&mut headrace(["--check-usage", "complete", "no-lease"]), "").exits(2);
}

#[test]
fn the_commands_and_flags_in_the_prose_exist() {
    for page in Page::all() {
        for span in page.spans.iter().filter_map(|span| span.strip_prefix("headrace ")) {
            let words = || span.split([' ', '[', ']', '=']).take_while(|word| *word != "--");
            let names = words().take_while(|word| word.starts_with(char::is_lowercase));
            let help = assert_succeeds(&page.name, headrace(names).arg("--help"), "");
            for flag in words().filter(|word| word.starts_with("--")) {
                assert!(help.contains(flag), "{}: `headrace {span}` has no {flag}", page.name);
            }
        }
    }
}

#[test]
fn the_blocks_marked_to_run_succeed() {
    let path = path_with_headrace();
    let mut checked = 0;
    for page in Page::all() {
        let labelled = |label| page.blocks.iter().filter(move |it| it.label == label);
        let script: String = labelled("run").map(|block| &*block.body).collect();
        if script.is_empty() {
            continue;
        }
        let farm = Farm::up(labelled("headrace.toml").next().map_or("", |it| &it.body), 1);
        for file in page.blocks.iter().filter(|block| block.file_name().is_some()) {
            farm.write(&file.label, &file.body);
        }
        let mut shell = Command::new("sh");
        shell.args(["-exc", &script]).current_dir(farm.path("")).env_clear().env("PATH", &path);
        shell.env("HEADRACE_ENGINE", &farm.address).env("HEADRACE_DATA", "data");
        assert_succeeds(&page.name, shell.env("HEADRACE_GRPC", farm.server.address("grpc")), "");
        checked += 1;
    }
    assert!(checked >= 5);
}
