//! Backup, restore, and looking after the log.

use std::fs;

use crate::harness::{Farm, Process};

#[test]
fn a_backup_of_a_running_engine_is_restored_as_it_was() {
    let mut farm = Farm::engine("");
    farm.one("enqueue --id before");
    farm.one("backup --data data saved");
    farm.one("enqueue --id after");
    farm.run("backup --data data saved").exits(1).says("already");
    farm.run("log verify --data data").exits(1).says("headrace backup");
    assert_eq!(farm.one("log verify --data saved")["last_batch"], 1);

    farm.server.kill();
    farm.run("restore --data data saved").exits(1).says("already");
    fs::remove_dir_all(farm.path("data")).unwrap();
    farm.one("restore --data data saved");
    farm.restart();
    assert_eq!(farm.run("list").exits(0).column("id"), ["before"]);
}

#[test]
fn a_restore_to_the_folder_above_the_engines_is_caught() {
    const START: &str = "engine --data lib/engine --listen 127.0.0.1:0 --http 127.0.0.1:0";
    let farm = Farm::engine("");
    farm.one("enqueue --id saved");
    farm.one("backup --data data saved");

    Process::server(&mut farm.command(START)).terminate().exits(0);
    farm.run("restore --data lib saved").exits(1).says("--data lib/engine");
    farm.run("backup --data lib other").exits(1).says("--data lib/engine");

    fs::remove_dir_all(farm.path("lib/engine")).unwrap();
    farm.one("restore --data lib saved");
    farm.run(START).exits(1).says("restored one folder too high");
    assert!(!farm.path("lib/engine").exists());

    farm.one("restore --data lib/engine saved");
    let engine = Process::server(&mut farm.command(START));
    let list = farm.run(&format!("list --engine {}", engine.address("engine")));
    assert_eq!(list.exits(0).column("id"), ["saved"]);
    assert!(engine.stderr().contains("does not read the data next to its own"));
}

#[test]
fn a_damaged_log_is_found_dumped_and_repaired_only_on_request() {
    let mut farm = Farm::engine("");
    for id in ["first", "second", "third"] {
        farm.one(&format!("enqueue --id {id}"));
    }
    farm.server.kill();
    assert_eq!(farm.one("log repair --data data")["damaged"], false);
    let events = farm.run("log dump --data data").exits(0).lines();
    let second = events.iter().find(|line| line["event"].to_string().contains("second")).unwrap();
    let (file, offset) = (second["file"].as_str().unwrap(), second["offset"].as_u64().unwrap());

    let path = farm.path("data").join(file);
    let mut bytes = fs::read(&path).unwrap();
    bytes[offset as usize + 45] ^= 1;
    fs::write(&path, &bytes).unwrap();
    for command in ["log verify", "log dump", "engine --listen 127.0.0.1:0 --http 127.0.0.1:0"] {
        let place = format!("{file} is damaged at offset {offset}");
        farm.run(&format!("{command} --data data")).exits(1).says(&place);
    }

    let plan = farm.run("log repair --data data").exits(1).says("--apply").one();
    assert_eq!((&plan["last_batch"], &plan["dropped_batches"]), (&1.into(), &2.into()));
    let repair = farm.one("log repair --data data --apply");
    let original = farm.path(repair["originals"].as_str().unwrap()).join(file);
    assert!(fs::read(original).unwrap() == bytes);
    farm.restart();
    assert_eq!(farm.run("list").exits(0).column("id"), ["first"]);
}
