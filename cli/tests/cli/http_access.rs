//! Tokens and roles on the HTTP listener.

use serde_json::json;

use crate::harness::{Farm, Http, Process};

const ROLES: [&str; 5] = ["read-only", "producer", "worker", "admin", "cache-read"];

fn token(name: &str, keys: &str) -> String {
    format!("[[token]]\nname = '{name}'\nsecret = 'the-secret-of-{name}'\n{keys}\n")
}

fn config() -> String {
    ROLES.map(|role| token(role, &format!("roles = ['{role}']"))).concat()
}

fn holder(server: &Process, name: &str) -> Http {
    Http::of(server).with("Authorization", &format!("Bearer the-secret-of-{name}"))
}

#[test]
fn every_route_admits_exactly_the_roles_that_it_declares() {
    let farm = Farm::engine(&config());
    let api = Http::of(&farm.server).get("openapi.json");
    let mut guarded = 0;
    for (path, item) in api["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap() {
            let Some(need) = operation["x-role"].as_str() else { continue };
            let line = format!("{} {}", method.to_uppercase(), path.replace("{name}", "x"));
            for stranger in [Http::of(&farm.server), holder(&farm.server, "stranger")] {
                assert_eq!(stranger.send(&line, "").status == 401, need != "none", "{line}");
            }
            for role in ROLES {
                let allowed = matches!(need, "none" | "any")
                    || [need, "admin"].contains(&role)
                    || (need == "read-only" && role != "cache-read");
                let answer = holder(&farm.server, role).send(&line, "");
                assert_eq!(
                    matches!(answer.status, 401 | 403),
                    !allowed,
                    "{role}: {line} {answer:?}"
                );
                guarded += usize::from(!allowed);
            }
        }
    }
    assert!(guarded > 50);
    assert_eq!(
        holder(&farm.server, "worker").get("whoami")["roles"],
        json!(["read-only", "worker"])
    );
}

#[test]
fn a_token_keeps_to_its_group_on_an_engine_and_on_a_gateway() {
    let farm = Farm::engine(&(config() + &token("ci", "roles = ['producer']\ngroup = 'ci'")));
    let line =
        "gateway --data gateway --config headrace.toml --grpc 127.0.0.1:0 --http 127.0.0.1:0";
    let gateway =
        Process::server(farm.command(line).env("HEADRACE_TOKEN", "the-secret-of-producer"));
    for (id, server) in [("a", &farm.server), ("b", &gateway)] {
        let (ci, admin) = (holder(server, "ci"), holder(server, "admin"));
        ci.ok("POST batches", json!({"jobs": [{"id": id, "group": "other"}]}));
        assert_eq!(ci.get(&format!("jobs/{id}"))["group"], "ci");
        admin.ok("POST jobs", json!({"id": "theirs", "group": "other"}));
        ci.refuses("POST jobs/theirs/cancel", "", 403, "group");
        assert_eq!(admin.ok("POST queues/default/pause", "")["paused"], true);
    }
}

#[test]
fn a_token_cannot_change_a_set_that_it_shares_with_another_group() {
    let tied = |name| token(name, &format!("roles = ['producer']\ngroup = '{name}'"));
    let farm = Farm::engine(&(config() + &tied("ants") + &tied("bees")));
    let [a, b, admin] = ["ants", "bees", "admin"].map(|name| holder(&farm.server, name));
    for (http, id) in [(&a, "first"), (&b, "second"), (&a, "third")] {
        http.ok("POST jobs", json!({"id": id, "set": "shared"}));
    }
    a.ok("POST jobs", json!({"set": "own"}));
    for (verb, body) in [("priority", r#"{"priority": 5}"#), ("seal", ""), ("cancel", "")] {
        a.refuses(&format!("POST sets/shared/{verb}"), body, 403, "second");
        b.refuses(&format!("POST sets/shared/{verb}"), body, 403, "first");
        a.ok(&format!("POST sets/own/{verb}"), body);
    }
    let job = b.get("jobs/second");
    assert_eq!((&job["state"], &job["priority"]), (&json!("pending"), &json!(0)));
    assert_eq!(b.get("sets/shared")["sealed"], false);
    assert_eq!(a.ok("POST jobs/first/cancel", "")["state"], "cancelled");
    assert_eq!(admin.ok("POST sets/shared/cancel", "")["cancelled"], 3);
}

#[test]
fn a_reload_revokes_a_token_at_once() {
    let farm = Farm::engine(&(config() + &token("old", "roles = ['admin']")));
    let old = holder(&farm.server, "old").with("Host", "any-name.test");
    old.get("queues");
    old.with("Origin", "http://elsewhere.test").refuses("GET queues", "", 403, "other sites");
    farm.write("headrace.toml", config());
    holder(&farm.server, "admin").ok("POST reload", "");
    old.refuses("GET queues", "", 401, "does not know");
}
