//! Scripts, config files and dashboards name our commands, flags, fields, keys, routes and metrics.
//! Whatever a release had, this binary must still have.
//!
//! `recorded/VERSION.txt` is what the collector found in that release. Never edit it by hand: the
//! `release` suite compares it with the released binary, and writes it for a new release.

#[path = "../harness/mod.rs"]
mod harness;

mod collector;

use std::fs;

use collector::Names;
use harness::{current_binary, in_repository};

#[test]
fn every_name_of_every_release_is_still_there() {
    let current = collector::collect(current_binary());
    let lists: Vec<_> = fs::read_dir(in_repository("cli/tests/names/recorded")).unwrap().collect();
    assert!(!lists.is_empty());
    for list in lists {
        let path = list.unwrap().path();
        let gone = Names::parse(&fs::read_to_string(&path).unwrap()).without(&current);
        assert!(gone.is_empty(), "this binary lacks, of {}:\n{gone}", path.display());
    }
}
