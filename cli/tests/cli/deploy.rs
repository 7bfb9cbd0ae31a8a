//! The command lines and config files in `deploy/`.

use std::fs;
use std::time::Duration;

use serde_json::Value;

use crate::harness::{Farm, headrace, in_repository, run};

fn read(path: &str) -> String {
    fs::read_to_string(in_repository("deploy").join(path)).expect(path)
}

#[track_caller]
fn assert_parses(args: &[String]) {
    run(headrace(["--check-usage"]).args(args), "").exits(0);
}

#[track_caller]
fn assert_valid(config: &str) {
    run(&mut headrace(["config", "check", "-", "--strict"]), config).exits(0);
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// The last object of a manifest that has `spec.KEY`, and that part of it.
fn spec(manifest: &str, key: &str) -> Value {
    let text = read(&format!("kubernetes/{manifest}.yaml"));
    let mut objects = text.split("\n---\n").map(|it| serde_saphyr::from_str::<Value>(it).unwrap());
    objects.find_map(|object| object["spec"].get(key).cloned()).expect(key)
}

/// Whether a pod has a volume that can hold this file.
fn is_mounted(pod: &Value, path: &str) -> bool {
    let (folder, name) = path.rsplit_once('/').unwrap();
    let mounts = list(&pod["containers"][0]["volumeMounts"]).iter();
    let mut volumes = mounts
        .filter(|mount| mount["mountPath"] == folder)
        .flat_map(|mount| list(&pod["volumes"]).iter().filter(|it| it["name"] == mount["name"]));
    volumes.any(|volume| {
        let items = list(&volume["secret"]["items"]);
        items.is_empty() || items.iter().any(|item| item["path"] == name)
    })
}

#[test]
fn the_units_and_their_config_are_valid() {
    for server in ["engine", "gateway", "executor"] {
        let unit = read(&format!("systemd/headrace-{server}.service"));
        let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/headrace "));
        assert_parses(&shlex::split(line.unwrap()).unwrap());
    }
    let config = read("debian/headrace.toml");
    assert_valid(&config);
    let uncommented = config.lines().map(|line| match line.strip_prefix("# ") {
        Some(setting) if setting.contains(" = ") => setting,
        _ => line,
    });
    assert_valid(&uncommented.collect::<Vec<_>>().join("\n"));
}

#[test]
fn the_images_commands_parse() {
    let dockerfile = read("Dockerfile");
    let commands: Vec<_> = dockerfile.lines().filter_map(|it| it.strip_prefix("CMD ")).collect();
    assert_eq!(commands.len(), 2);
    for command in commands {
        assert_parses(&serde_json::from_str::<Vec<_>>(command).unwrap());
    }
}

#[test]
fn each_pod_has_a_valid_command_and_config_and_the_files_that_they_name() {
    for server in ["engine", "gateway", "executor"] {
        let pod = &spec(server, "template")["spec"];
        let args = list(&pod["containers"][0]["args"]).iter();
        let args: Vec<_> = args.map(|it| it.as_str().unwrap().replace("$(NODE)", "1")).collect();
        assert_parses(&args);
        assert!(args.contains(&format!("--config=/etc/headrace/{server}.toml")));
        let config = read(&format!("kubernetes/{server}.toml"));
        assert_valid(&config);
        let values = args.iter().flat_map(|arg| arg.split('=')).chain(config.split('"'));
        for path in values.filter(|value| value.starts_with('/')) {
            assert!(is_mounted(pod, path), "the {server} has no {path}");
        }
    }
}

#[test]
fn the_autoscaler_reads_a_metric_that_counts_the_backlog() {
    let metric = &spec("autoscaler", "metrics")[0]["external"]["metric"];
    let (name, queue) = (&metric["name"], &metric["selector"]["matchLabels"]["queue"]);
    let farm = Farm::engine("");
    farm.one("enqueue");
    let sample = format!("{}{{queue={queue}}} 1", name.as_str().unwrap());
    crate::harness::eventually(&sample, || {
        farm.server.http_get("/metrics").contains(&sample).then_some(())
    });
}

fn executor_setting(key: &str) -> String {
    let unit = read("systemd/headrace-executor.service");
    unit.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).expect(key).into()
}

fn drain_timeout(config: &str) -> Duration {
    let mut file: toml::Table = toml::from_str(&read(config)).unwrap();
    file.remove("executor").unwrap().try_into::<headrace_executor::Config>().unwrap().drain_timeout
}

#[test]
fn systemd_leaves_the_limits_and_the_ending_of_actions_to_the_executor() {
    let wanted = [
        ("Delegate", "yes"),
        ("KillMode", "mixed"),
        ("OOMPolicy", "continue"),
        ("TasksMax", "infinity"),
    ];
    for (key, value) in wanted {
        assert_eq!(executor_setting(key), value, "{key}");
    }
}

#[test]
fn an_executor_has_time_to_drain_before_it_is_killed() {
    // For handing jobs back, and for killing what still runs.
    let margin = Duration::from_secs(30);
    let minutes: u64 = executor_setting("TimeoutStopSec").replace("min", "").parse().unwrap();
    assert!(Duration::from_secs(minutes * 60) >= drain_timeout("debian/headrace.toml") + margin);
    let grace = spec("executor", "template")["spec"]["terminationGracePeriodSeconds"].as_u64();
    let grace = Duration::from_secs(grace.unwrap());
    assert!(grace >= drain_timeout("kubernetes/executor.toml") + margin);
}

#[test]
fn the_executors_pod_may_change_its_own_cgroup() {
    let pod = &spec("executor", "template")["spec"];
    let container = &pod["containers"][0];
    assert_eq!(container["securityContext"]["privileged"], true);
    // A shell or another process beside the executor would keep it from making cgroups.
    assert!(container["command"].is_null());
    assert!(read("Dockerfile").contains(r#"ENTRYPOINT ["headrace"]"#));
}

#[test]
fn the_server_image_listens_on_each_exposed_port_but_not_without_tokens() {
    let dockerfile = read("Dockerfile");
    let (_, stage) = dockerfile.split_once(" AS server\n").unwrap();
    let exposed = stage.lines().find_map(|line| line.strip_prefix("EXPOSE ")).unwrap();
    for port in exposed.split(' ') {
        let suffix = format!("=0.0.0.0:{port}");
        let name = stage.lines().find_map(|line| line.strip_prefix("ENV ")?.strip_suffix(&suffix));
        let data = tempfile::tempdir().unwrap();
        let mut up = headrace(["up"]);
        up.envs(["LISTEN", "HTTP", "GRPC"].map(|it| (format!("HEADRACE_{it}"), "127.0.0.1:0")));
        up.env("HEADRACE_DATA", data.path()).env(name.expect(port), "0.0.0.0:0");
        let refused = run(&mut up, "").says("is not loopback");
        assert_ne!(refused.status, Some(0));
    }
}

#[test]
fn the_packages_apparmor_profile_is_for_its_binary() {
    assert!(read("debian/apparmor-profile").contains(" /usr/bin/headrace flags=(unconfined)"));
    let build = read("debian/build");
    assert!(build.contains("$root/usr/bin/headrace"));
    assert!(build.contains(r#""$root/usr/share/headrace" deploy/debian/apparmor-profile"#));
}
