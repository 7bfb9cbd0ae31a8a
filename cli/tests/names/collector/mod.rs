//! Finds out what a `headrace` binary offers, by using it from outside.
//!
//! A step that fails is noted like any other, so that one run shows all that has changed. What is
//! noted must not depend on the machine, the time or the order in which threads run.

mod accepted;
mod commands;
mod grpc;
mod http;
mod list;
mod output;

use std::path::Path;
use std::thread;

pub(crate) use list::Names;

const CONFIG: &str = "
    engine = { attributes = ['team'] }
    route = [{ match = 'team=post', queue = 'mail' }]
";

/// A job with every field set. Its dependency is the job `first`.
const FULL_JOB: &str = r#"{
    "id": "full", "queue": "later", "payload_base64": "/w==", "priority": "high", "group": "g",
    "properties": {"os": ["linux", "mac"], "cores": 1}, "attrs": {"team": "a"}, "unique": "u",
    "attempts": 3, "kind": "k", "affinity": "a", "size_key": "size", "delay": "1h",
    "deadline": "2h", "run_window": ["* * * * *"], "freeze_window": "0 0 1 1 *", "zone": "UTC",
    "unwatched_grace": "1h", "unmatched_grace": "1h", "after": ["first"],
    "after_resolved": "first", "cancel_with_dependency": true, "set": "s", "lock": "l",
    "share_lock": true, "blocked_by": ["b"], "collapse": "when-triggered"
}"#;

pub(crate) fn collect(binary: &Path) -> Names {
    let parts = [
        commands::collect,
        accepted::collect,
        output::of_clients,
        output::of_data_commands,
        output::of_a_cluster,
        http::collect,
    ];
    thread::scope(|scope| {
        let threads = parts.map(|part| scope.spawn(move || part(binary)));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
