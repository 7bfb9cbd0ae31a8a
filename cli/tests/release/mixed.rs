//! Clients, engines, gateways and executors of the two versions work with each other.

use std::fs;

use serde_json::json;

use crate::Version::{self, Current, Released};
use crate::contents::{Contents, Report};
use crate::harness::{Farm, Http, Process, S3, eventually, visible_folder};

#[test]
fn a_released_client_works_with_the_current_engine() {
    use_the_queue(Released, Current);
}

#[test]
fn the_current_client_works_with_a_released_engine() {
    use_the_queue(Current, Released);
}

fn use_the_queue(client: Version, engine: Version) {
    let mut farm = Farm::start(&engine.binary(), "engine", "");
    let mut events = farm.switch_to(&client.binary()).spawn("events --after 0");
    let contents = Contents::fill("mixed-", &|line| farm.run(line));
    count_each_state(&farm);
    let [released, current] = Version::BOTH.map(|version| {
        farm.switch_to(&version.binary());
        Report::read(&|line| farm.run(line))
    });
    released.assert_kept_in(&current);
    farm.switch_to(&client.binary());
    contents.carry_on(&|line| farm.run(line));

    // These hold a connection open, and are told of changes as they happen.
    let _worker = farm.spawn("work --queue flow -- tr a-z A-Z");
    farm.write(
        "flow.yaml",
        "{name: f, queue: flow, workflow: [a, b], jobs: {a: {}, b: {run: hi}}}",
    );
    farm.run("workflow run flow.yaml --id run").exits(0);
    assert_eq!(farm.one("show run/b")["result"], "HI");
    events.await_output("run/b");
    assert!(farm.run("workers").exits(0).column("worker").contains(&"mixed-drained".into()));
}

/// No two states have the same number of jobs, or two counts could change places unnoticed.
fn count_each_state(farm: &Farm) {
    let states = "running completed failed cancelled collapsed expired waiting pending";
    for (state, count) in states.split(' ').zip(1..) {
        for number in 0..count {
            let id = format!("{state}-{number}");
            let flags = match state {
                // Each replaces the one before, and the first pending job replaces the last.
                "collapsed" => "--lock counted --collapse",
                "pending" if number == 0 => "--lock counted --collapse",
                "expired" => "--deadline 1ms",
                "waiting" => "--delay 1d",
                _ => "",
            };
            farm.one(&format!("enqueue --id {id} --queue counted --set counted {flags}"));
            let lease = || farm.one(&format!("claim --id {id} --ttl 1h"))["lease"].take();
            match state {
                "running" => lease(),
                "completed" => farm.one(&format!("complete {id} --lease {}", lease())),
                "failed" => farm.one(&format!("fail {id} --lease {}", lease())),
                "cancelled" => farm.one(&format!("cancel {id}")),
                "expired" => farm.await_state(&id, state),
                _ => continue,
            };
        }
    }
    let queues = farm.run("stats").exits(0).lines();
    let queue = queues.iter().find(|queue| queue["queue"] == "counted").unwrap();
    for (state, count) in states.split(' ').zip(1..) {
        assert_eq!(queue[state], count, "{state} in {queue}");
    }
}

#[test]
fn every_mix_of_client_engine_gateway_and_executor_runs_an_action() {
    for mix in 1..16 {
        let [client, engine, gateway, executor] =
            [0, 1, 2, 3].map(|it| Version::BOTH[mix >> it & 1]);
        println!(
            "client {client:?}, engine {engine:?}, gateway {gateway:?}, executor {executor:?}"
        );
        let mut farm = Farm::start(&engine.binary(), "engine", "");
        let gateway = start_gateway(&mut farm, gateway, "gateway");
        // So each mix of the three servers is run in both modes.
        let flags = if client == Current { "--dispatch pull" } else { "--dispatch probe" };
        let _executor = farm.switch_to(&executor.binary()).executor("one", &gateway, flags);
        run_actions(farm.switch_to(&client.binary()), &gateway);
    }
}

