//! The HTTP listener as real programs see it: Chromium, curl, Python and promtool.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Farm, Http, Secured, build, in_repository, run};

/// A farm that has run two builds, and its URL.
fn farm_with_builds() -> (Farm, String) {
    let farm = Farm::up("", 2);
    let grpc = farm.server.address("grpc");
    for invocation in ["first-build", "second-build"] {
        for name in ["core", "net", "cli"] {
            build(&grpc, invocation, &format!("//{name}:lib"), &format!("echo compiled {name}"));
        }
        build(&grpc, invocation, "//net:test", "echo '<b>expected 2, got 3</b>' >&2; exit 1");
    }
    let url = format!("http://{}", farm.server.address("http"));
    (farm, url)
}

fn example(page: &str, language: &str) -> String {
    let page = fs::read_to_string(in_repository(page)).unwrap();
    page.split(&format!("```{language}\n")).nth(1).unwrap().split("```").next().unwrap().into()
}

/// Each wait in a script has a bound, though together they may outlast the harness's.
fn browse(script: &str, url: &str) -> Command {
    let mut node = Command::new("node");
    node.arg(script).current_dir(in_repository("http/web/tests")).env("FARM_URL", url);
    node.env("SCREENSHOTS", concat!(env!("CARGO_TARGET_TMPDIR"), "/screenshots"));
    node
}

#[test]
fn the_dashboard_works_in_chromium() {
    let (_farm, url) = farm_with_builds();
    assert!(browse("dashboard.js", &url).status().expect("node").success());
}

#[test]
fn the_dashboard_asks_for_a_token_and_honours_roles_over_tls() {
    let files = Secured::new(&["read-only", "producer", "admin"], "");
    let engine = files.server("engine");
    let url = format!("https://{}", engine.address("http"));
    assert!(engine.stdout().contains(&url), "{}", engine.stdout());
    let mut node = browse("roles.js", &url);
    assert!(
        node.env("NODE_EXTRA_CA_CERTS", files.path("ca.pem")).status().expect("node").success()
    );
}

#[test]
fn every_operation_answers_as_the_description_says() {
    let (_farm, url) = farm_with_builds();
    let script = in_repository("cli/tests/external/openapi_check.py");
    run(Command::new("python3").arg(script).arg(url).env("no_proxy", "*"), "").exits(0);
}

#[test]
fn the_manuals_curl_and_python_examples_run() {
    let farm = Farm::engine("");
    let http = Http::of(&farm.server);
    let run_example = |language, program: &str, flag| {
        let text =
            example("docs/reference/http.md", language).replace("127.0.0.1:7421", &http.address);
        run(Command::new(program).arg(flag).env("no_proxy", "*"), text).exits(0)
    };
    assert!(run_example("sh", "sh", "-e").stdout.ends_with("\ncompleted\n"));
    run_example("python", "python3", "-");
    let jobs = http.get("jobs?queue=squares&state=completed");
    let result = |job: &Value| {
        let job = http.get(&format!("jobs/{}", job["id"].as_str().unwrap()));
        job["result"].as_str().unwrap().parse::<u64>().unwrap()
    };
    assert_eq!(jobs["jobs"].as_array().unwrap().iter().map(result).sum::<u64>(), 30);
}

fn promtool(line: &str, input: impl AsRef<[u8]>) {
    let mut promtool = Command::new("promtool");
    promtool.args(line.split(' ')).current_dir(in_repository("deploy/monitoring"));
    run(&mut promtool, input).exits(0);
}

#[test]
fn promtool_accepts_the_metrics_the_alerts_and_every_query() {
    let farm = Farm::up("", 1);
    let http = Http::of(&farm.server);
    http.ok("POST jobs", json!({"queue": "a \"quoted\" \\ é"}));
    let metrics = http.send("GET /metrics", "").body;
    promtool("check metrics", &metrics);
    promtool("test rules alerts.test.yml", "");
    promtool("check config /dev/stdin", example("docs/reference/monitoring.md", "yaml"));

    let read = |path| fs::read_to_string(in_repository(path)).unwrap();
    let grafana: Value = serde_json::from_str(&read("deploy/monitoring/grafana.json")).unwrap();
    let targets = grafana["panels"].as_array().unwrap().iter().map(|panel| &panel["targets"]);
    let rules: Value = (targets.flat_map(|targets| targets.as_array().unwrap()))
        .map(|target| target["expr"].as_str().unwrap().replace("$__rate_interval", "1m"))
        .chain([example("docs/reference/monitoring.md", "promql")])
        .zip(0..)
        .map(|(query, number)| json!({"record": format!("query:{number}"), "expr": query}))
        .collect();
    let rules = json!({"groups": [{"name": "queries", "rules": rules}]}).to_string();
    promtool("check rules /dev/stdin", &rules);

    let names = |text: &str| -> BTreeSet<String> {
        let words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
        words.filter_map(|word| word.strip_prefix("headrace_")).map(String::from).collect()
    };
    let (served, used) = (names(&metrics), names(&(rules + &read("deploy/monitoring/alerts.yml"))));
    assert!(used.len() > 20 && used.is_subset(&served), "{:?}", used.difference(&served));
    let manual = read("docs/reference/monitoring.md");
    served.iter().for_each(|name| assert!(manual.contains(&format!("`{name}`")), "{name}"));
}
