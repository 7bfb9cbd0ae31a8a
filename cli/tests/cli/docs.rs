//! The examples in the manual's pages on the command line.

use crate::harness::{Farm, headrace, in_repository, run};

const PAGES: [&str; 6] = [
    "docs/cli.md",
    "docs/configuration.md",
    "docs/routing.md",
    "docs/shared-storage.md",
    "docs/workflows.md",
    "examples/pipeline/README.md",
];

fn blocks(language: &str) -> Vec<String> {
    let pages = PAGES.map(|page| std::fs::read_to_string(in_repository(page)).unwrap());
    let fenced = pages.iter().flat_map(|page| page.split("```").skip(1).step_by(2));
    let bodies = fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    let bodies: Vec<_> = bodies.map(String::from).collect();
    assert!(!bodies.is_empty(), "no {language} example");
    bodies
}

#[test]
fn every_file_is_valid() {
    for config in blocks("toml") {
        run(&mut headrace(["config", "check", "-", "--strict"]), config).exits(0);
    }
    for workflow in blocks("yaml") {
        run(&mut headrace(["workflow", "check", "-"]), workflow).exits(0);
    }
    for jobs in blocks("jsonl") {
        Farm::engine("").feed("enqueue --file -", jobs).exits(0);
    }
}

#[test]
fn every_command_has_the_flags_that_it_is_shown_with() {
    for line in blocks("sh").concat().lines().filter_map(|line| line.strip_prefix("headrace ")) {
        let words = shlex::split(line).unwrap().into_iter().take_while(|word| word != "--");
        // A wrong flag is refused before the parser gets to a later `--help`.
        run(headrace(words).arg("--help"), "").exits(0);
    }
}
