//! Fills an engine with every kind of state, reads it back, and shows that it still acts on it.

use std::collections::BTreeMap;
use std::io::Write;

use serde_json::Value;

use crate::harness::{Finished, Http, eventually};

/// Runs a client command with `--json`.
pub(crate) type Run<'a> = &'a dyn Fn(&str) -> Finished;

/// Jobs whose ids, queues, sets and keys all start with one prefix, so that an engine can hold
/// several such groups.
pub(crate) struct Contents {
    prefix: &'static str,
    /// Of the job that is still running.
    lease: u64,
}

/// Runs a line in which `@` stands for the prefix.
fn run_as(prefix: &str, run: Run, line: &str) -> Finished {
    run(&line.replace('@', prefix))
}

impl Contents {
    pub(crate) fn fill(prefix: &'static str, run: Run) -> Self {
        let ok = |line: &str| run_as(prefix, run, line).exits(0);
        let claim = |id: &str| -> u64 {
            let claimed = ok(&format!("claim --id {id} --worker @worker --ttl 1h")).one();
            claimed["lease"].as_str().unwrap().parse().unwrap()
        };
        for job in [
            "@done --queue @q --set @set --payload-base64 /wA= --size-key @size --affinity @near",
            "@failed --queue @q --set @set",
            "@retried --queue @q",
            "@running --queue @q --set @set --lock @lock",
            "@dependent --queue @q --set @set --after @running --after-resolved @failed",
            "@doomed --queue @q --after @failed --cancel-with-dependency",
            "@locked --queue @q --lock @lock",
            "@blocked --queue @q --blocked-by @lock",
            "@cancelled --queue @q",
            "@collapsed --queue @q --lock @newest --collapse",
            "@newest --queue @q --lock @newest --collapse",
            "@forced --queue @q --delay 100d",
            "@expired --queue @q --deadline 1ms",
            "@held --queue @paused --unique @key",
            "@full --queue @q --payload héllo --priority low --group @group --kind @kind \
             --property os=linux --property os=mac --attr urgency=high --attempts 7 --delay 100d \
             --deadline 200d --run-window '* 1-5 * * *' --freeze-window '* * 1 1 *' \
             --zone Europe/Paris --unwatched-grace 100d --unmatched-grace 100d --set @open \
             --lock @shared --share-lock --collapse=when-triggered",
        ] {
            ok(&format!("enqueue --id {job}"));
        }
        let usage = "--used-memory 5000000 --used-cpu 1500";
        ok(&format!("complete @done --lease {} --result fine {usage}", claim("@done")));
        ok(&format!("fail @failed --lease {} --reason broken --result log", claim("@failed")));
        ok(&format!("release @retried --lease {}", claim("@retried")));
        ok(&format!("fail @retried --lease {} --reason once", claim("@retried")));
        ok("rerun @retried");
        let lease = claim("@running");
        for line in [
            "cancel @cancelled",
            "force @forced",
            "priority @locked highest",
            "set seal @set",
            "pause @paused",
            "quarantine @drained",
            "schedule put @yearly --cron '0 0 1 1 *' --zone Asia/Tokyo --missed all --queue @q",
            "schedule put @deleted --cron '0 0 1 1 *'",
            "schedule delete @deleted",
        ] {
            ok(line);
        }
        run_as(prefix, run, "watch @expired").exits(1);
        Self { prefix, lease }
    }

    /// Checks what no listing shows: that leases, locks, keys and pauses are still in force.
    pub(crate) fn carry_on(&self, run: Run) {
        let run = |line: &str| run_as(self.prefix, run, line);
        let ok = |line: &str| run(line).exits(0).one();
        for id in ["@dependent", "@locked", "@blocked", "@held", "@running"] {
            assert_ne!(run(&format!("claim --id {id}")).status, Some(0), "{id} was handed out");
        }
        run("claim --queue @q --worker @drained").exits(3);
        run("enqueue --set @set").exits(1).says("sealed");
        assert_eq!(ok("enqueue --queue @paused --unique @key")["outcome"], "merged");
        ok("enqueue --id @sized --queue @q --size-key @size");
        assert!(ok("show @sized")["learned_memory_bytes"].as_u64() >= Some(5_000_000));

        run(&format!("complete @running --lease {}", self.lease + 1)).exits(4);
        ok(&format!("complete @running --lease {}", self.lease));
        ok("resume @paused");
        for id in ["@dependent", "@blocked", "@locked", "@held", "@forced", "@retried"] {
            let claimed = ok(&format!("claim --id {id} --ttl 1h"));
            let lease: u64 = claimed["lease"].as_str().unwrap().parse().unwrap();
            assert!(lease > self.lease, "a lease token was given again");
            ok(&format!("complete {id} --lease {lease}"));
        }
        assert_eq!(ok("set show @set")["resolved"], true);
    }
}

/// Adds garbage to the log until each of these engines has written a snapshot.
pub(crate) fn force_snapshots(run: Run, engines: &[Http]) {
    let mut payload = tempfile::NamedTempFile::new().unwrap();
    let path = payload.path().display().to_string();
    payload.write_all(&vec![b'x'; 3 << 20]).unwrap();
    eventually("a snapshot", || {
        run(&format!("schedule put garbage --cron '0 0 1 1 *' --payload-file {path}")).exits(0);
        run("schedule delete garbage").exits(0);
        engines.iter().all(|it| it.metric("engine_snapshots_total") > Some(0.0)).then_some(())
    });
}

/// All that an engine says of its jobs, queues, sets and schedules.
pub(crate) struct Report(BTreeMap<String, Value>);

impl Report {
    pub(crate) fn read(run: Run) -> Self {
        let mut report = BTreeMap::new();
        for id in run("list --max 1000").exits(0).column("id") {
            let mut job = run(&format!("show {id}")).exits(0).one();
            if job["finished_at"].is_null() {
                // It is worked out anew for each request, and its wording may change.
                job["reason"].take();
            }
            if let Some(set) = job["set"].as_str().filter(|set| !set.is_empty()) {
                report.insert(format!("set {set}"), run(&format!("set show {set}")).exits(0).one());
            }
            report.insert(format!("job {id}"), job);
        }
        for mut queue in run("stats").exits(0).lines() {
            queue["oldest_pending_ms"].take();
            report.insert(format!("queue {}", queue["queue"]), queue);
        }
        for schedule in run("schedule list").exits(0).lines() {
            report.insert(format!("schedule {}", schedule["name"]), schedule);
        }
        assert!(report.len() >= 20, "too little to compare: {report:#?}");
        Self(report)
    }

    /// Asserts that `later` says the same of the same things. It may have more fields.
    pub(crate) fn assert_kept_in(&self, later: &Self) {
        let differs = |name: &&String| self.0.contains_key(*name) != later.0.contains_key(*name);
        let unmatched = Vec::from_iter(self.0.keys().chain(later.0.keys()).filter(differs));
        assert!(unmatched.is_empty(), "lost or new: {unmatched:?}");
        for (name, before) in &self.0 {
            let after = &later.0[name];
            assert!(is_kept(before, after), "{name} was\n{before}\nand is now\n{after}");
        }
    }
}

fn is_kept(before: &Value, after: &Value) -> bool {
    match (before, after) {
        (Value::Object(before), Value::Object(after)) => {
            before.iter().all(|(key, old)| after.get(key).is_some_and(|new| is_kept(old, new)))
        }
        (Value::Array(before), Value::Array(after)) => {
            before.len() == after.len() && before.iter().zip(after).all(|(a, b)| is_kept(a, b))
        }
        _ => before == after,
    }
}
