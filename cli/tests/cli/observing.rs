//! Metrics, probes, builds and `top`.

use std::io::Write;

use rustix::termios::{LocalModes, tcgetattr};
use serde_json::json;

use crate::harness::{Farm, Http, Process, Terminal, build, eventually};

#[test]
fn builds_have_hit_rates_failures_and_output() {
    let farm = Farm::up("", 2);
    let (http, grpc) = (Http::of(&farm.server), farm.server.address("grpc"));
    let long = "i=0; while [ $i -lt 40000 ]; do i=$((i+1)); echo line $i; done";
    for invocation in ["first", "second"] {
        build(&grpc, invocation, "//:long", long);
        build(&grpc, invocation, "//:bad", "echo oops >&2; exit 3");
    }
    let second = http.get("builds/second");
    assert_eq!((&second["cache_hit_rate"], &second["failed"]), (&json!(0.5), &json!(1)));
    assert_eq!(http.get("builds/first")["succeeded"], 1);

    let action =
        |id: &serde_json::Value| http.get(&format!("jobs/{}/action", id.as_str().unwrap()));
    let bad = action(&second["failures"][0]["id"]);
    assert_eq!((&bad["exit_code"], &bad["stderr"]["text"]), (&json!(3), &json!("oops\n")));
    let stdout = &action(&http.get("jobs?search=:long")["jobs"][0]["id"])["stdout"];
    let text = stdout["text"].as_str().unwrap();
    assert!(text.len() == 256 << 10 && text.ends_with("line 40000\n"));

    assert_eq!(http.metric(r#"gateway_cache_lookups_total{result="hit"}"#), Some(1.0));
    assert_eq!(http.metric(r#"executor_attempts_total{outcome="completed"}"#), Some(3.0));
    assert_eq!(http.metric("gateway_open_executions"), Some(0.0));

    let running =
        std::thread::spawn(move || build(&grpc, "third", "//:slow", "echo hi; sleep 600"));
    let id = eventually("the action", || {
        Some(http.get("jobs?state=running")["jobs"].get(0)?["id"].clone())
    });
    eventually("its live output", || (action(&id)["stdout"]["text"] == "hi\n").then_some(()));
    http.ok(&format!("POST jobs/{}/cancel", id.as_str().unwrap()), "");
    running.join().unwrap();
}

#[test]
fn lone_servers_report_on_themselves_and_are_ready_only_with_their_engine() {
    let mut farm = Farm::engine("");
    let line = "gateway --data gateway --grpc 127.0.0.1:0 --http 127.0.0.1:0";
    let gateway = Process::server(&mut farm.command(line));
    let executor = farm.executor("e", &gateway, "--slots 3 --http 127.0.0.1:0");
    let lone = [Http::of(&gateway), Http::of(&executor)];
    assert_eq!(lone[0].metric("store_files"), Some(0.0));
    assert_eq!(lone[0].get("builds")["matching"], 0);
    assert_eq!(lone[1].metric(r#"executor_slots{state="free"}"#), Some(3.0));
    lone[1].refuses("GET queues", "", 404, "no such path");

    let await_ready = |status| {
        for http in &lone {
            eventually("readiness", || {
                (http.send("GET /readyz", "").status == status).then_some(())
            });
            assert_eq!(http.send("GET /healthz", "").status, 200);
        }
    };
    await_ready(200);
    farm.server.kill();
    await_ready(503);
    farm.restart();
    await_ready(200);
}

#[test]
fn top_prints_readings_into_a_pipe() {
    let farm = Farm::engine("");
    farm.feed("enqueue --file -", "{\"queue\": \"a\"}\n{\"queue\": \"b\"}\n{\"queue\": \"b\"}")
        .exits(0);
    let frames = farm.run("top --max 2 --interval 100ms").exits(0).lines();
    assert_eq!(frames[0]["queues"][0]["queue"], "b");
    assert!(frames[0]["queues"][0]["rates"].is_null());
    assert_eq!(frames[1]["queues"][0]["rates"]["completed_per_second"], 0.0);
}

#[test]
fn top_draws_on_a_terminal_and_gives_it_back() {
    let farm = Farm::engine("");
    let mut terminal = Terminal::open();
    let mut command = farm.command("top --interval 100ms");
    command.env("TERM", "xterm").stdin(terminal.device()).stdout(terminal.device());
    let mut top = command.spawn().unwrap();
    drop(command);

    terminal.await_text("by pending");
    farm.one("enqueue --queue arrivals");
    terminal.await_text("arrivals");
    terminal.master.write_all(b"s").unwrap();
    terminal.await_text("by running");
    terminal.master.write_all(b"q").unwrap();
    terminal.await_text("\x1b[?1049l");
    assert!(top.wait().unwrap().success());
    assert!(tcgetattr(&terminal.master).unwrap().local_modes.contains(LocalModes::ECHO));
}
