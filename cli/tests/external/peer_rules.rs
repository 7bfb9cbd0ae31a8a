//! The expected values of Buildfarm's, GitLab's and Screwdriver's own tests of their rules.

use std::collections::BTreeMap;
use std::fs;

use headrace_engine::calendar::{Calendar, Cron};
use headrace_engine::policy::{Policy, properties_from_table};
use headrace_wire::{Properties, Windows};
use serde_json::{Value, json};

use crate::harness::shared;

/// One part of the peers' test data.
pub(crate) fn peer_data(name: &str) -> Value {
    let all = fs::read_to_string(shared("cases/peer-tests.json")).unwrap();
    serde_json::from_str::<Value>(&all).unwrap()[name].take()
}

pub(crate) fn items(list: &Value) -> &[Value] {
    list.as_array().filter(|items| !items.is_empty()).expect("a list of cases")
}

pub(crate) fn pairs(object: &Value) -> Properties {
    properties_from_table(object).unwrap()
}

fn policy(config: Value) -> Result<Policy, String> {
    let config = serde_json::from_value(config).map_err(|error| error.to_string())?;
    Policy::new(config).map_err(|error| error.to_string())
}

fn queue_of(policy: &Policy, attrs: &Properties) -> String {
    policy.route("", &Properties::default(), attrs).unwrap().into()
}

fn unix_ms(time: &Value) -> u64 {
    let time = humantime::parse_rfc3339_weak(time.as_str().unwrap()).unwrap();
    time.duration_since(std::time::UNIX_EPOCH).unwrap().as_millis() as u64
}

#[test]
fn buildfarm_queue_eligibility() {
    for case in items(&peer_data("buildfarm_queue_eligibility")) {
        let queue = json!({
            "name": case["queue_name"],
            "properties": case["provisions"],
            "allow_unmatched": case["allow_unmatched"],
        });
        let policy = policy(json!({"queue": [queue]})).unwrap();
        let chosen = policy.explain("", &pairs(&case["properties"]), &Properties::default()).queue;
        let expected = case["queue_name"].as_str().filter(|_| case["eligible"] == true);
        assert_eq!(chosen.as_deref().ok(), expected, "{case}");
    }
}

#[test]
fn gitlab_queries_as_routes_and_as_selectors() {
    let data = peer_data("gitlab_query");
    for case in items(&data["cases"]) {
        let routed = policy(json!({"route": [{"match": case["query"], "queue": "hit"}]}));
        let selector = Policy::default().selector(case["query"].as_str().unwrap());
        if case["error"] == true {
            let unknown = routed.unwrap_err().contains("unknown attribute");
            assert_eq!(unknown, case["error_kind"] == "unknown_attribute", "{case}");
            assert!(selector.is_err(), "{case}");
            continue;
        }
        let (routed, selector) = (routed.unwrap(), selector.unwrap());
        for worker in items(&data["workers"]) {
            let expected = items(&case["matches"]).contains(&worker["worker_name"]);
            let seen = Policy::default().selectable("any", &pairs(worker));
            assert_eq!(queue_of(&routed, &pairs(worker)) == "hit", expected, "{case} {worker}");
            assert_eq!(selector.matches(&seen), expected, "{case} {worker}");
        }
    }
}

#[test]
fn gitlab_routing() {
    let route = |rule: &Value| match rule.as_array().map(Vec::as_slice) {
        Some([query, Value::Null]) => json!({"match": query}),
        Some([query, queue]) => json!({"match": query, "queue": queue}),
        // A rule of another shape has no such table; the nearest one has a key too many.
        _ => json!({"match": "*", "rule": rule}),
    };
    for case in items(&peer_data("gitlab_routing")) {
        let routes =
            case["rules"].as_array().map(|rules| rules.iter().map(route).collect::<Value>());
        let queue =
            policy(json!({"route": routes})).map(|it| queue_of(&it, &pairs(&case["worker"])));
        assert_eq!(queue.as_deref().ok(), case["queue"].as_str(), "{case}");
    }
}

#[test]
fn gitlab_generated_names() {
    for case in items(&peer_data("gitlab_queue_name")) {
        let attrs =
            json!({"worker_name": case["worker_name"], "queue_namespace": case["namespace"]});
        assert_eq!(queue_of(&Policy::default(), &pairs(&attrs)), case["queue"], "{case}");
    }
}

