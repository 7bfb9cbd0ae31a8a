//! Runs the benchmarks at a tiny size against the real servers. It asserts nothing about speed.

use std::process::Command;

use serde_json::Value;

#[test]
fn the_cycle_runs_beside_valkey_and_is_charted() {
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_headrace-benches"))
        .args(["--only=pipelined", "--systems=headrace,valkey,valkey-batched"])
        .args(["--runs=1", "--shrink=100", "--data=data", "--out=out"])
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let read = |name: &str| std::fs::read_to_string(folder.path().join("out").join(name)).unwrap();
    let results: Value = serde_json::from_str(&read("results.json")).unwrap();
    for case in ["phased", "steady"] {
        let chart = read(&format!("pipelined-{case}-jobs-per-second.svg"));
        for subject in ["headrace", "valkey", "valkey-batched"] {
            let mut rows = results["measurements"].as_array().unwrap().iter();
            let jobs = rows.find(|row| {
                row["case"] == case && row["subject"] == subject && row["metric"] == "jobs"
            });
            assert!(jobs.unwrap()["median"].as_f64().unwrap() >= 1024.0);
            assert!(chart.contains(&format!(">{subject}<")));
        }
    }
    assert_eq!(results["targets"].as_array().unwrap().len(), 2);
    assert_eq!(std::fs::read_dir(folder.path().join("data")).unwrap().count(), 0);
}

#[test]
fn each_target_for_jobs_memory_and_matching_gets_its_verdicts() {
    let verdicts = [
        ("real", 2),
        ("limits", 2),
        ("full-key", 1),
        ("worker", 1),
        ("batched", 2),
        ("memory", 4),
        ("memory-limit", 4),
        ("shapes", 3),
        ("stalls", 2),
        ("waiting", 4),
    ];
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_headrace-benches"))
        .args(verdicts.map(|(scenario, _)| format!("--only={scenario}")))
        .args(["--systems=headrace,valkey", "--runs=1", "--shrink=100", "--data=data", "--out=out"])
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let results = std::fs::read(folder.path().join("out/results.json")).unwrap();
    let results: Value = serde_json::from_slice(&results).unwrap();
    for (scenario, count) in verdicts {
        let is_its =
            |it: &&Value| it["target"].as_str().unwrap().split(',').next() == Some(scenario);
        let judged: Vec<_> = results["targets"].as_array().unwrap().iter().filter(is_its).collect();
        assert_eq!(judged.len(), count, "{scenario}");
        assert!(judged.iter().all(|verdict| verdict["value"].is_number()), "{judged:?}");
    }
    assert_eq!(std::fs::read_dir(folder.path().join("data")).unwrap().count(), 0);
}

/// Needs the `headrace` binary of the same build, Bazel, and a host that allows namespaces.
#[test]
fn remote_execution_and_bazel_are_measured_and_judged() {
    let folder = tempfile::tempdir().unwrap();
    let benches = std::path::Path::new(env!("CARGO_BIN_EXE_headrace-benches"));
    let mut command = Command::new(benches);
    command.args([
        "--only=actions,action-latency,image,persistent,blobs,bazel",
        "--runs=1",
        "--shrink=100",
    ]);
    command.args(["--data=data", "--out=out"]).current_dir(&folder);
    let (root, path) = (env!("CARGO_MANIFEST_DIR"), std::env::var("PATH").unwrap());
    command.env("PATH", format!("{root}/../.ci/bin:{path}"));
    command
        .arg("--only=store,small-writes")
        .arg("--baseline")
        .arg(benches.with_file_name("headrace"));
    let refusal = command.output().unwrap().stderr;
    assert!(String::from_utf8_lossy(&refusal).contains("only with --headrace"));

    let output =
        command.arg("--headrace").arg(benches.with_file_name("headrace")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let results = std::fs::read(folder.path().join("out/results.json")).unwrap();
    let results: Value = serde_json::from_slice(&results).unwrap();
    assert_eq!(results["targets"].as_array().unwrap().len(), 13);
    assert!(folder.path().join("out/blobs-down-mib-per-second.svg").exists());
}

/// Needs the `headrace` binary of the same build, and SeaweedFS.
#[test]
fn the_bucket_is_measured_and_needs_few_requests() {
    let folder = tempfile::tempdir().unwrap();
    let benches = std::path::Path::new(env!("CARGO_BIN_EXE_headrace-benches"));
    let mut command = Command::new(benches);
    command.args(["--only=bucket", "--runs=1", "--shrink=20", "--data=data", "--out=out"]);
    command.arg("--headrace").arg(benches.with_file_name("headrace")).current_dir(&folder);
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let results = std::fs::read(folder.path().join("out/results.json")).unwrap();
    let results: Value = serde_json::from_slice(&results).unwrap();
    let [requests, _present, _absent] = &results["targets"].as_array().unwrap()[..] else {
        panic!("{results}");
    };
    assert!((0.01..0.1).contains(&requests["value"].as_f64().unwrap()), "{requests}");
}
