//! The HTTP routes with their roles, the keys that they take, their replies, and the metrics.

use std::path::Path;

use serde_json::{Value, json};

use super::accepted::{UNKNOWN, expected};
use super::{CONFIG, FULL_JOB, Names, grpc};
use crate::harness::{Farm, Http, build, eventually};

/// A server whose replies are noted.
struct Observed {
    http: Http,
    names: Names,
}

impl Observed {
    /// Sends `METHOD PATH`, in which `{x}` is the name `x`, and returns the reply.
    fn send(&mut self, line: &str, body: impl ToString) -> Value {
        let answer = self.http.send(&line.replace(['{', '}'], ""), &body.to_string());
        let reply = serde_json::from_str(&answer.body).unwrap_or_default();
        let source = format!("{} {}", route(line), answer.status);
        self.names.add_json(&source, &reply);
        reply
    }

    /// Each line is `METHOD PATH`, and then a body if the request has one.
    fn send_all(&mut self, lines: &[&str]) {
        for line in lines {
            let end = line.find(" {\"").unwrap_or(line.len());
            self.send(&line[..end], &line[end..]);
        }
    }

    fn lease(&mut self, id: &str) -> Value {
        let claim = json!({"id": id, "worker": "w", "ttl": "1h", "allow_unmatched": true});
        self.send("POST claims", claim)["jobs"][0]["lease"].take()
    }
}

/// The line as the API's description has it.
fn route(line: &str) -> String {
    let (method, path) = line.split('?').next().unwrap().split_once(' ').unwrap();
    let path = match (path.split_once('{'), path.split_once('}')) {
        (Some((before, _)), Some((_, after))) => format!("{before}{{name}}{after}"),
        _ => path.into(),
    };
    format!("http {method} {}{path}", if path.starts_with('/') { "" } else { "/api/v1/" })
}

pub(super) fn collect(binary: &Path) -> Names {
    let farm = Farm::start(binary, "up --grpc 127.0.0.1:0 --slots 1", CONFIG);
    let mut it = Observed { http: Http::of(&farm.server), names: Names::default() };
    jobs(&mut it);
    builds(&mut it, &farm);
    fleet(&mut it);
    it.send("POST jobs", r#"{"attrs": {"team": "post"}}"#);
    farm.write("headrace.toml", CONFIG.replace("mail", "post"));
    it.send_all(&["POST reload", r#"POST migrate {"dry_run": false}"#]);
    rates(&mut it);
    add_metrics(&mut it.names, &it.http);
    described_routes(&mut it);
    [it.names, grpc::collect(&farm.server.address("grpc"))].into_iter().collect()
}

fn jobs(it: &mut Observed) {
    it.send_all(&[
        r#"POST jobs {"id": "first", "queue": "mail", "payload_base64": "/w==", "set": "s",
            "size_key": "size", "attrs": {"team": "a"}, "properties": {"os": "linux"}}"#,
        r#"POST batches {"jobs": [{"id": "second", "queue": "mail", "payload": {"any": 1}}]}"#,
        r#"POST jobs {"id": "first", "payload": "other"}"#,
        r#"POST jobs {"delay": "soon"}"#,
        "GET jobs/{absent}",
    ]);
    it.send("POST jobs", FULL_JOB);
    let lease = it.lease("first");
    it.send("POST jobs/{first}/renew", json!({"lease": lease, "ttl": "1h", "progress": "half"}));
    it.send("GET jobs/{first}", "");
    it.send("POST jobs/{first}/release", json!({"lease": lease, "shutdown": false}));
    it.send("POST jobs/{first}/complete", json!({"lease": lease}));
    let lease = it.lease("first");
    let done = json!({"lease": lease, "result_base64": "/w==", "used_memory": 9, "used_cpu": 9});
    it.send("POST jobs/{first}/complete", done);
    let lease = it.lease("second");
    let failed = json!({"lease": lease, "retry": false, "reason": "broken", "result": "log"});
    it.send("POST jobs/{second}/fail", failed);
    it.send_all(&[
        r#"POST jobs {"id": "sized", "queue": "later", "size_key": "size"}"#,
        "GET jobs/{first}?wait=1s",
        "GET jobs/{full}",
        "GET jobs/{sized}",
        "GET jobs",
        "GET jobs?max=1",
        "GET events?after=0",
        "POST jobs/{second}/rerun",
        r#"POST jobs/{second}/priority {"priority": "low"}"#,
        "POST jobs/{second}/cancel",
        "POST jobs/{full}/force",
        "GET sets",
        "GET sets/{s}",
        "GET sets/{s}/graph",
        r#"POST sets/{s}/priority {"priority": 2}"#,
        "POST sets/{s}/seal",
        "POST sets/{s}/cancel",
    ]);
}

fn builds(it: &mut Observed, farm: &Farm) {
    let grpc = farm.server.address("grpc");
    build(&grpc, "build", "//:bad", "exit 1");
    let made = farm.run(&format!("run --grpc {grpc} --output made -- touch made")).lines().pop();
    let operation = made.unwrap_or_default()["operation"].take();
    let id = operation.as_str().and_then(|name| name.rsplit('/').next()).unwrap_or("unknown");
    it.send_all(&[&format!("GET jobs/{{{id}}}/action"), "GET builds", "GET builds/{build}"]);
}

fn fleet(it: &mut Observed) {
    it.send_all(&[
        r#"POST heartbeats {"worker": "big", "queues": ["mail"], "selector": "team=a", "kind": "k",
            "properties": {"cores": 2, "max-mem": 1000000}, "resources": {"licence": 1}}"#,
        "GET workers?search=big",
        "GET workers/{big}",
        "PUT workers/{big}/quarantine",
        "DELETE workers/{big}/quarantine",
        r#"PUT schedules/{yearly} {"cron": "0 0 1 1 *", "zone": "UTC", "missed": "all",
            "jobs": [{"queue": "later"}]}"#,
        "GET schedules",
        "DELETE schedules/{yearly}",
        "GET whoami",
        "GET /healthz",
        "GET /readyz",
        "GET /metrics",
        "GET /",
    ]);
}

