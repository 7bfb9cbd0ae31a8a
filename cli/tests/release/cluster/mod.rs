//! A cluster of released engines becomes one of current engines.

mod clients;
#[path = "../../external/cluster/history.rs"]
mod history;
#[path = "../../external/cluster/load.rs"]
mod load;
mod nodes;

use headrace_wire::frame::VERSION;

use self::clients::Clients;
use self::nodes::{NODES, Nodes};
use crate::Version::{Current, Released};
use crate::assert_refused_as_newer;
use crate::contents::{Contents, Report, force_snapshots};
use crate::harness::eventually;

#[test]
fn a_cluster_upgrades_node_by_node_under_load_and_loses_nothing() {
    let mut nodes = Nodes::start([Released; 3]);
    let clients = Clients::start(&nodes.addresses);
    let serve_from = |nodes: &Nodes, leader| {
        nodes.lead(leader);
        clients.await_progress();
    };
    serve_from(&nodes, 1);

    // One node is current. It takes the lead from the release, and gives it back.
    nodes.restart_as(0, Current);
    [1, 0, 2, 0].into_iter().for_each(|leader| serve_from(&nodes, leader));

    // It has led, and can still go back to the release.
    nodes.await_level(1);
    nodes.restart_as(0, Released);
    serve_from(&nodes, 0);
    nodes.restart_as(0, Current);

    // Two are current, and so could commit without the third.
    nodes.restart_as(1, Current);
    [1, 2, 0].into_iter().for_each(|leader| serve_from(&nodes, leader));
    nodes.await_level(1);

    // With the leader killed, the election needs a vote from each version.
    nodes.engines[0].kill();
    clients.await_progress();
    nodes.engines[0] = nodes.engine(0, Current);
    nodes.await_whole();

    // The last released node leads when it is stopped.
    serve_from(&nodes, 2);
    nodes.restart_as(2, Current);
    nodes.await_level(VERSION);
    NODES.into_iter().for_each(|leader| serve_from(&nodes, leader));
    clients.finish();
}

#[test]
fn the_folders_of_killed_members_open_whole() {
    let mut nodes = Nodes::start([Released; 3]);
    let addresses = nodes.addresses.clone();
    let released = |line: &str| addresses.run(Released, line);
    let current = |line: &str| addresses.run(Current, line);
    let early = Contents::fill("early-", &released);
    force_snapshots(&released, &NODES.map(|node| nodes.http(node)));
    let late = Contents::fill("late-", &released);
    let before = Report::read(&released);

    nodes.engines.iter_mut().for_each(|engine| engine.kill());
    nodes.engines = NODES.map(|node| nodes.engine(node, Current)).into();
    for node in NODES {
        nodes.lead(node);
        before.assert_kept_in(&Report::read(&current));
    }
    [early, late].iter().for_each(|contents| contents.carry_on(&current));
}

#[test]
fn a_node_of_either_version_catches_up_from_the_other_versions_snapshot() {
    for (others, newcomer) in [(Released, Current), (Current, Released)] {
        let mut nodes = Nodes::start([others, others, newcomer]);
        let addresses = nodes.addresses.clone();
        let run = |line: &str| addresses.run(Released, line);
        nodes.lead(0);
        let contents = Contents::fill("sent-", &run);
        let before = Report::read(&run);
        nodes.replace_disk(2, newcomer);
        nodes.lead(2);
        before.assert_kept_in(&Report::read(&run));
        contents.carry_on(&run);
    }
}

#[test]
fn a_node_goes_back_to_the_release_after_writing_a_snapshot() {
    let mut nodes = Nodes::start([Released; 3]);
    let addresses = nodes.addresses.clone();
    let run = |line: &str| addresses.run(Released, line);
    nodes.restart_as(0, Current);
    nodes.lead(0);
    let early = Contents::fill("early-", &run);
    force_snapshots(&run, &[nodes.http(0)]);
    let late = Contents::fill("late-", &run);
    let before = Report::read(&run);

    nodes.restart_as(0, Released);
    nodes.lead(0);
    before.assert_kept_in(&Report::read(&run));
    [early, late].iter().for_each(|contents| contents.carry_on(&run));
}

#[test]
fn the_release_is_kept_out_by_name_once_the_level_has_risen() {
    let mut nodes = Nodes::start([Current; 3]);
    let addresses = nodes.addresses.clone();
    let run = |line: &str| addresses.run(Current, line);
    nodes.await_level(VERSION);
    nodes.lead(0);
    run("enqueue --id before").exits(0);
    eventually("node 2 to have every entry", || {
        (nodes.await_whole()[2]["behind"] == 0).then_some(())
    });

    nodes.engines[2].terminate().exits(0);
    assert_refused_as_newer(&mut nodes.command(2, Released), &nodes.folder_of(2));

    std::fs::remove_dir_all(nodes.folder_of(2)).unwrap();
    nodes.engines[2] = nodes.engine(2, Released);
    eventually("the notice", || {
        let notice = run("cluster status").lines().pop()?["notice"].to_string();
        notice.contains("node 2 supports only feature level 1").then_some(())
    });
    run("enqueue --id meanwhile").exits(0);

    // Nothing that it could not read has reached it, so it stops cleanly and is simply upgraded.
    nodes.restart_as(2, Current);
    nodes.lead(2);
    assert_eq!(run("list").exits(0).column("id"), ["before", "meanwhile"]);
}
