//! Tokens and TLS, from the config file and the flags to each listener.

use std::io::{Read, Write};
use std::net::TcpStream;

use headrace_access::{ClientTls, rustls};
use rustix::process::Signal;

use crate::harness::{Farm, Http, PATIENCE, Process, Secured, eventually, run};

fn https_get(files: &Secured, server: &Process, path: &str, token: &str) -> String {
    let address = server.address("http");
    let tls = ClientTls::new(Some(&files.path("ca.pem"))).unwrap().begin(&address).unwrap();
    let mut stream = rustls::StreamOwned::new(tls, TcpStream::connect(&address).unwrap());
    stream.sock.set_read_timeout(Some(PATIENCE)).unwrap();
    let headers = format!("Host: {address}\r\nAuthorization: Bearer {token}\r\n");
    write!(stream, "GET {path} HTTP/1.1\r\n{headers}\r\n").unwrap();
    let mut status = [0; "HTTP/1.1 200".len()];
    stream.read_exact(&mut status).unwrap();
    String::from_utf8_lossy(&status[status.len() - 3..]).into()
}

#[test]
fn up_needs_no_token_of_its_own_and_clients_are_told_what_they_lack() {
    let files = Secured::new(&["read-only", "producer"], "");
    let mut up = files.server("up --grpc 127.0.0.1:0 --slots 1");
    assert!(up.stdout().contains("--remote_executor=grpcs://"), "{}", up.stdout());
    let client = |role: &str, line: &str| files.client(&up, role, line);
    eventually("the executor", || {
        run(&mut client("read-only", "--json workers"), "").lines().pop()
    });
    run(&mut client("producer", "enqueue --id a"), "").exits(0);
    assert_eq!(https_get(&files, &up, "/healthz", ""), "200");
    assert_eq!(https_get(&files, &up, "/api/v1/queues", ""), "401");
    assert_eq!(https_get(&files, &up, "/api/v1/queues", &Secured::secret("read-only")), "200");
    let remote = format!(
        "run --grpc {} -- sh -c 'env; cat \"$0\"; echo ran' '{}'",
        up.address("grpc"),
        files.path("producer.token").display()
    );
    let printed = run(&mut client("producer", &remote), "").exits(0).stdout;
    let hidden = !printed.contains("the-secret-of") || up.stdout().contains("not isolated");
    assert!(printed.ends_with("ran\n") && hidden, "{printed}");
    run(&mut client("read-only", &remote), "").exits(1).says("takes the role");

    run(&mut client("read-only", "enqueue"), "").exits(1).says("takes the role producer");
    run(&mut client("stranger", "stats"), "").exits(1).says("does not know the access token");
    run(&mut client("stranger", "work -- true"), "")
        .exits(1)
        .says("does not know the access token");
    run(client("", "stats").env_remove("HEADRACE_TOKEN"), "").exits(1).says("--token-file");
    run(client("producer", "stats").env_remove("HEADRACE_TLS_CA"), "").exits(1).says("--tls-ca");
    run(&mut client("producer", "stats --tls-ca client.pem"), "").exits(1).says("name the CA");
    run(&mut client("stranger", "stats --token-file producer.token"), "").exits(0);
    let flagged = format!("stats --token {}", Secured::secret("producer"));
    run(client("stranger", &flagged).env("HEADRACE_TOKEN_FILE", "none"), "").exits(0);

    let help = run(&mut client("producer", "stats --help"), "").exits(0).stdout;
    let ended = up.terminate().exits(0);
    assert!(![help, ended.stdout, ended.stderr].concat().contains("the-secret-of"));
}

#[test]
fn lone_servers_reach_each_other_with_a_token_and_a_client_certificate() {
    let files = Secured::new(&["producer", "worker"], "client_ca = 'ca.pem'");
    let engine = files.server("engine");
    let line = "gateway --config headrace.toml --grpc 127.0.0.1:0";
    let mut gateway = Process::server(&mut files.client(&engine, "producer", line));
    let (grpc, certified) =
        (gateway.address("grpc"), "--tls-certificate client.pem --tls-key client.key");
    let line = format!("executor --slots 1 --cas grpcs://{grpc} {certified}");
    let _executor = Process::server(&mut files.client(&engine, "worker", &line));
    let remote = |role, flags| {
        run(&mut files.client(&engine, role, &format!("run --grpc {grpc} {flags} -- echo hi")), "")
    };
    assert_eq!(remote("producer", certified).exits(0).stdout, "hi\n");
    remote("producer", "").exits(1);
    remote("successor", certified).exits(1).says("does not know the access token");

    files.write("producer.token", Secured::secret("successor"));
    gateway.signal(Signal::HUP);
    gateway.await_output("reloaded on SIGHUP");
    remote("successor", certified).exits(0);
}

#[test]
fn an_executor_needs_only_its_own_secret_and_still_guards_its_metrics() {
    let roles = ["read-only", "cache-read", "worker", "admin"];
    let files = Secured::new(&roles, "client_ca = 'client.pem'\npeer_ca = 'client.pem'");
    let mut engine = files.server("engine");
    for name in ["read-only.token", "cache-read.token", "admin.token", "client.pem"] {
        std::fs::remove_file(files.path(name)).unwrap();
    }
    let line = "executor --config headrace.toml --http 127.0.0.1:0 --cas grpc://127.0.0.1:1";
    let mut command = files.client(&engine, "worker", line);
    let mut executor = Process::server(&mut command);
    let scrape =
        |executor: &Process, role| https_get(&files, executor, "/metrics", &Secured::secret(role));
    assert_eq!(https_get(&files, &executor, "/healthz", ""), "200");
    assert_eq!(https_get(&files, &executor, "/metrics", ""), "401");
    for (role, status) in
        [("worker", "200"), ("read-only", "200"), ("cache-read", "403"), ("stranger", "401")]
    {
        assert_eq!(scrape(&executor, role), status, "{role}");
    }

    // With no secret at all, the listener is still closed.
    std::fs::remove_file(files.path("worker.token")).unwrap();
    executor.signal(Signal::HUP);
    executor.await_output("reloaded on SIGHUP");
    assert_eq!(https_get(&files, &executor, "/metrics", ""), "401");
    assert_eq!(scrape(&executor, "worker"), "200");
    engine.kill();
    assert_eq!(scrape(&executor, "worker"), "503");
}

