//! Rules in the config file, at work in a live engine.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::Farm;

const RULES: &str = r#"
[[route]]
match = "urgency=high&resource_boundary!=cpu"
queue = "high-urgency"

[[queue]]
name = "gpu"
properties = { gpu = "1", os = ["linux"], min-cores = "*" }

[[queue]]
name = "cpu"
allow_unmatched = false
max_depth = 1
"#;

#[test]
fn explain_agrees_with_the_engine() {
    let farm = Farm::engine(RULES);
    for (flags, queue) in [
        ("--attr urgency=high", "high-urgency"),
        ("--attr urgency=high --attr resource_boundary=cpu", "cpu"),
        ("--property gpu=1 --property os=linux", "gpu"),
        ("--attr worker_name=PagesWorker", "pages"),
    ] {
        assert_eq!(farm.one(&format!("explain --config headrace.toml {flags}"))["queue"], queue);
        assert_eq!(farm.one(&format!("enqueue {flags}"))["queue"], queue);
    }
    for command in ["explain --config headrace.toml", "enqueue"] {
        let refused = farm.run(&format!("{command} --property gpu=1")).exits(1);
        assert_eq!(refused.says("`gpu` requires os=linux").says("`cpu` does not list").stdout, "");
    }
    farm.run("enqueue").exits(1).says("cpu");
}

#[test]
fn a_selector_picks_jobs_by_their_attributes() {
    let farm = Farm::engine("");
    farm.one("enqueue --id slow --attr urgency=low");
    farm.one("enqueue --id quick --attr urgency=high --attr tags=a --attr tags=b");
    assert_eq!(farm.one("claim --max 9 --selector 'urgency=high&tags=b'")["id"], "quick");
    farm.run("claim --selector 'urgency=high&'").exits(1).says("column 14");
}

#[test]
fn rules_reload_and_queued_jobs_migrate() {
    let mut farm = Farm::engine("");
    farm.feed("enqueue --file - --attr urgency=high", "{\"id\":\"a\"}\n{\"id\":\"b\"}").exits(0);
    farm.write("headrace.toml", RULES);
    assert_eq!(farm.one("reload")["warnings"], json!([]));

    farm.write("headrace.toml", "[[route]]\nmatch = \"urgncy=high\"");
    farm.run("reload").exits(1).says("headrace.toml:2");
    let moves = json!({"from": "default", "to": "high-urgency", "jobs": 2});
    assert_eq!(farm.one("migrate --dry-run"), moves);
    assert_eq!(farm.one("show a")["queue"], "default");
    assert_eq!(farm.one("migrate"), moves);
    assert_eq!(farm.run("claim --queue high-urgency --max 9").column("id"), ["a", "b"]);

    farm.write("headrace.toml", "[[route]]\nmatch = \"*\"\nqueue = \"all\"");
    farm.server.signal(Signal::HUP);
    farm.server.await_output("reloaded on SIGHUP");
    assert_eq!(farm.one("enqueue")["queue"], "all");
}