/// Rates have values only once the server has taken two readings with claims between them.
fn rates(it: &mut Observed) {
    eventually("a queue's `rates.mean_wait_ms`", || {
        it.http.ok("POST jobs", r#"{"queue": "busy"}"#);
        it.http.ok("POST claims", r#"{"queues": "busy", "ttl": "1h"}"#);
        let has_rates = |queue: Value| !queue["rates"]["mean_wait_ms"].is_null();
        has_rates(it.http.get("queues/busy")).then_some(())?;
        it.send_all(&["GET queues", "GET history?span=10m"]);
        it.send_all(&["POST queues/{busy}/pause", "POST queues/{busy}/resume"]);
        has_rates(it.send("GET queues/{busy}", "")).then_some(())
    });
}

/// Notes each route's role, and asks it for its keys. A route that reads no keys is carried out,
/// so this comes last.
fn described_routes(it: &mut Observed) {
    let description = it.http.get("openapi.json");
    for (path, operations) in description["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let Some(role) = operation["x-role"].as_str() else { continue };
            let line = format!("{} {path}", method.to_uppercase());
            it.names.add(route(&line), [format!("role={role}")]);
            let request = line.replace("{name}", "first");
            let (place, answer) = match &**method {
                "get" => ("query", it.http.send(&format!("{request}?{UNKNOWN}=1"), "")),
                _ => ("body", it.http.send(&request, &json!({UNKNOWN: 1}).to_string())),
            };
            for key in expected(&answer.body) {
                it.names.add(format!("{} {place} {key}", route(&line)), None::<&str>);
            }
        }
    }
}

pub(super) fn add_cluster(names: &mut Names, member: &Http) {
    names.add_json("http GET /api/v1/cluster 200", &member.get("cluster"));
    add_metrics(names, member);
}

fn add_metrics(names: &mut Names, http: &Http) {
    for line in http.send("GET /metrics", "").body.lines() {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|it| it.split_once(' ')) {
            names.add(format!("metric {name}"), [kind]);
        } else if !line.starts_with('#')
            && let Some((name, labels)) = line.split_once('{')
        {
            let labels = labels.split_once("\"}").unwrap().0.split("\",");
            let labels = labels.map(|label| match label.split_once("=\"").unwrap() {
                (label @ ("queue" | "version"), _) => format!("{label}=*"),
                (label, value) => format!("{label}={value}"),
            });
            names.add(format!("metric {name}"), labels);
        }
    }
}
