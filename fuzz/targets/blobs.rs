//! Resource names, directory trees, the payloads of actions, and what the disk store reads.
#![no_main]

use std::collections::HashSet;
use std::path::Component;

use futures_util::FutureExt;
use headrace_cas::job::ActionJob;
use headrace_cas::proto::{Message, reapi};
use headrace_cas::tree::{Directory, MAX_DEPTH, Node, Tree};
use headrace_cas::{Digest, DigestFunction::Sha256};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    headrace_cas::store::fuzzing::disk(input);
    headrace_cas::store::fuzz_bucket(input);
    if let Ok(name) = str::from_utf8(input) {
        headrace_gateway::fuzzing::resource_name(name);
        check_tree(name);
    }
    if let Ok(directory) = Directory::decode(Digest::of(Sha256, b""), input) {
        assert!(directory.entries().is_sorted_by(|a, b| a.0 < b.0));
    }
    if let Ok(job) = ActionJob::decode(input) {
        assert_eq!(ActionJob::decode(&job.encode()).unwrap().encode(), job.encode());
    }
});

/// No fuzzer can guess a hash, so line N is the directory whose digest has the size N + 1. Its
/// entries are `NAME`, `NAME>TARGET` and `NAME:LINE`, which allows cycles and shared children.
fn check_tree(text: &str) {
    let digest = |line: u8| Digest::parse(Sha256, &"ab".repeat(32), i64::from(line) + 1).unwrap();
    let encode = |line: &str| {
        let mut directory = reapi::Directory::default();
        for entry in line.split(' ').filter(|entry| !entry.is_empty()) {
            let (name, rest) = entry.split_once([':', '>']).unwrap_or((entry, ""));
            let (name, child) = (name.into(), Some(digest(rest.parse().unwrap_or(0)).to_proto()));
            match entry.as_bytes().get(entry.len() - rest.len() - 1) {
                Some(b':') => {
                    directory.directories.push(reapi::DirectoryNode { name, digest: child })
                }
                Some(b'>') => directory.symlinks.push(reapi::SymlinkNode {
                    name,
                    target: rest.into(),
                    ..Default::default()
                }),
                _ => directory.files.push(reapi::FileNode {
                    name,
                    digest: child,
                    ..Default::default()
                }),
            }
        }
        directory.encode_to_vec().into()
    };
    let blob = |digest: &Digest| text.lines().nth(digest.size_bytes() as usize - 1).map(encode);
    let fetch = |level: Vec<Digest>| std::future::ready(Ok(level.iter().map(blob).collect()));
    let Ok(tree) = Tree::load(digest(0), fetch).now_or_never().unwrap() else { return };

    let (mut paths, mut folders) = (HashSet::new(), HashSet::from(["".into()]));
    for (path, node) in tree.walk().take(2000) {
        assert!(path.components().all(|part| matches!(part, Component::Normal(_))), "{path:?}");
        assert!(path.components().count() <= MAX_DEPTH + 1);
        assert!(folders.contains(path.parent().unwrap()), "{path:?} is not inside a directory");
        if let Node::Directory(_) = node {
            folders.insert(path.clone());
        }
        assert!(paths.insert(path), "a path stands twice");
    }
}
