//! Platform properties, from a client to the command.

use std::fs;
use std::path::Path;

use headrace_cas::job::platform::TABLE;
use serde_json::Value;

use crate::harness::{Farm, Http, Process, Secured, eventually, in_repository, run};

const SECRET: &str = "hunter2hunter2";

fn files_with_the_secret(folder: &Path) -> usize {
    let count = |path: &Path| match fs::read(path) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).contains(SECRET).into(),
        Err(_) => files_with_the_secret(path),
    };
    fs::read_dir(folder).unwrap().map(|entry| count(&entry.unwrap().path())).sum()
}

#[test]
fn a_secret_reaches_the_command_and_no_job_log_error_or_page() {
    let folder = tempfile::tempdir().unwrap();
    let in_folder = |line: &str| {
        let mut command = crate::harness::headrace(shlex::split(line).unwrap());
        command.current_dir(folder.path()).env("HEADRACE_LOG", "trace");
        command
    };
    let any = "127.0.0.1:0";
    let up = format!("up --data data --slots 1 --listen {any} --grpc {any} --http {any}");
    let mut server = Process::server(&mut in_folder(&up));
    let remotely = |rest: &str| {
        let mut command = in_folder(&format!("run --grpc {} {rest}", server.address("grpc")));
        run(command.env_remove("HEADRACE_LOG"), "")
    };
    let properties = [
        format!("env-overrides=A={SECRET}"),
        format!("SECRET-ENV-OVERRIDES=B={SECRET}"),
        format!("'env-vars={{\"C\":\"{SECRET}\"}}'"),
        format!("env-var:D={SECRET}"),
        format!("container-registry-username={SECRET}"),
        format!("container-registry-password={SECRET}"),
    ];
    let flags = format!("--property {}", properties.join(" --property "));
    let ran = remotely(&format!("{flags} -- sh -c 'printf %s $A$B$C$D | wc -c'")).exits(0);
    assert_eq!(ran.stdout.trim(), (4 * SECRET.len()).to_string());
    let timed_out = remotely(&format!("{flags} --timeout 50ms -- sleep 600")).exits(1);
    let refused =
        remotely(&format!("--property env-vars={SECRET} -- true")).says("env-vars is malformed");
    let mut seen = vec![timed_out.stderr, refused.stderr];

    let http = Http::of(&server);
    let jobs = http.get("/api/v1/jobs");
    let ids = jobs["jobs"].as_array().unwrap().iter().map(|job| job["id"].as_str().unwrap());
    let pages = ids.flat_map(|id| [format!("jobs/{id}"), format!("jobs/{id}/action")]);
    let pages = pages.chain(["jobs", "events?after=0", "workers", "builds"].map(Into::into));
    seen.extend(pages.map(|page| http.get(&format!("/api/v1/{page}")).to_string()));
    assert!(seen.iter().any(|page| page.contains("(secret)")));
    seen.push(server.http_get("/metrics"));
    let ended = server.terminate();
    for text in seen.iter().chain([&ended.stdout, &ended.stderr]) {
        assert!(!text.contains(SECRET), "{text}");
    }
    // The client itself uploads each action, which shows that the search would find a secret.
    let [in_all, in_store] =
        ["data", "data/store"].map(|it| files_with_the_secret(&folder.path().join(it)));
    assert!(in_store > 0 && in_all == in_store, "{in_all} files, {in_store} in the store");
}

#[test]
fn a_token_of_one_group_cannot_name_another_tenant_or_none() {
    let files = Secured::new(&["admin", "producer"], "");
    let config = fs::read_to_string(files.path("headrace.toml")).unwrap();
    files.write("headrace.toml", config + "group = 'ants'\n");
    let server = files.server("engine");
    let tenant = |role: &str, named: &str| -> Value {
        let call = |line: &str| run(&mut files.client(&server, role, line), "").exits(0).one();
        let job = call(&format!("--json enqueue --attr headrace.tenant={named}"));
        call(&format!("--json show {}", job["id"]))["attrs"]["headrace.tenant"].take()
    };
    let own = tenant("admin", "ants");
    assert!(own.to_string().contains("ants") && tenant("admin", "bees") != own);
    assert_eq!([tenant("producer", "bees"), tenant("producer", "")], [own.clone(), own]);
}

#[test]
fn a_cancelled_action_keeps_what_it_had_printed() {
    let farm = Farm::up("", 1);
    let grpc = farm.server.address("grpc");
    let line = format!("run --grpc {grpc} -- sh -c 'echo so far; sleep 600'");
    let mut client = Process::spawn(&mut farm.command(&line));
    client.await_output("so far");
    let id = farm.run("list").column("id").remove(0);
    farm.one(&format!("cancel {id}"));
    client.finish().exits(1).says("cancelled on request");
    let page = || Http::of(&farm.server).get(&format!("/api/v1/jobs/{id}/action"));
    eventually("the output", || (page()["stdout"]["text"] == "so far\n").then_some(()));
}

#[test]
fn the_manual_has_every_row_of_the_table_in_its_class() {
    let page = fs::read_to_string(in_repository("docs/reference/platform.md")).unwrap();
    let mut documented = Vec::new();
    for line in page.lines() {
        if let [_, names, class, _, _] = *line.split('|').map(str::trim).collect::<Vec<_>>()
            && ["select", "configure", "salt", "secret"].contains(&class)
        {
            let names =
                names.split(", ").map(|name| name.trim_matches('`').trim_end_matches("NAME"));
            documented.extend(names.map(|name| (name, class.to_owned())));
        }
    }
    let mut rows: Vec<_> =
        TABLE.iter().map(|row| (row.name, format!("{:?}", row.class).to_lowercase())).collect();
    rows.sort();
    documented.sort();
    assert_eq!(documented, rows);
}
