//! Starting and stopping the servers.

use serde_json::Value;

use crate::harness::{Farm, Process, Secured, eventually, run};

fn await_worker(farm: &Farm) -> Value {
    eventually("the executor to register", || farm.run("workers").lines().pop())
}

#[test]
fn up_serves_all_three_parts_and_prints_the_bazel_flag() {
    let mut farm = Farm::up("", 2);
    let flag = format!("--remote_executor=grpc://{}", farm.server.address("grpc"));
    assert!(farm.server.stdout().contains(&flag));
    assert!(farm.server.http_get("/healthz").starts_with("HTTP/1.1 200"));
    assert_eq!(await_worker(&farm)["properties"]["cores"].as_str().map(str::is_empty), Some(false));
    farm.server.terminate().exits(0);
}

#[test]
fn an_orderly_stop_logs_no_lost_connection() {
    for mut farm in [Farm::up("", 1), Farm::engine("")] {
        eventually("readiness", || farm.server.http_get("/readyz").contains(" 200 ").then_some(()));
        let log = farm.server.terminate().exits(0).stderr;
        assert!(log.contains("stopping") && !log.contains("lost the connection"), "{log}");
    }
}

#[test]
fn a_relative_path_is_hidden_beside_the_config_file_and_in_the_working_folder() {
    let files = Secured::new(&[], "");
    for folder in ["etc/private", "private", "public"] {
        std::fs::create_dir_all(files.path(folder)).unwrap();
        files.write(&format!("{folder}/file"), format!("{folder}\n"));
    }
    files.write("etc/headrace.toml", "[executor]\nhide = ['private']");
    let any = "127.0.0.1:0";
    let line = format!("up --config etc/headrace.toml --listen {any} --grpc {any} --http {any}");
    let up = Process::server(&mut files.command(&line));
    let script = "cd \"$0\"; cat etc/private/file private/file; cat public/file";
    let mut cat = files.command(&format!("run --grpc {} -- sh -c", up.address("grpc")));
    let seen = run(cat.arg(script).arg(files.path("")), "").exits(0).stdout;
    let isolated = !up.stdout().contains("not isolated");
    assert_eq!(seen, if isolated { "public\n" } else { "etc/private\nprivate\npublic\n" });
}

#[test]
fn up_holds_its_grpc_address_before_its_engine_starts() {
    let farm = Farm::up("", 1);
    // The engine's folder is taken too, so the error shows which comes first.
    let (any, taken) = ("127.0.0.1:0", farm.server.address("grpc"));
    let line = format!("up --data data --listen {any} --http {any} --grpc {taken}");
    farm.run(&line).exits(1).says("give another with --grpc");
}

#[test]
fn lone_servers_share_a_config_that_flags_override_and_stop_without_their_engine() {
    let mut farm = Farm::engine("[executor]\nqueues = ['a']\nproperties = { gpu = 1, pool = 'x' }");
    let mut gateway = farm.gateway();
    let mut executor = farm.executor("one", &gateway, "--property gpu=2 --http 127.0.0.1:0");
    assert!(executor.http_get("/healthz").starts_with("HTTP/1.1 200"));
    assert!(!gateway.stdout().contains("http listening"));
    let worker = await_worker(&farm);
    assert!(worker["worker"] == "one" && worker["queues"][0] == "a", "{worker}");
    assert!(worker["properties"]["gpu"] == "2" && worker["properties"]["pool"] == "x", "{worker}");
    farm.server.kill();
    executor.terminate().exits(0);
    gateway.terminate().exits(0);
}

#[test]
fn an_engine_is_healthy_stops_cleanly_and_keeps_its_jobs() {
    let mut farm = Farm::engine("");
    assert!(farm.server.http_get("/healthz").starts_with("HTTP/1.1 200"));
    farm.one("enqueue --id a");
    farm.server.terminate().exits(0);
    farm.restart();
    assert_eq!(farm.one("show a")["state"], "pending");
}

#[test]
fn a_server_that_cannot_start_says_why() {
    let farm = Farm::engine("");
    let (any, taken) = ("127.0.0.1:0", &farm.address);
    farm.write("bad.toml", "[engin]");
    for (flags, cause) in [
        (format!("--data data --listen {any} --http {any}"), "data"),
        (format!("--data other --listen {taken} --http {any}"), "--listen"),
        (format!("--data other --listen {any} --http {taken}"), "--http"),
        (format!("--data other --listen {any} --http {any} --config bad.toml"), "bad.toml:1"),
        (format!("--data other --listen 0.0.0.0:0 --http {any}"), "--insecure"),
    ] {
        farm.run(&format!("engine {flags}")).exits(1).says(cause);
    }
}
