//! Limits, rates, ordered keys and waits, from the command line.

use serde_json::json;

use crate::harness::Farm;

#[test]
fn keys_hold_jobs_back_and_show_says_which() {
    let farm = Farm::engine("");
    for id in ["a", "b"] {
        farm.one(&format!(
            "enqueue --id {id} --limit k=1 --rate r=9/1h --timeout 1h --backoff 1h,2h"
        ));
    }
    let lease = farm.one("claim --max 9")["lease"].as_str().unwrap().to_owned();
    let shown = farm.one("show b");
    let expected = json!({
        "state": "waiting", "held_by": "k", "limits": ["k=1"], "rates": ["r=9/1h"],
        "timeout_ms": 3_600_000, "backoff_ms": [3_600_000, 7_200_000],
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&shown[key], value, "{key}");
    }
    assert_eq!(farm.one(&format!("snooze a --lease {lease} --for 1h"))["state"], "waiting");
    assert_eq!(farm.one("show a")["attempt"], 0);
    let lease = farm.one("claim")["lease"].as_str().unwrap().to_owned();
    assert_eq!(farm.one(&format!("fail b --lease {lease} --retry --after 0s"))["state"], "pending");
    farm.one("enqueue --id c --fifo o --run-at 2999-01-01T01:00:00+01:00");
    assert!(farm.one("show c")["held_until"].as_str().unwrap().starts_with("2999-01-01T00:00:00"));
}

#[test]
fn the_steps_of_a_workflow_share_a_limit() {
    let farm = Farm::engine("");
    let step = "{run: x, limit: db=1, rate: [api=5/1m], timeout: 1h, backoff: [1s, 2m]}";
    farm.write(
        "w.yaml",
        format!("name: w\nworkflow: [{{parallel: [a, b]}}]\njobs:\n  a: {step}\n  b: {step}\n"),
    );
    farm.run("workflow run w.yaml --no-wait").exits(0);
    let claimed = farm.one("claim --max 9");
    let shown = farm.one(&format!("show {}", claimed["id"]));
    assert_eq!(shown["rates"], json!(["api=5/1m"]));
    assert_eq!(
        (&shown["timeout_ms"], &shown["backoff_ms"]),
        (&json!(3_600_000), &json!([1000, 120_000]))
    );
}
