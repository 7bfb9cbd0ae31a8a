//! The commands with which an operator steers jobs, sets, queues, workers and schedules.

use rustix::process::Signal;

use crate::harness::{Farm, eventually};
use crate::jobs::held;

#[test]
fn priority_force_and_cancel_change_what_is_claimed() {
    let farm = Farm::engine("");
    for flags in ["a", "b", "c", "late --delay 1h --priority -9"] {
        farm.one(&format!("enqueue --id {flags}"));
    }
    farm.one("priority c highest");
    assert_eq!(farm.one("force late")["state"], "pending");
    assert_eq!(farm.one("cancel a")["state"], "cancelled");
    assert_eq!(farm.run("claim --max 9").column("id"), ["late", "c", "b"]);
}

#[test]
fn failed_jobs_are_listed_and_rerun() {
    let farm = Farm::engine("");
    for (id, queue) in [("a", "x"), ("b", "x"), ("c", "y")] {
        farm.one(&format!("enqueue --id {id} --queue {queue}"));
        farm.one(&format!("fail {}", held(&farm.one("claim --ttl 10m"))));
    }
    assert_eq!(farm.run("list --state failed").lines().len(), 3);
    assert_eq!(farm.run("rerun --failed --queue x").exits(0).column("state"), ["pending"; 2]);
    assert_eq!(farm.run("list --state failed").column("id"), ["c"]);
    assert_eq!(farm.one("rerun c")["state"], "pending");
    farm.run("rerun").exits(2);
    farm.run("rerun c --queue y").exits(2);
}

#[test]
fn a_listing_goes_through_every_page() {
    let farm = Farm::engine("");
    farm.feed("enqueue --file -", "{}\n".repeat(2500)).exits(0);
    let ids: std::collections::BTreeSet<_> = farm.run("list").column("id").into_iter().collect();
    assert_eq!(ids.len(), 2500);
    assert_eq!(farm.run("list --max 1200").lines().len(), 1200);
}

#[test]
fn a_set_is_prioritized_sealed_and_cancelled() {
    let farm = Farm::engine("");
    farm.feed("enqueue --file - --set s", "{\"id\":\"a\"}\n{\"id\":\"b\"}").exits(0);
    assert_eq!(farm.one("set priority s low")["queued"], 2);
    assert_eq!(farm.one("show b")["priority"], 1);
    assert_eq!(farm.one("set seal s")["sealed"], true);
    farm.run("enqueue --set s").exits(1).says("sealed");

    let mut watch = farm.spawn("set watch s");
    watch.await_output("pending");
    farm.one("set cancel s");
    assert_eq!(watch.finish().exits(1).lines().pop().unwrap()["cancelled"], 2);
    assert_eq!(farm.one("set show s")["resolved"], true);
    farm.run("set watch nothing").exits(1).says("nothing");
}

#[test]
fn paused_queues_and_quarantined_workers_get_no_claims() {
    let farm = Farm::engine("");
    farm.one("enqueue --id a --queue q");
    assert_eq!(farm.one("pause q")["paused"], true);
    farm.run("claim").exits(3);
    assert!(farm.one("show a")["reason"].as_str().unwrap().contains("paused"));
    assert_eq!(farm.one("resume q")["paused"], false);

    farm.one("heartbeat --worker w --resource gpu=2");
    farm.one("quarantine w");
    let workers = farm.run("workers").lines();
    let worker = workers.iter().find(|worker| worker["worker"] == "w").unwrap();
    assert!(worker["quarantined"] == true && worker["free"]["resource:gpu"] == 2, "{worker}");
    farm.run("claim --worker w").exits(3);
    farm.one("quarantine w --lift");
    assert_eq!(farm.one("claim --worker w")["id"], "a");
}

#[test]
fn offers_name_jobs_that_a_worker_may_claim() {
    let farm = Farm::engine("");
    let offers = farm.spawn("offers --worker w --queue q");
    let offered = eventually("an offer", || {
        farm.one("enqueue --queue q");
        offers.stdout().split_once('\n').map(|(line, _)| line.to_owned())
    });
    let offered: serde_json::Value = serde_json::from_str(&offered).unwrap();
    assert_eq!(farm.one(&format!("claim --id {}", offered["id"]))["id"], offered["id"]);
}

#[test]
fn events_resume_from_a_cursor() {
    let farm = Farm::engine("");
    farm.one("enqueue --id a --queue q");
    farm.one("enqueue --id other --queue r");
    let first = farm.one("events --queue q --after 0 --no-follow");
    assert_eq!((first["id"].as_str(), first["state"].as_str()), (Some("a"), Some("pending")));

    let mut rest = farm.spawn(&format!("events --job a --after {} --max 2", first["cursor"]));
    farm.one(&format!("complete {}", held(&farm.one("claim --queue q --ttl 10m"))));
    assert_eq!(rest.finish().exits(0).column("state"), ["running", "completed"]);
}

#[test]
fn schedules_are_put_listed_and_deleted() {
    let farm = Farm::engine("");
    let ticks = "leap --cron 'H H 29 2 *' --zone Asia/Tokyo";
    let put = farm.one(&format!("schedule put {ticks} --queue q --missed skip"));
    assert_eq!(put["next_tick_at"], farm.one(&format!("schedule preview {ticks} --max 1"))["at"]);
    assert_eq!(farm.one("schedule list"), put);
    assert_eq!(put["missed"], "skip");
    farm.run("schedule put bad --cron '61 * * * *'").exits(1).says("minute");
    farm.one("schedule delete leap");
    assert_eq!(farm.run("schedule list").exits(0).stdout, "");
}

#[test]
fn a_set_watch_has_the_outcome_though_retention_drops_the_set_at_once() {
    let farm = Farm::engine("[engine]\nretention_jobs = 0");
    farm.one("enqueue --id a --set s");
    let mut watch = farm.spawn("set watch s");
    watch.await_output("pending");
    let claimed = farm.one("claim --ttl 10m");
    watch.await_output("running");
    watch.signal(Signal::STOP);
    farm.one(&format!("complete {}", held(&claimed)));
    eventually("the set to go", || farm.run("set show s").status.filter(|&status| status == 1));
    watch.signal(Signal::CONT);
    assert_eq!(watch.finish().exits(0).lines().pop().unwrap()["completed"], 1);
}
