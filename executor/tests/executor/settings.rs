//! Start-up: the config table, what is detected, and the data folder.

use std::fs;

use headrace_executor::Config;

use crate::rig::{Rig, eventually};

#[test]
fn the_machine_is_detected_and_settings_override_it() {
    let rig = Rig::new("properties = { cores = 64, pool = ['a', 'b'] }\nallow_network = false");
    let workers = || rig.runtime.block_on(rig.client.workers()).unwrap().pop();
    let offered = eventually("the executor to register", workers).spec.properties;
    let values = |key| offered.values(key).collect::<Vec<_>>();
    assert_eq!(values("cores"), ["64"]);
    assert_eq!(values("pool"), ["a", "b"]);
    assert_eq!(values("OSFamily"), ["linux"]);
    assert_eq!(values("network"), ["off"]);
    assert!(values("Arch").contains(&std::env::consts::ARCH));
    assert!(values("max-mem")[0].parse::<u64>().unwrap() > 100 << 20);
}

#[test]
fn bad_settings_are_refused_by_name() {
    for (settings, cause) in [
        ("slot = 1", "unknown field `slot`"),
        ("slots = 0", "slots must be"),
        ("cache_size = 0", "cache_size must be"),
        ("lease_ttl = '0s'", "lease_ttl must be"),
        ("phase_timeout = '100y'", "ten years"),
        ("persistent_workers.max_idle = 0", "persistent_workers.max_idle must be"),
        ("persistent_workers.idle_timeout = '0s'", "persistent_workers.idle_timeout must be"),
        ("dispatch = 'push'", "`pull` or `probe`"),
        ("process_wrappers = { jail = [] }", "\"jail\" has no command"),
        ("properties = { gpu = true }", "a property is a string"),
    ] {
        let config = toml::from_str::<Config>(settings).map_err(|error| error.to_string());
        let error =
            config.and_then(|it| it.validate().map_err(|error| error.to_string())).unwrap_err();
        assert!(error.contains(cause), "{settings}: {error}");
    }
}

#[test]
fn a_data_folder_is_not_shared_and_a_users_own_is_not_emptied() {
    let mut rig = Rig::new("");
    assert!(rig.start("main", "").unwrap_err().to_string().contains("another executor"));
    fs::create_dir_all(rig.path("home/work/project")).unwrap();
    assert!(rig.start("home", "").unwrap_err().to_string().contains("no executor made"));
    assert!(rig.path("home/work/project").exists());
}
