use headrace_wire::Properties;
use serde_json::{Value, json};

use super::{Policy, PolicyError, Verdict};

fn checked(config: Value) -> Result<Policy, PolicyError> {
    Policy::new(serde_json::from_value(config).unwrap())
}

fn pairs(text: &str) -> Properties {
    text.split_whitespace().map(|pair| pair.split_once('=').unwrap()).collect()
}

fn route(policy: &Policy, properties: &str, attrs: &str) -> String {
    let (properties, attrs) = (pairs(properties), pairs(attrs));
    let queue = policy.route("", &properties, &attrs).map(String::from);
    assert_eq!(queue, policy.explain("", &properties, &attrs).queue);
    queue.unwrap_or_else(|refusal| refusal.to_string())
}

fn farm() -> Policy {
    checked(json!({
        "route": [
            {"match": "tags=own"},
            {"match": "urgency=high & resource_boundary!=cpu | name=urgent_mail", "queue": "fast"},
        ],
        "queue": [
            {"name": "gpu", "properties": {"gpu": 1, "os": ["linux"]}, "max_depth": 5,
             "attrs": {"tags": "scarce"}},
            {"name": "cpu", "allow_unmatched": false, "properties": {"min-cores": "*"}},
        ],
    }))
    .unwrap()
}

#[test]
fn queries_match_sets_of_values() {
    for (query, attrs, expected) in [
        (" * ", "", true),
        ("tags=a,b", "tags=b tags=c", true),
        ("tags!=a,b", "tags=b tags=c", false),
        ("tags!=a", "", true),
        ("urgency=high", "urgency=high-x", false),
        ("urgency=low&tags=a|tags=b", "tags=b", true),
        ("tags=b|tags=a&urgency=low", "tags=a", false),
        (" tool = bazel/7.1 , x & tags != a ", "tool=bazel/7.1", true),
        ("has_external_dependencies=false", "", true),
        ("has_external_dependencies=no", "has_external_dependencies=", true),
        ("has_external_dependencies=true", "has_external_dependencies=True", false),
        ("name=svn", "worker_name=SVNWorker", true),
        ("name=svn", "worker_name=SVNWorker name=other", false),
    ] {
        let parsed = Policy::default().selector(query).unwrap();
        assert_eq!(parsed.matches(&pairs(attrs)), expected, "{query} on {attrs}");
        assert_eq!(Policy::default().selector(&parsed.to_string()).unwrap(), parsed);
    }
}

#[test]
fn a_query_error_points_at_its_column() {
    for (query, column, cause) in [
        ("", 1, "expected an attribute"),
        ("|tags=a", 1, "expected an attribute"),
        ("tags=a|", 8, "expected an attribute"),
        ("tags=a|*", 8, "whole query"),
        ("tags", 5, "`=` or `!=`"),
        ("tags=a,", 8, "expected a value"),
        ("tags=\"a\"", 6, "not quoted"),
        ("tags=é b", 8, "found `b`"),
        ("tags=a& urgncy=high", 9, "did you mean `urgency`?"),
        ("team=a", 1, "add it to `attributes`"),
        ("target=//a:b", 1, "cannot use `target`"),
    ] {
        let error = Policy::default().selector(query).unwrap_err();
        assert_eq!(error.column, column, "{query}");
        assert!(error.cause.contains(cause), "{query}: {error}");
    }
}

#[test]
fn rules_apply_in_order() {
    let farm = farm();
    for (properties, attrs, expected) in [
        ("choose-queue=gpu", "urgency=high", "gpu"),
        ("choose-queue=fast", "", "fast"),
        ("gpu=1 os=linux", "urgency=high", "fast"),
        ("", "worker_name=UrgentMailWorker", "fast"),
        ("", "tags=own urgency=high name=mine", "mine"),
        ("", "tags=own urgency=high", "cpu"),
        ("", "worker_name=Gitlab::A2b::HTTPSendWorker queue_namespace=n", "n:a2b_http_send"),
        ("gpu=1 os=linux other=x", "", "gpu"),
        ("min-cores=4", "", "cpu"),
    ] {
        assert_eq!(route(&farm, properties, attrs), expected, "{properties} / {attrs}");
    }
    assert_eq!(farm.route("x", &pairs("choose-queue=gpu"), &pairs("")).unwrap(), "x");
    assert_eq!(route(&Policy::default(), "gpu=1", "urgency=high"), "default");
    assert_eq!(route(&Policy::default(), "choose-queue=any", ""), "any");
}