#[test]
fn the_rules_of_gitlabs_manual_route_all_of_its_workers() {
    let manual = fs::read_to_string(shared("seeds/gitlab-routing-rules.md")).unwrap();
    let example = manual.lines().take_while(|line| *line != "]");
    let routes = example.filter(|line| line.starts_with("['")).map(|line| {
        let quoted: Vec<_> = line.split('\'').collect();
        json!({"match": quoted[1], "queue": quoted.get(3).unwrap_or(&"")})
    });
    let routes: Vec<_> = routes.collect();
    assert_eq!(routes.len(), 6);
    let policy = policy(json!({"route": routes})).unwrap();
    assert!(policy.warnings().is_empty());

    let listed = fs::read_to_string(shared("cases/gitlab-workers.yml")).unwrap();
    let workers: Vec<Value> = serde_saphyr::from_str(&listed).unwrap();
    assert_eq!(workers.len(), 349);
    let mut counts = BTreeMap::<_, u32>::new();
    for worker in &workers {
        let symbols = pairs(worker);
        let plain = symbols.iter().map(|(key, value)| (&key[1..], value.trim_start_matches(':')));
        let attrs: Properties = plain.collect();
        let expected = by_the_manual(&attrs);
        assert_eq!(queue_of(&policy, &attrs), expected.or(attrs.get("name")).unwrap(), "{attrs}");
        *counts.entry(expected.unwrap_or("own")).or_default() += 1;
    }
    let used: Vec<_> = counts.into_keys().collect();
    assert_eq!(used, ["default", "high-urgency", "network-intensive", "own", "throttled"]);
}

/// The manual's rules as plain code. `None` is the worker's own queue.
fn by_the_manual(worker: &Properties) -> Option<&'static str> {
    let is = |key, value| worker.contains(key, value);
    let category = worker.get("feature_category").unwrap();
    if is("tags", "needs_own_queue") {
        None
    } else if !is("resource_boundary", "cpu") && is("urgency", "high") {
        Some("high-urgency")
    } else if matches!(category, "database" | "gitaly" | "global_search")
        && is("urgency", "throttled")
    {
        Some("throttled")
    } else if is("has_external_dependencies", "true")
        || category == "hooks"
        || is("tags", "network")
    {
        Some("network-intensive")
    } else {
        (category != "import").then_some("default")
    }
}

#[test]
fn screwdriver_freeze_windows() {
    for case in items(&peer_data("screwdriver_freeze")) {
        let freeze: Vec<String> = serde_json::from_value(case["windows"].clone()).unwrap();
        let calendar = Calendar::parse(&Windows::default().freeze(freeze)).unwrap();
        let now = unix_ms(&case["now"]);
        let open = if calendar.is_open(now) { now } else { calendar.next_change(now) };
        assert_eq!(open, unix_ms(&case["first_unfrozen"]), "{case}");
    }
}

/// Screwdriver also turns a `*` minute into `H`, starts `H/n` anywhere in the field, and skips a
/// tick under five minutes away. Here fields mean what they say, so those are not compared.
#[test]
fn screwdriver_cron() {
    const DAY_MINUTES: u64 = 24 * 60;
    let data = peer_data("screwdriver_cron");
    let parse = |case: &Value| {
        Cron::parse(case["cron"].as_str().unwrap(), "", data["job_id"].as_str().unwrap())
    };
    for case in items(&data["transform"]) {
        let Some(result) = case["result"].as_str() else {
            assert!(parse(case).is_err(), "{case}");
            continue;
        };
        let cron = parse(case).unwrap();
        let ticks = std::iter::successors(cron.next_after(DAY_MINUTES * 60_000 - 1), |&ms| {
            cron.next_after(ms)
        });
        let day: Vec<_> =
            ticks.map(|ms| ms / 60_000 - DAY_MINUTES).take_while(|&at| at < DAY_MINUTES).collect();
        let fields = case["cron"].as_str().unwrap().split(' ').zip(result.split(' '));
        for ((field, expected), (unit, size)) in fields.zip([(1, 60), (60, 24)]) {
            let mut values: Vec<_> = day.iter().map(|at| at / unit % size).collect();
            values.sort_unstable();
            values.dedup();
            let (first, step) = match field {
                "*" => (0, 1),
                _ => {
                    let numbers = expected.split(['{', '-', '}', '/']).flat_map(str::parse::<u64>);
                    let numbers: Vec<_> = numbers.collect();
                    assert!((numbers[0]..=numbers[1]).contains(&values[0]), "{case}");
                    (values[0], *numbers.get(2).unwrap_or(&size))
                }
            };
            assert_eq!(values, (first..size).step_by(step as usize).collect::<Vec<_>>(), "{case}");
        }
    }
    for case in items(&data["next"]) {
        let (cron, now) = (parse(case).unwrap(), unix_ms(&case["now"]));
        let next = cron.next_after(now).unwrap();
        let past_margin = if next - now < 5 * 60_000 { cron.next_after(next) } else { Some(next) };
        assert_eq!(past_margin, Some(unix_ms(&case["next"])), "{case}");
    }
}