#[test]
fn gateways_of_both_versions_pass_actions_and_live_output_through_one_bucket() {
    for (near, far) in [(Released, Current), (Current, Released)] {
        let s3 = S3::start();
        let mut farm = Farm::start(&Released.binary(), "engine", &s3.table());
        let far = start_gateway(&mut farm, far, "far");
        let _executor = farm.executor("one", &far, "");
        let near = start_gateway(&mut farm, near, "near");
        run_actions(&farm, &near);
    }
}

#[test]
fn gateways_of_both_versions_share_the_job_of_one_action() {
    for versions in [[Released, Current], [Current, Released]] {
        let mut farm = Farm::engine("");
        let [first, second] =
            versions.map(|version| start_gateway(&mut farm, version, &format!("{version:?}")));
        // The job's priority shows that a request has reached it.
        let mut runs = [(&first, 2), (&second, 1)].map(|(gateway, priority)| {
            let grpc = gateway.address("grpc");
            let run =
                farm.spawn(&format!("run --grpc {grpc} --cache --priority {priority} -- true"));
            eventually("the request's job", || {
                farm.run("list").lines().into_iter().find(|job| job["priority"] == priority)
            });
            run
        });
        let _executor = farm.executor("one", &first, "");
        for run in &mut runs {
            run.finish().exits(0);
        }
        assert_eq!(farm.run("list").lines().len(), 1);
    }
}

fn start_gateway(farm: &mut Farm, version: Version, data: &str) -> Process {
    let flags = "--config headrace.toml --grpc 127.0.0.1:0 --http 127.0.0.1:0";
    let line = format!("gateway --data {data} {flags}");
    Process::server(&mut farm.switch_to(&version.binary()).command(&line))
}

fn run_actions(farm: &Farm, gateway: &Process) {
    let (grpc, http) = (gateway.address("grpc"), Http::of(gateway));
    // The action cannot end before this file exists, so whatever it has shown by then came live.
    let folder = visible_folder();
    let proceed = folder.path().join("proceed");
    let script = format!(
        "echo early-out; echo early-err >&2; until [ -e {} ]; do sleep 0.05; done; \
         tr a-z A-Z < input > output; echo late",
        proceed.display()
    );
    farm.write("input", "quiet");
    let flags = "--cache --instance team --timeout 10m --input input --output output";
    let line = format!("run --grpc {grpc} {flags} -- sh -c '{script}'");
    let mut running = Process::spawn(&mut farm.command(&line));
    running.await_output("early-out");
    running.await_output("early-err");

    let id = farm.run("list --state running").exits(0).column("id").remove(0);
    let action = format!("jobs/{id}/action");
    eventually("live output over HTTP", || {
        (http.get(&action)["stdout"]["text"] == "early-out\n").then_some(())
    });
    fs::write(proceed, "").unwrap();
    assert_eq!(running.finish().exits(0).stdout, "early-out\nlate\n");
    assert_eq!(fs::read_to_string(farm.path("output")).unwrap(), "QUIET");
    let ended = http.get(&action);
    assert_eq!((&ended["exit_code"], &ended["instance"]), (&json!(0), &json!("team")));
    assert!(ended["peak_memory_bytes"].is_u64(), "{ended}");
    assert_eq!(farm.one(&line)["cached"], true, "the executor did not cache the result");

    farm.run(&format!("run --grpc {grpc} -- sh -c 'echo why; exit 7'")).exits(7).says("why");
    farm.run(&format!("run --grpc {grpc} --timeout 50ms -- sleep 600")).exits(1).says("--timeout");

    // A gateway's HTTP API is a client of the engine too.
    http.ok("POST jobs", json!({"id": "web", "queue": "web", "payload": "hi"}));
    let claimed = http.ok("POST claims", json!({"queues": "web"}))["jobs"][0].take();
    assert_eq!(claimed["payload"], "hi");
    http.ok("POST jobs/web/complete", json!({"lease": claimed["lease"], "result": "done"}));
    assert_eq!(farm.one("show web")["result"], "done");
    assert_eq!(http.get("workers/one")["kind"], "reapi");
}
