//! The recorded list of names is the released binary's own.

use std::fs;
use std::path::Path;

use crate::Version::Released;
use crate::collector::{Names, collect};
use crate::harness::{headrace_at, in_repository, run};

#[test]
fn the_recorded_list_of_names_is_what_the_release_has() {
    let printed = run(&mut headrace_at(&Released.binary(), ["--version"]), "").exits(0).stdout;
    let file = format!("{}.txt", printed.split_whitespace().last().unwrap());
    let list = in_repository("cli/tests/names/recorded").join(&file);
    let recorded = fs::read_to_string(&list).unwrap_or_default();
    let found = collect(&Released.binary()).to_string();

    let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join(file);
    fs::write(&copy, &found).unwrap();
    let unrecorded = Names::parse(&found).without(&Names::parse(&recorded));
    let absent = Names::parse(&recorded).without(&Names::parse(&found));
    assert!(
        unrecorded.is_empty() && absent.is_empty(),
        "Not recorded:\n{unrecorded}\nRecorded, but not in the release:\n{absent}\n\
         For a new release, or after extending the collector: cp {} {}",
        copy.display(),
        list.display()
    );
}