#[test]
fn a_refusal_gives_each_queues_reason() {
    assert_eq!(
        route(&farm(), "gpu=1", ""),
        "no queue takes the job: `gpu` requires os=linux; \
         `cpu` does not list gpu=1, and allow_unmatched is off"
    );
    assert!(route(&farm(), "choose-queue=typo", "").contains("`cpu` is not choose-queue=typo"));
    assert!(route(&farm(), "", "name=a\u{1b}b").contains("control character"));
}

#[test]
fn explain_judges_every_rule() {
    let steps = farm().explain("", &pairs(""), &pairs("urgency=high")).steps;
    let verdicts: Vec<_> = steps.iter().map(|step| step.verdict).collect();
    assert_eq!(verdicts, [Verdict::Refused, Verdict::Chosen, Verdict::Refused, Verdict::Skipped]);
    assert_eq!(steps[0].reason, "needs tags=own, the job has none");
}

#[test]
fn workers_serve_queues_whose_requirements_they_offer() {
    let sized = checked(json!({"queue": [{"name": "big", "properties": {"min-cores": 8}}]}));
    let (farm, sized) = (farm(), sized.unwrap());
    for (policy, queue, worker, expected) in [
        (&farm, "gpu", "gpu=1 os=linux cores=2", true),
        (&farm, "gpu", "gpu=* os=linux", true),
        (&farm, "gpu", "os=linux", false),
        (&farm, "cpu", "gpu=1", true),
        (&farm, "unprovisioned", "", true),
        (&sized, "big", "cores=16", true),
        (&sized, "big", "cores=4", false),
    ] {
        assert_eq!(policy.serves(queue, &pairs(worker)), expected, "{queue} by {worker}");
    }
}

#[test]
fn selectors_see_the_queue_and_known_attributes() {
    let seen = farm().selectable("gpu", &pairs("target=//a id=7 tags=a worker_name=MailWorker"));
    assert_eq!(seen, pairs("name=gpu name=mail tags=a tags=scarce worker_name=MailWorker"));
}

#[test]
fn shadowed_rules_are_reported() {
    assert!(farm().warnings().is_empty());
    let policy = checked(json!({
        "route": [
            {"match": "tags=a,b", "queue": "x"},
            {"match": "tags=c", "queue": "x"},
            {"match": "tags=a&urgency=high", "queue": "y"},
            {"match": "tags=a,d", "queue": "y"},
        ],
        "queue": [{"name": "cpu"}, {"name": "gpu", "properties": {"gpu": "1"}}, {"name": "x"}],
    }));
    let policy = policy.unwrap();
    let [route_warning, queue_warning] = policy.warnings() else { panic!("{policy:?}") };
    assert!(route_warning.starts_with("route 3 (tags=a&urgency=high) is shadowed by route 1"));
    assert!(queue_warning.starts_with("queue `gpu` is shadowed by queue `cpu`"));
    assert_eq!(route(&policy, "gpu=1", ""), "cpu");
}

#[test]
fn settings_read_with_units() {
    let policy = checked(json!({
        "engine": {"retention": "1h 30m", "max_memory": "2GiB", "attributes": ["team"]},
        "route": [{"match": "team=web", "queue": "web"}],
        "group": [{"name": "ci", "weight": 3}],
    }));
    let policy = policy.unwrap();
    assert_eq!(policy.tuning().retention_ms, 5_400_000);
    assert_eq!(policy.tuning().max_memory_bytes, 2 << 30);
    assert_eq!((policy.group_weight("ci"), policy.group_weight("other")), (3, 1));
    assert_eq!(route(&policy, "", "team=web"), "web");
    assert_eq!((farm().max_depth("gpu"), farm().max_depth("cpu")), (Some(5), None));
}

#[test]
fn a_bad_value_is_named_by_table_and_key() {
    for (config, expected) in [
        (json!({"route": [{"match": "*"}, {"match": "tags"}]}), "route 2, `match`: column 5"),
        (json!({"queue": [{"name": "a"}, {"name": "a"}]}), "queue 2, `name`: `a` is declared"),
        (json!({"group": [{"name": "a", "weight": 0}]}), "group 1, `weight`"),
        (json!({"engine": {"retention": "10"}}), "engine, `retention`: write a duration"),
        (json!({"engine": {"backoff_base": "1h"}}), "engine, `backoff_base`"),
    ] {
        let error = checked(config).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}
