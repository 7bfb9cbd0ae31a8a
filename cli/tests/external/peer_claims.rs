//! The expected values of Buildfarm's and BuildBuddy's own tests of who gets which job.

use crate::harness::Farm;
use crate::peer_rules::{items, pairs, peer_data};

#[test]
fn buildfarm_worker_keep() {
    let farm = Farm::engine("");
    for (number, case) in items(&peer_data("buildfarm_worker_keep")).iter().enumerate() {
        let flags = |flag: &str, key: &str| -> String {
            pairs(&case[key])
                .iter()
                .map(|(name, value)| format!(" --{flag} '{name}={value}'"))
                .collect()
        };
        let name = format!("case-{number}");
        farm.one(&format!("enqueue --queue {name}{}", flags("property", "properties")));
        let claimed = farm.run(&format!(
            "claim --queue {name} --worker {name} --ttl 10m{}{}{}",
            flags("property", "worker_provisions"),
            flags("resource", "resources_available"),
            if case["allow_unmatched"] == true { " --allow-unmatched" } else { "" },
        ));
        assert_eq!(claimed.status, Some(if case["keep"] == true { 0 } else { 3 }), "{case}");

        let workers = farm.run("workers").lines();
        for (resource, left) in case["resources_after"].as_object().unwrap() {
            let worker = workers.iter().find(|worker| worker["worker"] == name).unwrap();
            assert_eq!(&worker["free"][format!("resource:{resource}")], left, "{case}");
        }
    }
}

#[test]
fn buildbuddy_group_order() {
    for case in items(&peer_data("buildbuddy_group_order")) {
        let lines: String = items(&case["enqueue"]).iter().map(|job| format!("{job}\n")).collect();
        let expected = items(&case["dequeue"]);
        for claims in [vec!["claim"; expected.len()], vec!["claim --max 100"]] {
            let farm = Farm::engine("");
            farm.feed("enqueue --file -", &lines).exits(0);
            let order: Vec<_> =
                claims.iter().flat_map(|line| farm.run(line).column("id")).collect();
            assert_eq!(expected, order, "{case}");
        }
    }
}
