//! The command lines and config files in `deploy/`.

use std::fs;

use crate::harness::{headrace, in_repository, run};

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
