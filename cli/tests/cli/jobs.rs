//! A job's life, from `enqueue` to its end.

use serde_json::{Value, json};

use crate::harness::Farm;

/// `ID --lease LEASE` for a claimed job.
pub(crate) fn held(claimed: &Value) -> String {
    format!("{} --lease {}", claimed["id"], claimed["lease"])
}

#[test]
fn a_job_is_enqueued_claimed_renewed_and_completed() {
    let farm = Farm::engine("");
    let enqueued = farm.one("enqueue --id a --queue mail --payload '-hello é'");
    assert_eq!(
        enqueued,
        json!({"id": "a", "queue": "mail", "state": "pending", "outcome": "created"})
    );
    assert_eq!(farm.one("sample --queue mail --max 5")["id"], "a");
    assert_eq!(farm.run("still-pending a b").column("id"), ["a"]);

    let claimed = farm.one("claim --queue mail --worker w --ttl 10m");
    assert_eq!((&claimed["payload"], &claimed["attempt"]), (&json!("-hello é"), &json!(1)));
    assert_eq!(farm.run("claim --queue mail").exits(3).stdout, "");
    assert_eq!(farm.one(&format!("renew {} --progress half", held(&claimed)))["state"], "running");
    assert_eq!(farm.one("show a")["progress"], "half");
    assert_eq!(farm.one(&format!("complete {} --result ok", held(&claimed)))["state"], "completed");

    let shown = farm.one("show a");
    assert_eq!((&shown["result"], &shown["history"][0]["worker"]), (&json!("ok"), &json!("w")));
    let stats = farm.one("stats");
    assert_eq!((&stats["pending"], &stats["completed"]), (&json!(0), &json!(1)));
}

#[test]
fn exit_statuses_tell_the_kinds_of_failure_apart() {
    let farm = Farm::engine("");
    farm.one("enqueue --id a --payload one");
    assert_eq!(farm.one("enqueue --id a --payload one")["outcome"], "existing");
    farm.run("enqueue --id a --payload two").exits(1);
    farm.run("enqueue --after nobody").exits(1).says("nobody");
    farm.run("show nobody").exits(1).says("nobody");
    farm.run("enqueue --delay 5").exits(2).says("30s");
    farm.run("enqueue --property gpu").exits(2).says("KEY=VALUE");

    let first = farm.one("claim --ttl 10m");
    assert_eq!(farm.one(&format!("release {}", held(&first)))["state"], "pending");
    let second = farm.one("claim --id a --ttl 10m");
    farm.run(&format!("complete {}", held(&first))).exits(4);
    assert_eq!(farm.one(&format!("fail {} --reason broken", held(&second)))["state"], "failed");
    farm.run("watch a").exits(1).says("failed");
    assert!(farm.one("show a")["reason"].as_str().unwrap().contains("broken"));
}

#[test]
fn flags_and_file_keys_reach_every_field() {
    let farm = Farm::engine("");
    farm.feed("enqueue --file -", "{\"id\":\"p\"}\n{\"id\":\"r\"}").exits(0);
    farm.one(
        "enqueue --id flags --payload x --queue q --priority very-high --group g --attempts 2 \
         --property os=a --property os=b --attr tags=t --unique flags --kind k --delay 1h \
         --deadline 2h --after p --after-resolved r --cancel-with-dependency --set s --lock l \
         --share-lock --blocked-by b --collapse=when-triggered --run-window '* 9-17 * * *' \
         --freeze-window '* * 25 12 ?' --zone Europe/Paris --affinity af --size-key sk \
         --unwatched-grace 3h --unmatched-grace 4h",
    );
    let line = json!({
        "id": "file", "payload": "x", "queue": "q", "priority": -2, "group": "g", "attempts": 2.0,
        "properties": {"os": ["a", "b"]}, "attrs": {"tags": "t"}, "unique": "file", "kind": "k",
        "delay": "1h", "deadline": "2h", "after": "p", "after-resolved": ["r"], "set": "s",
        "cancel_with_dependency": true, "lock": "l", "share_lock": true, "blocked_by": ["b"],
        "collapse": "when-triggered", "run_window": "* 9-17 * * *", "zone": "Europe/Paris",
        "freeze_window": ["* * 25 12 ?"], "affinity": "af", "size_key": "sk",
        "unwatched_grace": "3h", "unmatched_grace": "4h",
    });
    farm.feed("enqueue --file -", line.to_string()).exits(0);
    for id in ["flags", "file"] {
        let shown = farm.one(&format!("show {id}"));
        let expected = json!({
            "state": "waiting", "payload": "x", "queue": "q", "priority": -2, "group": "g",
            "attempts": 2, "properties": {"os": ["a", "b"]}, "attrs": {"tags": "t"}, "unique": id,
            "kind": "k", "delay_ms": 3_600_000, "deadline_ms": 7_200_000, "after": ["p"],
            "after_resolved": ["r"], "cancel_with_dependency": true, "set": "s", "lock": "l",
            "share_lock": true, "blocked_by": ["b"], "collapse": "when-triggered",
            "run_window": ["* 9-17 * * *"], "freeze_window": ["* * 25 12 ?"], "affinity": "af",
            "zone": "Europe/Paris", "size_key": "sk", "unwatched_grace_ms": 10_800_000,
            "unmatched_grace_ms": 14_400_000,
        });
        for (key, value) in expected.as_object().unwrap() {
            assert_eq!(&shown[key], value, "{key} of {id}");
        }
    }
}

#[test]
fn a_file_is_enqueued_whole_or_not_at_all() {
    let farm = Farm::engine("");
    let cycle = r#"{"id":"ok"}
        {"id":"a","after":["b"]}
        {"id":"b","after":["a"]}"#;
    farm.feed("enqueue --file -", cycle).exits(1).says("cycle");
    farm.feed("enqueue --file -", "{\"id\":\"ok\"}\n\n{\"qeue\":\"x\"}")
        .exits(1)
        .says("stdin:3: unknown field `qeue`; did you mean `queue`?");
    farm.feed("enqueue --file -", r#"{"delay":5}"#).exits(1).says("stdin:1: `delay`");
    assert_eq!(farm.run("list").exits(0).stdout, "");

    let lines = "{\"payload\": {\"n\": 1.50}}\r\n{\"queue\": \"own\", \"group\": null}\r\n";
    let utf16: Vec<u8> =
        format!("\u{FEFF}{lines}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(farm.feed("enqueue --file - --queue q", utf16).column("queue"), ["q", "own"]);
    assert_eq!(farm.one("claim --queue q")["payload"], r#"{"n": 1.50}"#);
}

#[test]
fn bytes_that_are_not_text_survive() {
    let farm = Farm::engine("");
    farm.feed("enqueue --id a --payload-file -", [0xFF, 0, 0xFE]).exits(0);
    assert_eq!(farm.one("claim")["payload_base64"], "/wD+");
    assert_eq!(farm.command("show a --raw payload").output().unwrap().stdout, [0xFF, 0, 0xFE]);
}

#[test]
fn a_watch_outlasts_a_restart_of_the_engine() {
    let mut farm = Farm::engine("");
    farm.one("enqueue --id a");
    let mut watch = farm.spawn("watch a");
    watch.await_output("pending");
    farm.restart();
    let claimed = farm.one("claim --ttl 10m");
    watch.await_output("running");
    farm.one(&format!("complete {}", held(&claimed)));
    assert_eq!(watch.finish().exits(0).column("state").last().unwrap(), "completed");
}
