//! Starting and stopping the servers.

use crate::harness::Farm;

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
