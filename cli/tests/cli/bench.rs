//! `headrace bench`.

use crate::harness::Farm;

#[test]
fn each_mode_completes_its_jobs_in_a_queue_of_its_own() {
    let farm = Farm::engine("");
    farm.one("enqueue --id bystander");
    for flags in [
        "--mode phased",
        "--mode steady --payload-bytes 0",
        "--rate 100000",
        "--job real",
        "--batch 8",
        "--job real --batch 7 --mode steady",
        "--batch 1024 --rate 100000",
    ] {
        let run = farm.one(&format!("bench {flags} --connections 3 --pipeline 4 --jobs 50"));
        let figure = |name: &str| run[name].as_f64().unwrap();
        assert!(figure("jobs_per_second") > 0.0);
        assert!(0.0 < figure("p50_ms") && figure("p50_ms") <= figure("p99_ms"));
        let queues = farm.run("stats").lines();
        let queue = queues.iter().find(|queue| queue["queue"] == run["queue"]).unwrap();
        assert_eq!([&queue["pending"], &queue["running"], &queue["completed"]], [0, 0, 50]);
    }
    assert_eq!(farm.one("show bystander")["state"], "pending");
}

#[test]
fn a_real_job_has_a_key_a_group_two_properties_and_two_attributes() {
    let farm = Farm::engine("");
    let run = farm.one("bench --job real --batch 2 --connections 1 --pipeline 1 --jobs 1");
    assert!(run["job"] == "real" && run["batch"] == 2);
    let id = farm.one("list --state completed")["id"].clone();
    let job = farm.one(&format!("show {}", id.as_str().unwrap()));
    assert_eq!(job["unique"].as_str().unwrap().len(), 64);
    assert_eq!(job["group"], "team-0");
    for pairs in ["properties", "attrs"] {
        assert_eq!(job[pairs].as_object().unwrap().len(), 2);
    }
}

#[test]
fn impossible_loads_are_refused_by_name() {
    let farm = Farm::engine("");
    for flag in ["--connections", "--pipeline", "--jobs", "--rate", "--batch", "--job"] {
        farm.run(&format!("bench {flag} 0")).exits(2).says(flag);
    }
    farm.run("bench --payload-bytes 5000000").exits(2).says("--payload-bytes");
    farm.run("bench --batch 1025").exits(2).says("--batch");
    farm.run("bench --batch 1024").exits(1).says("over the limit");
    farm.run("bench --connections 50000 --pipeline 50000").exits(1).says("over the limit");
}
