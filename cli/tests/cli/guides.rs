//! The guides that need only the binary. The external suite has the others.

use std::panic::catch_unwind;

use crate::harness::guide::{Shell, shows};
use crate::harness::markdown::Page;

#[test]
fn a_first_job_queue() {
    let Some(mut shell) = Shell::start() else { return };
    shell.follow(&Page::read("docs/guide/first-job-queue.md"));
}

#[test]
fn backup_and_restore() {
    let Some(mut shell) = Shell::start() else { return };
    shell.follow(&Page::read("docs/guide/backup-and-restore.md"));
}

/// From the binary that `HEADRACE_RELEASED_BINARY` names, or else from this one to itself.
#[test]
fn upgrading() {
    let Some(mut shell) = Shell::start() else { return };
    let new = env!("CARGO_BIN_EXE_headrace");
    let old = std::env::var("HEADRACE_RELEASED_BINARY").unwrap_or(new.into());
    // Links, since the guide does not quote the paths.
    let paths = shlex::try_join([&*old, new]).unwrap();
    shell.run(&format!("set -- {paths}\nln -s \"$1\" old\nln -s \"$2\" new\nOLD=./old NEW=./new"));
    shell.follow(&Page::read("docs/guide/upgrading.md"));
}

#[test]
fn a_guide_that_is_wrong_fails() {
    if Shell::start().is_none() {
        return;
    }
    let holds = |fence: &str, body: &str| {
        let page = Page::parse("example", &format!("```{fence}\n{body}\n```"));
        catch_unwind(|| Shell::start().unwrap().follow(&page)).is_ok()
    };
    assert!(holds("console step", "$ echo one\none"));
    assert!(!holds("console step", "$ echo one\ntwo"));
    assert!(!holds("console step", "$ false"));
    assert!(!holds("console step fails", "$ true"));
    assert!(!holds("sh step", "false\ntrue"));
    assert!(!holds("sh", "true"), "a page with no steps");
}

#[test]
fn only_an_ellipsis_stands_for_other_output() {
    assert!(shows("…\na … c\n…", "a  b b   c\nd\ne"));
    assert!(!shows("a … c", "a b\nc"));
    assert!(!shows("a", "a\nb"));
    assert!(!shows("…\nb\n…\na", "a\nb"));
}
