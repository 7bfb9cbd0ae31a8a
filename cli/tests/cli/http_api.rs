//! The JSON API.

use serde_json::{Value, json};

use crate::harness::{Farm, Http, eventually};

fn engine() -> (Farm, Http) {
    let farm = Farm::engine("");
    let http = Http::of(&farm.server);
    (farm, http)
}

#[test]
fn a_job_reads_the_same_as_on_the_command_line() {
    let (farm, http) = engine();
    let job = r#"{"id": "a/b é", "queue": "q", "payload": {"n": 1.0}, "priority": "high"}"#;
    assert_eq!(http.ok("POST jobs", job)["outcome"], "created");
    assert_eq!(http.ok("POST jobs", job)["outcome"], "existing");
    let claimed = &http.ok("POST claims", r#"{"queues": "q"}"#)["jobs"][0];
    assert_eq!(claimed["payload"], r#"{"n": 1.0}"#);

    let (path, lease) = ("jobs/a%2Fb%20%C3%A9", &claimed["lease"]);
    http.ok(&format!("POST {path}/renew"), json!({"lease": lease, "progress": "half"}));
    assert_eq!(http.get(&format!("{path}?wait=1ms"))["progress"], "half");
    http.refuses(&format!("POST {path}/complete"), r#"{"lease": 999999}"#, 410, "lease-lost");
    http.ok(&format!("POST {path}/complete"), json!({"lease": lease, "result_base64": "/w=="}));
    let shown = http.get(&format!("{path}?wait=5m"));
    assert_eq!((&shown["result_base64"], &shown["priority"]), (&json!("/w=="), &json!(-1)));
    assert_eq!(shown, farm.one("show 'a/b é'"));

    http.ok("POST jobs", r#"{"id": ".."}"#);
    assert_eq!(http.ok("POST jobs/-/cancel?name=..", "")["id"], "..");
}

#[test]
fn bad_requests_name_their_cause_and_change_nothing() {
    let (farm, http) = engine();
    for (line, body, status, cause) in [
        ("POST jobs", "", 400, "empty"),
        ("POST jobs", "[]", 400, "JSON object"),
        ("POST jobs", "{} {}", 400, "trailing"),
        ("POST jobs", r#"{"qeue": "q"}"#, 400, "qeue"),
        ("POST batches", r#"{"jobs": [{}, {"delay": "soon"}]}"#, 400, "jobs[1]: `delay`"),
        ("POST batches", r#"{"jobs": [{}, []]}"#, 400, "jobs[1]"),
        ("POST claims", r#"{"wait": "1h"}"#, 400, "at most 5m"),
        ("POST jobs/a/complete", "{}", 400, "lease"),
        ("PUT schedules/s", r#"{"cron": "61 * * * *", "jobs": [{}]}"#, 400, "61"),
        ("GET jobs?state=stuck", "", 400, "pending"),
        ("GET jobs?max=0", "", 400, "1000"),
        ("GET queues?offset=x", "", 400, "offset"),
        ("GET jobs/%FF", "", 400, "UTF-8"),
        ("GET jobs/a", "", 404, "not-found"),
        ("GET nothing", "", 404, "no such path"),
        ("GET /assets/../Cargo.toml", "", 404, "no such file"),
        ("GET jobs/a/cancel", "", 405, "GET"),
        ("GET builds", "", 501, "gateway"),
    ] {
        http.refuses(line, body, status, cause);
    }
    http.with("Content-Length", "40000000").refuses("POST batches", "", 413, "32 MiB");
    assert_eq!(http.with("Content-Length", "40000000").send("GET /healthz", "").status, 200);
    assert!(farm.run("list").exits(0).lines().is_empty());
}

#[test]
fn every_route_refuses_a_parameter_or_field_that_it_would_ignore() {
    let farm = Farm::up("", 1);
    let http = Http::of(&farm.server);
    http.ok("POST jobs", r#"{"id": "x", "set": "x", "queue": "x"}"#);
    let (api, mut routes) = (http.get("openapi.json"), 0);
    for (path, item) in api["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap() {
            let Some(role) = operation["x-role"].as_str() else { continue };
            let line = format!("{} {}", method.to_uppercase(), path.replace("{name}", "x"));
            for (query, key) in [("stray=1", "`stray`"), ("stray", "`stray`"), ("name=y", "`name`")]
            {
                http.refuses(&format!("{line}?{query}"), "", 400, key);
            }
            if role != "none" {
                http.refuses(&line, r#"{"stray": true}"#, 400, "stray");
            }
            routes += 1;
        }
    }
    assert!(routes > 40);
    http.refuses("POST jobs/x/cancel", r#"{"dry_run": true}"#, 400, "dry_run");
    http.refuses("POST jobs/x/rerun", r#"{"payload": "new"}"#, 400, "payload");
    http.refuses("POST migrate?dry_run=true", "", 400, "dry_run");
    assert_eq!(http.get("jobs/x?wait=")["state"], "pending");
    assert_eq!(http.get("jobs?queue=x&state=&max=")["jobs"][0]["id"], "x");

    for body in ["", "{}", " { }\n", "null"] {
        assert_eq!(http.ok("POST jobs/x/cancel", body)["state"], "cancelled");
        assert_eq!(http.ok("POST jobs/x/rerun", body)["state"], "pending");
    }
    assert_eq!(http.send("GET /?from=chat", "").status, 200);
}

#[test]
fn a_schedule_is_stored_as_a_plain_pattern_and_warns_of_a_doubtful_one() {
    let (mut farm, http) = engine();
    let put = |cron| http.ok("PUT schedules/s", json!({"cron": cron, "jobs": [{}]}));
    assert!(put("0 4 */2 * TUE")["warnings"][0].as_str().unwrap().contains("TUE&"));
    assert_eq!(put("0 4 */2 * TUE& Europe/Lisbon").get("warnings"), None);
    farm.restart();
    let stored = farm.one("schedule list");
    assert_eq!([&stored["cron"], &stored["zone"]], ["0 4 */2 * +TUE", "Europe/Lisbon"]);
    assert!(stored["next_tick_at"].is_string());

    for command in ["put", "preview"] {
        farm.run(&format!("schedule {command} s --cron '0 4 */2 * TUE'")).exits(0).says("TUE&");
    }
    let tick = farm.one("schedule preview s --cron '@midnight Asia/Tokyo' --max 1");
    assert!(tick["at"].as_str().unwrap().contains("T15:00:00"), "{tick}");
}

#[test]
fn a_claim_whose_caller_hangs_up_takes_no_job() {
    let (_farm, http) = engine();
    let waiting_claims = |count: u64| {
        let workers = http.get("workers");
        (workers["workers"][0]["waiting_claims"] == count).then_some(())
    };
    let claim = http.begin("POST claims", r#"{"wait": "5m"}"#);
    eventually("the claim", || waiting_claims(1));
    drop(claim);
    eventually("its withdrawal", || waiting_claims(0));
    assert_eq!(http.ok("POST jobs", "{}")["state"], "pending");
}

#[test]
fn many_jobs_and_queues_come_in_bounded_pages() {
    let (_farm, http) = engine();
    let job = |n: usize| json!({"id": format!("j{n}"), "queue": format!("q{}", n % 1500)});
    http.ok("POST batches", json!({"jobs": (0..40_000).map(job).collect::<Value>()}));

    let found = http.get("jobs?search=j39999&state=");
    assert_eq!((&found["jobs"][0]["id"], &found["next"]), (&json!("j39999"), &Value::Null));
    let first = http.get("jobs?queue=q7&max=20");
    let second = http.get(&format!("jobs?queue=q7&max=20&cursor={}", first["next"]));
    assert_eq!([first, second].map(|page| page["jobs"].as_array().unwrap().len()), [20, 7]);

    let queues = http.get("queues?offset=1490");
    assert_eq!(queues["queues"].as_array().unwrap().len(), 10);
    assert_eq!((&queues["matching"], &queues["total"]["pending"]), (&json!(1500), &json!(40_000)));
    http.ok("POST queues/q7/pause", "");
    assert_eq!(http.get("queues/q7")["paused"], true);

    let metrics = http.send("GET /metrics", "").body;
    let backlogs = metrics.lines().filter(|line| line.starts_with("headrace_queue_backlog_jobs"));
    let backlogs: Vec<u64> =
        backlogs.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect();
    assert_eq!((backlogs.len(), backlogs.iter().sum::<u64>()), (501, 40_000 - 27));
    eventually("the history", || {
        let past = http.get("history");
        (past["points"].as_array()?.last()?["pending"] == 40_000).then_some(())
    });
}

#[test]
fn a_set_is_listed_and_has_a_graph() {
    let (_farm, http) = engine();
    let jobs = [("a", json!([])), ("b", json!("a")), ("c", json!("a")), ("d", json!(["c", "b"]))];
    let jobs = jobs.map(|(id, after)| json!({"id": id, "after": after, "set": "s"}));
    http.ok("POST batches", json!({"jobs": jobs}));
    assert_eq!(http.get("sets")["sets"][0]["queued"], 4);
    let graph = http.get("sets/s/graph");
    assert_eq!(graph["dependency_lists"], json!([[], [0], [1, 2]]));
    assert_eq!(graph["jobs"][2]["dependency_list"], 1);
}

#[test]
fn other_sites_and_rebound_names_are_refused() {
    let mut farm = Farm::engine("");
    let http = Http::of(&farm.server);
    for (name, value, cause) in [
        ("Origin", "https://elsewhere.test", "other sites"),
        ("Origin", "null", "other sites"),
        ("Origin", "http://127.0.0.1:1", "other sites"),
        ("Sec-Fetch-Site", "same-site", "other sites"),
        ("Host", "rebound.test:7421", "--http-host"),
        ("Host", "127.0.0.1.rebound.test", "--http-host"),
    ] {
        http.with(name, value).refuses("POST jobs", "{}", 403, cause);
        http.with(name, value).refuses("GET /metrics", "", 403, cause);
        assert_eq!(http.with(name, value).send("GET /healthz", "").status, 200);
    }
    assert_eq!(http.get("queues")["matching"], 0);
    for host in ["LocalHost:80", "[::1]:7421", "[::1]"] {
        http.with("Host", host).with("Origin", &format!("http://{host}")).ok("POST jobs", "{}");
    }
    assert!(http.send("GET /", "").head.contains("default-src 'none'"));

    farm.server.kill();
    let line = "engine --listen 127.0.0.1:0 --http 127.0.0.1:0 --http-host farm.test";
    let named = crate::harness::Process::server(&mut farm.command(line));
    Http::of(&named).with("Host", "farm.test:7421").get("queues");
}
