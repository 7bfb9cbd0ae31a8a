//! The service as a client that is not ours sees it: BuildStream's Python stubs on gRPC's C core.
//!
//! `HEADRACE_PYTHON` names an interpreter that has python/requirements.txt; by default `python3`.

use std::process::Command;

use crate::harness::{Farm, Process, in_repository, run};

/// Runs one function of python/scenarios.py against a server.
#[track_caller]
pub(crate) fn play(server: &Process, scenario: &[&str]) {
    let mut python = Command::new(std::env::var_os("HEADRACE_PYTHON").unwrap_or("python3".into()));
    python.arg("-B").arg(in_repository("cli/tests/external/python/scenarios.py"));
    run(python.arg(server.address("grpc")).args(scenario), "").exits(0);
}

/// Once in one process, and once with the executor on the far side of gRPC.
#[track_caller]
fn play_near_and_far(config: &str, scenario: &str) {
    play(&Farm::up(config, 1).server, &[scenario]);
    let farm = Farm::engine(config);
    let gateway = farm.gateway();
    let _executor = farm.executor("far", &gateway, "--slots 1");
    play(&gateway, &[scenario]);
}

#[test]
fn outputs_come_back_and_are_cached() {
    play_near_and_far("", "outputs_and_cache");
}

#[test]
fn a_failure_and_a_timeout_are_told_apart() {
    play_near_and_far("", "failure_and_timeout");
}

#[test]
fn output_is_live_twins_merge_and_a_cancel_frees_the_slot() {
    play_near_and_far("", "live_output_merging_and_cancel");
}

#[test]
fn builds_succeed_in_a_store_a_third_the_size_of_what_they_write() {
    play_near_and_far("[gateway]\nmax_store_size = '10MiB'", "builds_beyond_the_store");
}

#[test]
fn a_compressed_blake3_upload_resumes() {
    play(&Farm::engine("").gateway(), &["transfers"]);
}

#[test]
fn health_and_reflection_answer() {
    play(&Farm::engine("").gateway(), &["health_and_reflection"]);
}

#[test]
fn two_gibibytes_go_up_and_down_with_the_gateway_under_200_mb() {
    let farm = Farm::engine("[gateway]\nmax_store_size = '3GiB'");
    let gateway = farm.gateway();
    play(&gateway, &["two_gibibytes"]);
    let peak_bytes = gateway.peak_resident_bytes();
    println!("peak resident size: {} MB", peak_bytes / 1_000_000);
    assert!(peak_bytes < 200_000_000);
}

#[test]
fn a_full_disk_is_a_clear_error_and_service_resumes_when_there_is_room() {
    let farm = Farm::engine("");
    let disk = farm.path("disk");
    std::fs::create_dir(&disk).unwrap();
    // The small disk exists only in the gateway's own mount namespace.
    let script = r#"mount -t tmpfs -o size=16m tmpfs "$1" &&
        exec "$0" gateway --data "$1" --engine "$2" --grpc 127.0.0.1:0"#;
    let mut command = Command::new("unshare");
    command.args([
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        script,
        env!("CARGO_BIN_EXE_headrace"),
    ]);
    let gateway = Process::server(command.arg(&disk).arg(&farm.address));
    play(&gateway, &["full_disk", &format!("/proc/{}/root{}", gateway.id(), disk.display())]);
}