#[test]
fn an_engine_without_tokens_cannot_vouch_for_the_callers_of_an_executor() {
    let farm = Farm::engine("");
    farm.write("own.toml", "[[token]]\nname = 'a'\nroles = ['admin']\nsecret_file = 'absent'");
    let line = "executor --config own.toml --http 127.0.0.1:0 --cas grpc://127.0.0.1:1";
    let executor = Process::server(&mut farm.command(line));
    let stranger = Http::of(&executor).with("Authorization", "Bearer the-secret-of-nobody");
    stranger.refuses("GET /metrics", "", 401, "does not know");
}

#[test]
fn a_lone_engine_or_gateway_needs_only_the_secrets_of_its_own_callers() {
    let files = Secured::new(&["producer", "cache-read", "peer"], "");
    let without = |role: &str| {
        for role in ["producer", "cache-read", "peer"] {
            files.write(&format!("{role}.token"), Secured::secret(role));
        }
        std::fs::remove_file(files.path(&format!("{role}.token"))).unwrap();
    };
    without("cache-read");
    let engine = files.server("engine");
    let line = "gateway --config headrace.toml --grpc 127.0.0.1:0";
    let gateway = || files.client(&engine, "producer", line);
    run(&mut gateway(), "").exits(1).says("token 2, `secret_file`");
    without("peer");
    Process::server(&mut gateway());
    let line = "engine --config headrace.toml --data other --listen 127.0.0.1:0 --http 127.0.0.1:0";
    run(&mut files.command(line), "").exits(1).says("token 3, `secret_file`");
}

#[test]
fn a_tls_client_is_told_that_its_engine_is_plain() {
    let ca = Secured::new(&[], "");
    let line = format!("stats --tls-ca '{}'", ca.path("ca.pem").display());
    Farm::engine("")
        .run(&line)
        .exits(1)
        .says("does not seem to speak TLS")
        .says("otherwise neither");
    let line = line.replace("stats", "cluster status");
    Farm::engine("").run(&line).exits(1).says("otherwise neither");
}

#[test]
fn sighup_replaces_a_secret_and_a_bad_file_leaves_the_old_one() {
    let files = Secured::new(&["admin"], "");
    let mut engine = files.server("engine");
    files.write("admin.token", "short");
    run(&mut files.client(&engine, "admin", "reload"), "").exits(1).says("headrace.toml:8");
    files.write("admin.token", Secured::secret("successor"));
    run(&mut files.client(&engine, "admin", "stats"), "").exits(0);
    engine.signal(Signal::HUP);
    engine.await_output("reloaded on SIGHUP");
    run(&mut files.client(&engine, "admin", "stats"), "").exits(1);
    run(&mut files.client(&engine, "successor", "stats"), "").exits(0);
}

#[test]
fn a_secret_from_a_variable_reaches_the_engine_and_no_program_of_a_job() {
    let files =
        Secured::new(&[], "[[token]]\nname = 'a'\nroles = ['admin']\nsecret_env = 'FARM_KEY'");
    let line = "engine --config headrace.toml --listen 127.0.0.1:0 --http 127.0.0.1:0";
    run(&mut files.command(line), "").exits(1).says("headrace.toml:7").says("not set");
    run(&mut files.command("config check headrace.toml"), "").exits(0);
    let engine = Process::server(files.command(line).env("FARM_KEY", Secured::secret("admin")));

    run(&mut files.client(&engine, "admin", "enqueue --id a"), "").exits(0);
    let mut work = files.client(&engine, "admin", "work -- sh -c 'env; echo all printed'");
    work.env("FARM_KEY", Secured::secret("admin")).env("HEADRACE_TOKEN_CI", Secured::secret("ci"));
    let mut worker = Process::spawn(&mut work);
    worker.await_output("all printed");
    let printed = worker.terminate().stdout;
    assert!(printed.contains("HEADRACE_JOB_ID=a") && !printed.contains("the-secret-of"));
}

#[test]
fn a_misplaced_secret_is_not_quoted_back() {
    let farm = Farm::engine("");
    for config in
        ["token = 'the-secret-of-mine'", "[[token]]\nname = 'a'\nsecret = the-secret-of-mine"]
    {
        let refused = farm.feed("config check -", config).exits(1).says("stdin:");
        assert!(!refused.stderr.contains("the-secret"), "{}", refused.stderr);
    }
    assert!(!farm.run("stats --token 'the-secret of mine'").exits(1).stderr.contains("the-secret"));
}

#[test]
fn a_cache_that_only_client_certificates_guard_is_closed_over_http() {
    let files = Secured::new(&[], "client_ca = 'ca.pem'\nclient_roles = ['cache-write']");
    let up = files.server("up --grpc 127.0.0.1:0 --slots 1");
    assert_eq!(https_get(&files, &up, "/cache/tool/key", ""), "403");
    assert_eq!(https_get(&files, &up, "/healthz", ""), "200");
}
